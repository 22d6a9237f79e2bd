//! Two writers that reach one store by different paths. bindfs stands in for the clients of a file server.

use std::io::Write;

use crate::expect::{assert_same, require_root};
use crate::harness::Rig;
use crate::samples::{KIB, noise};

const FORWARDS_LOCKS: &str = "--multithreaded --enable-lock-forwarding";
/// Passes on no lock, and trusts what it has cached for longer than any test runs.
const CACHES_ALL: &str = "-o attr_timeout=600,entry_timeout=600,kernel_cache";

/// The directories `a` and `b` both show `server`, which holds an empty store.
fn two_clients(options: &str) -> Rig {
    require_root();
    let rig = Rig::new();
    rig.sh(&format!(
        "mkdir server a b; crimpfs mount server/store mnt --log log; crimpfs unmount mnt
        bindfs {options} server a; bindfs {options} server b"
    ));
    rig
}

fn mount(rig: &Rig, client: &str) {
    rig.run(&["mount", &format!("{client}/store"), &format!("mnt-{client}"), "--log", "log"]);
}

fn write_and_sync(rig: &Rig, path: &str, content: &[u8]) -> std::io::Result<()> {
    let mut file = std::fs::File::create(rig.path(path))?;
    file.write_all(content)?;
    file.sync_all()
}

#[track_caller]
fn assert_stopped_by_other_writer(rig: &Rig, point: &str) {
    assert!(write_and_sync(rig, &format!("{point}/refused"), &noise(300 * KIB, 9)).is_err());
    rig.fails(&format!("touch {point}/later"), "Read-only");
    let stats = rig.json(&["stats", point]);
    let failure = stats["store"]["mount"]["failure"].to_string();
    assert!(failure.contains("another writer"), "{failure}");
    assert!(rig.log().contains("another writer"), "{}", rig.log());
}

/// Ends a mount whose daemon can no longer close its store.
fn abandon(rig: &Rig, client: &str) {
    rig.sh(&format!("umount -l mnt-{client}; flock {client}/store true"));
}

#[test]
fn a_second_writer_is_refused_through_another_client() {
    let rig = two_clients(FORWARDS_LOCKS);
    mount(&rig, "a");
    rig.sh("mkdir source; echo data > mnt-a/file
        for command in 'mount b/store mnt-b' 'mount server/store mnt' 'mount b/store mnt-b --read-only' \
            'import source b/store' 'optimize b/store' 'check b/store --repair'; do
            (crimpfs $command 2>&1 || true) > $(mktemp complaint.XXXXXX) &
        done; wait");
    rig.prints(
        "grep -l 'is in use' complaint.* | wc -l; grep -L 'is in use' complaint.* | xargs -r cat",
        "6",
    );
    rig.run(&["unmount", "mnt-a"]);
    mount(&rig, "b");
    rig.holds("mnt-b/file", "data\n");
}

#[test]
fn the_lock_on_the_directory_works_both_ways() {
    let rig = Rig::mounted(&[]);
    rig.prints("flock -n -s store true || echo locked", "locked");
    rig.unmount();
    rig.fails("flock store crimpfs mount store mnt", "in use");
}

#[test]
fn without_locks_whoever_writes_second_stops_and_harms_nothing() {
    for (winner, loser) in [("a", "b"), ("b", "a"), ("b", "server"), ("server", "b")] {
        let rig = two_clients(CACHES_ALL);
        mount(&rig, loser);
        write_and_sync(&rig, &format!("mnt-{loser}/first"), &noise(50 * KIB, 1)).unwrap();
        // Once the database has caught up, the daemon is idle.
        rig.run(&["optimize", &format!("mnt-{loser}")]);
        rig.sh("sleep 3");
        mount(&rig, winner);
        write_and_sync(&rig, &format!("mnt-{winner}/second"), &noise(50 * KIB, 2)).unwrap();
        assert_stopped_by_other_writer(&rig, &format!("mnt-{loser}"));
        abandon(&rig, loser);
        write_and_sync(&rig, &format!("mnt-{winner}/third"), &noise(50 * KIB, 3)).unwrap();
        rig.sh(&format!(
            "crimpfs unmount mnt-{winner}; crimpfs check server/store; crimpfs mount server/store mnt"
        ));
        for (seed, name) in [(1, "first"), (2, "second"), (3, "third")] {
            rig.holds(&format!("mnt/{name}"), noise(50 * KIB, seed));
        }
    }
}

/// An older build knows nothing of `writer.lock`, so only what it writes gives it away.
#[test]
fn writes_that_nobody_announced_are_found_and_left_as_they_are() {
    for change in [
        "head -c 500 /dev/urandom >> $tail",
        "truncate -s -100 $tail",
        "head -c 500 /dev/urandom | dd of=$tail bs=500 seek=$(< ../../end) oflag=seek_bytes conv=notrunc",
        "head -c 500 /dev/urandom > $(printf segment-%08d $((10#${tail#segment-} + 1)))",
        "head -c 500 /dev/urandom >> meta.copy",
    ] {
        println!("{change}");
        let rig = two_clients(CACHES_ALL);
        let find_tail = "cd server/store; tail=$(ls segment-* | tail -1)";
        rig.sh(&format!("{find_tail}; stat -c %s $tail > ../../end"));
        mount(&rig, "a");
        write_and_sync(&rig, "mnt-a/file", &noise(50 * KIB, 1)).unwrap();
        rig.sh(&format!("cat a/store/* > /dev/null; {find_tail}; {change}"));
        let contents = || rig.sh("md5sum server/store/{segment-,meta.}*");
        let before = contents();
        assert_stopped_by_other_writer(&rig, "mnt-a");
        abandon(&rig, "a");
        assert_same(&contents(), &before);
    }
}

#[test]
fn recovery_does_not_cut_off_what_a_running_writer_is_about_to_commit() {
    let rig = two_clients(CACHES_ALL);
    // The loop stands for a daemon that has no commit yet, and writes as seldom as a daemon can.
    rig.fails(
        "tail=$(ls server/store/segment-* | tail -1); cp $tail expected
        append() { head -c 500 /dev/urandom | tee -a $tail >> expected; }
        append; (while sleep 1; [ ! -e done ]; do append; done) &
        trap 'touch done; wait' EXIT; crimpfs mount a/store mnt --log log",
        "another writer",
    );
    rig.sh("cmp expected $(ls server/store/segment-* | tail -1)");
}

#[test]
fn a_killed_daemon_does_not_lock_the_next_one_out() {
    for options in [FORWARDS_LOCKS, CACHES_ALL] {
        let rig = two_clients(options);
        rig.prints(
            "crimpfs mount a/store mnt --foreground > /dev/null 2>&1 & daemon=$!
            until crimpfs sync mnt 2> /dev/null; do sleep 0.05; done
            echo one > mnt/file; sync mnt/file; kill -9 $daemon; wait $daemon || true
            crimpfs mount b/store mnt --log log; echo two >> mnt/file; sync mnt/file; cat mnt/file",
            "one\ntwo",
        );
    }
}

#[test]
fn a_lost_or_damaged_lock_file_costs_nothing() {
    let rig = Rig::mounted(&[]);
    for harm in ["echo rubbish > $lock", ": > $lock", "rm $lock", "rm $lock; mkfifo $lock"] {
        rig.sh(&format!("lock=store/writer.lock; {harm}; echo x >> mnt/file; sync mnt/file"));
        rig.unmount();
        rig.run(&["check", "store"]);
        rig.mount(&[]);
    }
    rig.holds("mnt/file", "x\n".repeat(4));
}

#[test]
fn a_directory_with_only_the_lock_file_is_empty() {
    let rig = Rig::new();
    rig.sh("mkdir store; touch store/writer.lock");
    rig.mount(&[]);
    rig.prints("echo data > mnt/file; cat mnt/file", "data");
}

#[test]
fn readers_create_no_lock_file() {
    let rig = Rig::mounted(&[]);
    rig.sh("crimpfs unmount mnt; rm store/writer.lock");
    let before = rig.identity("store");
    rig.sh("crimpfs check store; crimpfs stats store; crimpfs extract store out
        crimpfs mount store mnt --read-only --log log; crimpfs unmount mnt");
    assert_same(&rig.identity("store"), &before);
}

#[test]
fn a_lack_of_descriptors_is_no_reason_to_go_without_the_lock_file() {
    let rig = Rig::new();
    rig.run(&["init", "store"]);
    // One of these limits leaves a descriptor for the directory and none for the file.
    rig.sh(
        "for limit in {4..20}; do prlimit --nofile=$limit crimpfs check store || true; done 2> said
        grep -q 'cannot lock the store .*: Too many open files' said",
    );
}
