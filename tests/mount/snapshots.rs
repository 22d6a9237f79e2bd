//! Snapshots through the command and under `.snapshots`.

mod browsing;
mod restoring;

use std::os::unix::fs::MetadataExt;

use crate::harness::Rig;
use crate::install::as_user;
use crate::live::Live;

/// Makes a tree with one of everything, and defines `picture DIRECTORY`, which prints all that a backup would keep.
const TREE: &str = r#"
    picture() { (
        cd "$1"
        find . -printf '%p %y %m %U:%G %n %s %T@ %l\n' | sort
        find . -type f -print0 | sort -z | xargs -0 sha256sum
        find . -print0 | sort -z | xargs -0 getfattr -h -d -m - 2>&1
    ); }
    make_tree() { (
        cd "$1"
        mkdir -p work/deep/er empty
        seq 100000 > work/numbers
        echo note > work/deep/er/$'odd \xff name'
        ln work/numbers work/deep/link
        ln -s ../numbers work/deep/symlink
        mkfifo work/fifo
        truncate -s 50M work/sparse
        echo middle | dd of=work/sparse bs=1M seek=20 conv=notrunc status=none
        setfattr -n user.colour -v red work/numbers
        setfacl -m u:1234:r work/numbers
        setfacl -d -m g:77:rx work/deep
        chown 5:6 work/sparse
        chmod 4711 work/sparse
        touch -d 2001-02-03 work/numbers work/deep
    ); }
    change_tree() { (
        cd "$1"
        echo changed | dd of=work/numbers bs=1 seek=70000 conv=notrunc status=none
        echo more >> work/numbers
        setfattr -n user.colour -v blue work/numbers
        setfacl -b work/numbers
        echo filled | dd of=work/sparse bs=1M seek=3 conv=notrunc status=none
        chown 0:0 work/sparse
        rm -r work/deep/er work/fifo
        mv work/deep work/shallow
        mkdir work/new
        echo new > work/new/file
    ); }
"#;

fn names(rig: &Rig, path: &str) -> Vec<String> {
    let list = rig.json(&["snapshot", "list", path]);
    list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

#[test]
fn a_snapshot_holds_what_was_still_in_the_kernel_and_outlives_a_kill() {
    for flags in [&[][..], &["--writeback"]] {
        let mut rig = Live::mounted(flags);
        rig.sh(r#"
            cat > hold.py <<'END'
import mmap, os, subprocess
written = os.open("mnt/written", os.O_CREAT | os.O_WRONLY)
os.write(written, b"before")
mapped = os.open("mnt/mapped", os.O_CREAT | os.O_RDWR)
os.ftruncate(mapped, 6)
pages = mmap.mmap(mapped, 6)
pages[:] = b"before"
subprocess.run(["crimpfs", "snapshot", "create", "mnt", "one"], check=True)
os.pwrite(written, b"after!", 0)
pages[:] = b"after!"
END
            python3 hold.py
        "#);
        rig.kill();
        rig.mount(flags);
        assert_eq!(rig.sh("cat mnt/.snapshots/one/{written,mapped}"), "beforebefore");
        let second_mounts = rig.sh(r#"findmnt -nt fuse.crimpfs-snapshots -S "$PWD/store" | wc -l"#);
        assert_eq!(second_mounts, "1\n");
        rig.unmount();
    }
}

#[test]
fn names_are_checked_and_automatic_ones_are_the_time_and_are_thinned_out() {
    let rig = Rig::mounted(&[]);
    rig.run(&["snapshot", "create", "mnt", "mine"]);
    rig.fails("crimpfs snapshot create mnt mine", "already exists");
    rig.fails("crimpfs snapshot create mnt a/b", "it has a slash");
    rig.fails("crimpfs snapshot create mnt --keep often=1", "hourly=24");
    rig.fails("crimpfs snapshot delete mnt mine nope", "\"nope\"");
    let hour = || rig.sh("date -u +%Y-%m-%dT%H-").trim().to_owned();
    let (before, first, after) = (hour(), rig.run(&["snapshot", "create", "mnt"]), hour());
    assert!(first.starts_with(&before) || first.starts_with(&after), "{first}");
    let later: Vec<_> =
        (0..4).map(|_| rig.run(&["snapshot", "create", "mnt", "--keep", "last=2"])).collect();
    assert_eq!(names(&rig, "mnt"), ["mine", later[2].trim(), later[3].trim()]);
    rig.unmount();
    rig.run(&["snapshot", "create", "store", "unmounted", "--keep", "last=1"]);
    rig.run(&["snapshot", "delete", "store", "mine"]);
    assert_eq!(names(&rig, "store"), [later[3].trim(), "unmounted"]);
}

#[test]
fn list_and_stats_say_why_deleting_freed_nothing_and_the_space_follows_the_snapshot() {
    let rig = Rig::mounted(&[]);
    rig.sh("head -c 20M /dev/urandom > mnt/big; echo small > mnt/small; crimpfs snapshot create mnt one; rm mnt/big");
    rig.sh("until crimpfs snapshot list mnt | grep -q 'one .* 20.0 MiB'; do sleep 0.1; done");
    let stats = rig.json(&["stats", "mnt"]);
    assert_eq!(stats["store"]["snapshots"], 1);
    assert_eq!(stats["store"]["snapshot_bytes"].as_u64().unwrap() >> 20, 20);
    assert!(stats["stored_bytes"].as_u64().unwrap() < 1000 && stats["files"] == 1, "{stats}");
    assert!(rig.run(&["stats", "mnt"]).contains("Snapshots:  1, holding 20.0 MiB"));
    assert_eq!(rig.json(&["stats", "mnt/.snapshots/one"])["files"], 2);
    rig.run(&["snapshot", "delete", "mnt", "one"]);
    rig.sh("until [ $(du -sm store | cut -f1) -lt 5 ]; do sleep 0.1; done; crimpfs check mnt");
}

#[test]
fn diff_lists_the_changes_as_text_and_as_json() {
    let rig = Rig::mounted(&[]);
    rig.sh(&format!("{TREE} make_tree mnt; crimpfs snapshot create mnt one; change_tree mnt"));
    let text = rig.run(&["snapshot", "diff", "mnt", "one"]);
    let expected = r"removed  /work/deep/er
removed  /work/deep/er/odd \xff name
removed  /work/fifo
added    /work/new
added    /work/new/file
renamed  /work/deep -> /work/shallow
changed  /work/shallow/link
changed  /work/sparse
";
    assert_eq!(text, expected);
    rig.run(&["snapshot", "create", "mnt", "two"]);
    assert_eq!(rig.run(&["snapshot", "diff", "mnt", "two"]), "");
    let back = rig.json(&["snapshot", "diff", "mnt/work/fifo", "two", "one"]);
    assert_eq!(
        back,
        serde_json::json!([{"path": "/work/fifo", "change": "added", "is_directory": false}])
    );
    rig.unmount();
    assert_eq!(rig.run(&["snapshot", "diff", "store", "one", "two"]), expected);
}

#[test]
fn damage_is_reported_with_the_snapshots_name_and_extract_saves_the_rest() {
    let rig = Rig::mounted(&[]);
    rig.sh("head -c 1M /dev/urandom > mnt/rotten; crimpfs sync mnt; seq 9999 > mnt/sound; crimpfs snapshot create mnt one; rm mnt/*");
    rig.unmount();
    rig.sh("printf XXXX | dd of=store/segment-00000001 bs=1 seek=500000 conv=notrunc status=none");
    let check = rig.try_run(&["check", "store"]);
    assert_eq!(check.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&check.stdout).contains("damaged: /.snapshots/one/rotten"));
    rig.fails("crimpfs extract store out --snapshot one", "store/.snapshots/one/rotten");
    rig.fails("crimpfs extract store out --snapshot two", "no snapshot named");
    rig.sh("seq 9999 | cmp - out/sound");
    let repair = rig.try_run(&["check", "store", "--repair"]);
    assert!(
        String::from_utf8_lossy(&repair.stdout).contains("lost data of /.snapshots/one/rotten")
    );
    rig.mount(&[]);
    rig.sh("seq 9999 | cmp - mnt/.snapshots/one/sound");
    rig.fails("cat mnt/.snapshots/one/rotten", "Input/output error");
}

#[test]
fn a_store_of_the_first_release_takes_a_snapshot_as_it_is() {
    let rig = Rig::new();
    rig.sh(&format!("cp -r {}/tests/stores/format-1 store", env!("CARGO_MANIFEST_DIR")));
    rig.mount(&[]);
    let database = || rig.path("store/meta.db").metadata().unwrap().ino();
    let before = database();
    rig.sh(&format!(
        "{TREE} picture mnt > before; crimpfs snapshot create mnt one; find mnt -mindepth 1 -delete
        crimpfs sync mnt; picture mnt/.snapshots/one | diff before -; crimpfs check mnt"
    ));
    assert_eq!(database(), before);
}

#[test]
fn deleting_a_snapshot_frees_a_full_disk() {
    let rig = Rig::new();
    rig.sh(r#"
        truncate -s 40M disk; mkfs.ext4 -q -m0 disk; mkdir host; mount -o loop disk host
        crimpfs mount host/store mnt --log log
        for n in $(seq 300); do head -c 60k /dev/urandom > mnt/$n; done
        crimpfs snapshot create mnt one
        if cat /dev/urandom > mnt/1; then exit 1; fi
        rm -f mnt/* 2> /dev/null || true
        crimpfs snapshot delete mnt one
        until rm -f mnt/* && head -c 25M /dev/urandom > mnt/big; do sleep 0.2; done
        crimpfs check mnt
    "#);
}

#[test]
fn an_ordinary_user_takes_browses_and_restores_snapshots() {
    as_user(
        "",
        r#"
        crimpfs mount store mnt; cp data mnt
        crimpfs snapshot create mnt one; rm mnt/data
        cmp data mnt/.snapshots/one/data
        refuses 1 'Read-only file system' tee -a mnt/.snapshots/one/data < /dev/null
        crimpfs snapshot restore mnt/data one; cmp data mnt/data
        second=$(dirname "$(readlink mnt/.snapshots)")
        fusermount3 -u mnt
        while [ -e "$second" ]; do sleep 0.05; done"#,
    );
}

#[test]
fn the_command_of_each_timer_takes_and_thins_snapshots() {
    let rig = Rig::mounted(&[]);
    for scope in ["system", "user"] {
        let unit =
            format!("{}/systemd/{scope}/crimpfs-snapshot@.service", env!("CARGO_MANIFEST_DIR"));
        rig.sh(&format!(
            r#"eval "$(sed -n 's/^Environment=/export /p; s/^ExecStart=//p' {unit} | sed "s|%f|$PWD/store|")""#
        ));
    }
    // Two are left only if an hour has begun in between.
    let names = names(&rig, "mnt");
    assert!(names.len() == 1 || names[0][..13] != names[1][..13], "{names:?}");
}
