//! Mounting and unmounting, and the one line that each refusal gives.

use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;

use crate::expect::eventually;
use crate::harness::Rig;
use crate::live::Live;
use crate::samples::{MIB, prose};

#[test]
fn mount_creates_a_private_store_and_unmount_releases_it() {
    let rig = Rig::mounted(&[]);
    rig.prints(
        "echo data > mnt/file; stat -c %a store; findmnt -no FSTYPE mnt",
        "700\nfuse.crimpfs",
    );
    rig.remount(&[]);
    rig.holds("mnt/file", "data\n");
    rig.unmount();
    rig.prints("ls -A mnt; find store -perm /077; flock -n store true", "");
    assert!(rig.log().trim_end().ends_with("unmounted"), "{}", rig.log());
}

#[test]
fn a_termination_signal_unmounts_and_keeps_what_an_open_file_holds() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut rig = Live::mounted(&[]);
        let mut file = rig.open("mnt/open");
        file.write_all(&prose(MIB, 1)).unwrap();
        rig.signal(signal);
        assert!(rig.wait().success(), "{}", rig.log());
        assert!(!rig.is_mounted("mnt"));
        drop(file);
        rig.mount(&[]);
        rig.holds("mnt/open", prose(MIB, 1));
    }
}

#[test]
fn a_mount_right_after_a_plain_unmount_sees_everything() {
    let rig = Rig::mounted(&[]);
    rig.put("plain", prose(4 * MIB, 1));
    rig.sh("for n in 1 2 3 4 5; do
            cp plain mnt/$n; fusermount3 -u mnt; crimpfs mount store mnt --log log; cmp plain mnt/$n
        done");
}

#[test]
fn unmount_clears_the_mount_point_of_a_killed_daemon() {
    let mut rig = Live::mounted(&[]);
    rig.kill();
    rig.refuses(&["stats", "mnt"], "crimpfs mount");
    rig.run(&["unmount", "mnt"]);
    assert!(!rig.is_mounted("mnt"));
}

/// The file is opened by a process of its own: the children of this one would hang on closing it.
#[test]
fn a_daemon_killed_while_a_seek_flushes_does_not_block_the_next_mount() {
    let rig = Rig::new();
    rig.put(
        "seek.py",
        "import os
file = os.open('mnt/sparse', os.O_RDWR | os.O_CREAT)
while True:
    os.ftruncate(file, 0)
    os.ftruncate(file, 64 << 20)
    for page in range(1, 500):
        os.pwrite(file, b'x' * 4096, page << 16)
    os.lseek(file, 0, os.SEEK_DATA)",
    );
    let script = r#"exec 2> errors
        trap 'umount -f mnt || true' EXIT
        for round in {1..60}; do
            crimpfs mount store mnt --foreground --writeback > /dev/null & daemon=$!
            until crimpfs sync mnt; do sleep 0.05; done
            echo $round > mnt/file; crimpfs sync mnt
            python3 seek.py > /dev/null & seeker=$!
            for _ in {1..2000}; do grep -qs '(fetch) D' /proc/$daemon/task/*/stat && break; done
            kill -9 $daemon; sleep 0.3
            stuck=$(grep -ls '(fetch) D' /proc/$daemon/task/*/stat || true)
            timeout 60 crimpfs mount store mnt --log log
            wait $daemon $seeker || true
            [[ $(< mnt/file) == $round ]]
            crimpfs unmount mnt
            [[ -z $stuck ]] || { echo recovered; break; }
        done"#;
    rig.prints(script, "recovered");
}

#[test]
fn a_foreign_directory_is_refused_untouched() {
    let rig = Rig::new();
    rig.sh("mkdir store; echo mine > store/header; echo mine > store/meta.db");
    let before = rig.identity("store");
    for args in
        [&["mount", "store", "mnt"][..], &["check", "store", "--repair"], &["optimize", "store"]]
    {
        rig.refuses(args, "store");
    }
    assert_eq!(rig.identity("store"), before);
    rig.prints("ls", "store");
}

#[test]
fn a_store_or_mount_point_in_use_is_refused() {
    let rig = Live::mounted(&[]);
    rig.refuses(&["mount", "store", "second"], "in use");
    rig.refuses(&["mount", "store", "second", "--read-only"], "in use");
    rig.refuses(&["mount", "other", "mnt"], "already");
    rig.refuses(&["check", "store", "--repair"], "unmount");
    rig.prints("echo alive > mnt/file; cat mnt/file", "alive");
}

#[test]
fn of_racing_mounts_of_one_store_exactly_one_wins() {
    let rig = Rig::new();
    rig.prints(
        "for n in 1 2 3 4; do (crimpfs mount store $n --log log && echo won) & done; wait",
        "won",
    );
}

#[test]
fn a_busy_mount_stays_until_it_is_free() {
    let mut rig = Live::mounted(&[]);
    let mut file = rig.open("mnt/open");
    rig.refuses(&["unmount", "mnt"], "busy");
    file.write_all(b"later").unwrap();
    drop(file);
    rig.remount(&[]);
    rig.holds("mnt/open", "later");
}

#[test]
fn a_lazily_unmounted_store_serves_its_open_files_to_the_end() {
    let mut rig = Live::mounted(&[]);
    let mut file = rig.open("mnt/open");
    rig.sh("fusermount3 -uz mnt");
    file.write_all(b"later").unwrap();
    drop(file);
    assert!(rig.wait().success());
    rig.mount(&[]);
    rig.holds("mnt/open", "later");
}

#[test]
fn impossible_places_are_refused() {
    let rig = Rig::new();
    rig.sh("touch file; mkdir real; ln -s real link");
    rig.refuses(&["mount", "mnt/store", "mnt"], "inside its own mount point");
    rig.refuses(&["mount", "link/store", "real"], "inside its own mount point");
    rig.refuses(&["mount", "store", "store/mnt"], "inside the store");
    rig.refuses(&["mount", "file", "mnt"], "file");
    rig.refuses(&["mount", "store", "file"], "mount point");
}

#[test]
fn a_path_outside_any_mount_is_refused_by_every_command() {
    let rig = Live::mounted(&[]);
    rig.sh("mkdir plain mnt/inner");
    for command in ["unmount", "sync", "stats", "inspect", "policy", "optimize", "check"] {
        rig.refuses(&[command, "plain"], "plain is not a crimpfs mount");
        rig.refuses(&[command, "absent"], "absent");
        rig.refuses(&[command, "mnt/absent"], "mnt/absent");
    }
    rig.refuses(&["unmount", "mnt/inner"], "not a mount point");
}

#[test]
fn store_and_mount_point_may_have_odd_names() {
    let rig = Rig::new();
    rig.prints(
        r#"store=$'-s, t\\o#\tr\ne\xff' point=$'m n,t\\040\n\xfe'
        trap 'crimpfs unmount "$point" 2>/dev/null || true' EXIT
        crimpfs mount --log log -- "$store" "$point"; echo data > "$point/file"
        crimpfs check -- "$store" > /dev/null; crimpfs unmount "$point/"; ls "$point"
        crimpfs mount --log log -- "$store" "$point"; cat "$point/file""#,
        "data",
    );
}

#[test]
fn an_idle_mount_stops_using_the_processor() {
    let rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 50);
    let wakeups =
        || rig.sh(&format!("grep -h ctxt_switches /proc/{}/task/*/status || true", rig.pid()));
    eventually("no thread of the daemon wakes for two seconds", || {
        let before = wakeups();
        std::thread::sleep(Duration::from_secs(2));
        wakeups() == before
    });
}
