//! A store that is removed, wholly or in part, while it is mounted.

use rustix::io::Errno;

use crate::expect::{assert_same, errno};
use crate::live::Live;
use crate::samples::{MIB, noise};

#[track_caller]
fn assert_says_why(rig: &Live, words: &str) {
    let stats = rig.json(&["stats", "mnt"]);
    let failure = stats["store"]["mount"]["failure"].to_string();
    assert!(failure.contains(words), "{failure}");
    assert!(rig.log().contains(words), "{}", rig.log());
}

#[test]
fn fsync_fails_with_nothing_to_commit_and_every_file_can_be_read_out() {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 50);
    rig.put("mnt/several-segments", noise(70 * MIB, 1));
    let before = rig.portrait("mnt");
    rig.remount(&[]);
    let directory = std::fs::File::open(rig.path("mnt")).unwrap();
    directory.sync_all().unwrap();
    rig.sh("rm -rf store");
    assert_eq!(errno(directory.sync_all()), Errno::IO);
    assert_says_why(&rig, "removed");
    assert_same(&rig.portrait("mnt"), &before);
    rig.fails("touch mnt/new", "Read-only");
    assert!(!rig.try_run(&["check", "mnt"]).status.success());
}

#[test]
fn files_can_be_read_out_before_any_fsync_has_noticed() {
    for flags in [&[][..], &["--read-only"]] {
        let mut rig = Live::mounted(&[]);
        rig.plant("mnt/tree", 50);
        let before = rig.portrait("mnt");
        rig.remount(flags);
        rig.sh("rm -rf store");
        assert_same(&rig.portrait("mnt"), &before);
    }
}

#[test]
fn fsync_fails_once_the_store_lacks_what_a_commit_needs() {
    for (harm, words) in [
        ("rm segment-*", "removed"),
        ("mv segment-* ..", "removed"),
        ("for tail in segment-*; do cp $tail ../copy; mv ../copy $tail; done", "replaced"),
        ("rm meta.db meta.copy", "removed"),
        ("rm header header.copy", "removed"),
    ] {
        println!("{harm}");
        let rig = Live::mounted(&[]);
        rig.sh(&format!("echo old > mnt/file; sync mnt/file; cd store; {harm}; sleep 0.1"));
        rig.fails("echo new > mnt/other; sync mnt/other", "mnt/other");
        assert_says_why(&rig, words);
        rig.holds("mnt/file", "old\n");
    }
}

#[test]
fn a_renamed_store_carries_on() {
    let mut rig = Live::mounted(&[]);
    rig.sh("mv store elsewhere; echo data > mnt/file; sync mnt/file; mv elsewhere store");
    rig.remount(&[]);
    rig.holds("mnt/file", "data\n");
}

#[test]
fn a_spare_file_that_is_removed_is_mended_and_stops_nothing() {
    for name in ["header", "header.copy", "meta.db", "meta.copy"] {
        let mut rig = Live::mounted(&[]);
        rig.sh(&format!("echo old > mnt/file; rm store/{name}; sleep 0.1; sync mnt/file"));
        rig.try_run(&["check", "mnt"]);
        rig.sh(&format!("test -s store/{name}; echo new >> mnt/file; sync mnt/file"));
        rig.remount(&[]);
        rig.holds("mnt/file", "old\nnew\n");
    }
}
