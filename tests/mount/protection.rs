//! `chattr +i` and `+a`.

use crate::expect::{assert_same, eventually, require_root};
use crate::harness::Rig;
use crate::live::Live;
use crate::users::{as_user, shared};

/// Tries each change on a fresh file `f` or directory `d`, and prints what came of it.
const ATTEMPTS: &str = r#"
    export LC_ALL=C
    attempt() {
        mkdir case; cd case
        mkdir d e; echo data > f; echo other > g; echo inside > d/x; setfattr -n user.a f d; touch -d @5 f d
        chattr +$flag f d
        if output=$(eval "$1" 2>&1); then echo -n "$flag: $1: done: "; else echo -n "$flag: $1: ${output##*: }: "; fi
        echo $(cat f | od -c; find . -printf '%p %m %U %n\n' | sort; getfattr -d f d)
        chattr -$flag f d; cd ..; rm -r case
    }
    for flag in i a; do
        while read -r change; do attempt "$change"; done <<< 'echo more >> f
            echo x 1<> f
            : > f
            truncate -s 9 f
            fallocate -p -l 2 f
            fallocate -z -l 2 f
            cat g 1<> f
            dd if=/dev/zero of=f bs=4k count=1 oflag=direct conv=notrunc status=none
            chmod 600 f
            chown 7 f
            setfacl -m u:7:r f
            touch -c f
            touch -cd @9 f
            setfattr -n user.b f
            setfattr -x user.a f
            ln f h
            rm -f f
            mv f h
            mv g f
            cp f h
            touch d/new
            mkdir d/new
            ln -s x d/new
            ln g d/new
            echo more >> d/x
            rm d/x
            mv d/x h
            mv d/x d/y
            mv g d/new
            mv g d/x
            mv d h
            chmod 700 d'
    done"#;

/// A filesystem of the kernel's own that has these flags, on `host`. They end with it.
pub fn add_ext4(rig: &Rig) {
    require_root();
    rig.sh(
        "truncate -s 16M image; mkfs.ext4 -q -b 4096 image; mkdir host; mount -o loop image host",
    );
}

#[test]
fn the_same_changes_are_refused_as_on_ext4() {
    let rig = Live::mounted(&[]);
    add_ext4(&rig);
    let expected = rig.sh(&format!("cd host; {ATTEMPTS}"));
    assert!(expected.contains("a: echo more >> f: done") && expected.contains("not permitted"));
    assert_same(&rig.sh(&format!("cd mnt; {ATTEMPTS}")), &expected);
}

#[test]
fn the_flags_are_stored_and_only_their_use_marks_the_store() {
    require_root();
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; seq 50000 > fixed; echo one > log; chattr +m log; chattr -ia fixed");
    rig.prints("grep -h features store/header*", "features\nfeatures");
    rig.sh("cd mnt; chattr +ic fixed; chattr +a log");
    rig.prints("grep -h features store/header*", "features protection\nfeatures protection");
    rig.remount(&[]);
    rig.prints("cd mnt; lsattr fixed log | tr -d -", "ic fixed\nam log");
    for change in [
        "crimpfs policy mnt/fixed --profile off",
        "chattr -c mnt/fixed",
        "setfattr -n user.crimpfs.policy -v off mnt/fixed",
        "fallocate -l 1M mnt/fixed",
    ] {
        rig.fails(change, "not permitted");
    }
    rig.sh("crimpfs optimize mnt; seq 50000 | cmp - mnt/fixed; chattr -ic mnt/fixed; rm mnt/fixed");
}

#[test]
fn an_owner_can_neither_set_nor_clear_them_with_any_ioctl_code() {
    let rig = shared(&["--allow-other"]);
    rig.sh("cd mnt/7001; touch plain fixed; chown 7001 *; chattr +ia fixed");
    rig.put(
        "set.py",
        "import fcntl, os, struct, sys
fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), int(sys.argv[2], 16), struct.pack('I28x', int(sys.argv[3])))",
    );
    // The plain flags of 64-bit and of 32-bit programs, and the extended ones with the right size and a wrong one.
    for code in ["40086602", "40046602", "401c5820", "40205820"] {
        for (name, flags) in [("plain", 16), ("fixed", 0)] {
            for prefix in ["", "unshare -Ur"] {
                let script = format!("{prefix} python3 set.py mnt/7001/{name} {code} {flags}");
                rig.fails(&as_user(7001, &script), "not permitted");
            }
        }
    }
    rig.prints("cd mnt/7001; lsattr fixed plain | tr -d -", "ia fixed\n plain");
    rig.sh("python3 set.py mnt/7001/fixed 401c5820 16");
    rig.prints("cd mnt/7001; lsattr fixed | tr -d -", "a fixed");
}

#[test]
fn a_mapping_changes_a_file_only_until_it_is_protected() {
    require_root();
    let mut rig = Live::mounted(&[]);
    rig.put(
        "map.py",
        "import mmap, os, subprocess, sys
mapping = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
mapping[:4] = b'kept'
subprocess.run(['chattr', sys.argv[2], sys.argv[1]], check=True)
mapping[5:9] = b'lost'
mapping.flush()",
    );
    for flag in ["i", "a"] {
        rig.put(format!("mnt/{flag}"), "some data");
        rig.fails(&format!("python3 map.py mnt/{flag} +{flag}"), "mapping.flush()");
        let path = rig.path(format!("mnt/{flag}"));
        eventually("the cache is right again", || std::fs::read(&path).unwrap() == b"kept data");
    }
    rig.remount(&[]);
    rig.prints("cat mnt/i mnt/a", "kept datakept data");
}

#[test]
fn the_writeback_cache_is_never_used_with_protected_files() {
    require_root();
    let mut rig = Live::mounted(&["--writeback"]);
    rig.sh("echo one > mnt/log; mkdir mnt/directory; chattr +i mnt/directory");
    rig.fails("chattr +a mnt/log", "not supported");
    rig.remount(&[]);
    rig.sh("chattr +a mnt/log");
    rig.remount(&["--writeback"]);
    rig.fails("echo two >> mnt/log; echo x 1<> mnt/log", "not permitted");
    rig.holds("mnt/log", "one\ntwo\n");
    rig.sh("chattr -a mnt/log");
    rig.remount(&["--writeback"]);
    assert_eq!(rig.log().matches("--writeback is left off").count(), 1);
}

#[test]
fn import_and_extract_keep_them_for_root_and_can_be_run_again() {
    let rig = Rig::new();
    add_ext4(&rig);
    rig.sh("mkdir -p host/source/fixed/inner; cd host/source; echo a > fixed/file; echo b > log
        ln fixed/file link; touch plain; chattr +i . fixed fixed/file; chattr +a log");
    let flags = |top: &str| rig.sh(&format!("cd {top}; lsattr -d . * fixed/* | tr -d -- -e"));
    for _ in 0..2 {
        rig.run(&["import", "host/source", "store"]);
        rig.run(&["extract", "store", "host/out"]);
        assert_same(&rig.portrait("host/out"), &rig.portrait("host/source"));
        assert_same(&flags("host/out"), &flags("host/source"));
    }
    rig.sh("install -m 755 $(command -v crimpfs) crimpfs; install -d -o 7001 host/home
        cp -r store host/home/copy; chown -R 7001 host/home");
    rig.sh(&as_user(
        7001,
        "cd host/home; crimpfs import ../source store; grep -x features store/header
        crimpfs extract copy out; rm -r out",
    ));
}

#[test]
fn an_append_only_file_with_capabilities_takes_an_append_and_loses_them() {
    require_root();
    let rig = Live::mounted(&[]);
    rig.sh("cd mnt; echo a > f; setcap cap_net_raw+p f; chattr +a f; echo b >> f");
    rig.prints("cat mnt/f; getcap mnt/f", "a\nb");
}
