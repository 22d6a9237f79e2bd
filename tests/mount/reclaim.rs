//! The space of deleted and overwritten data returns to the host by itself.

use std::os::unix::fs::FileExt;

use crate::expect::{assert_same, eventually};
use crate::harness::Rig;
use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

#[track_caller]
fn settles_below(rig: &Live, bytes: usize) {
    eventually(&format!("the store takes under {bytes} bytes"), || rig.du("store") < bytes as u64);
}

#[test]
fn deleting_everything_leaves_under_two_megabytes() {
    let rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 1000);
    rig.put("mnt/large", noise(80 * MIB, 1));
    rig.run(&["sync", "mnt"]);
    assert!(rig.du("store") > 80 * MIB as u64);
    rig.sh("rm -r mnt/*");
    settles_below(&rig, 2_000_000);
}

#[test]
fn half_dead_packs_are_repacked_and_the_survivors_do_not_change() {
    let mut rig = Live::mounted(&[]);
    rig.sh("mkdir mnt/kept mnt/doomed");
    for index in 0..1600 {
        let directory = if index % 4 == 0 { "kept" } else { "doomed" };
        rig.put(format!("mnt/{directory}/{index}"), noise(20 * KIB, index));
    }
    let before = rig.identity("mnt/kept");
    rig.sh("crimpfs sync mnt; rm -r mnt/doomed");
    settles_below(&rig, 400 * 20 * KIB * 13 / 10 + 2 * MIB);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt/kept"), &before);
}

#[test]
fn a_file_overwritten_at_random_settles_near_its_fresh_size() {
    let mut rig = Live::mounted(&[]);
    let (mut content, mut random) = (noise(24 * MIB, 1), fastrand::Rng::with_seed(1));
    let file = rig.open("mnt/image");
    file.write_all_at(&content, 0).unwrap();
    for step in 0..3 * 24 * 64 {
        if step % 256 == 0 {
            file.sync_data().unwrap();
        }
        let (at, bytes) = (random.usize(..24 * 64) * 16 * KIB, noise(16 * KIB, random.u64(..)));
        file.write_all_at(&bytes, at as u64).unwrap();
        content[at..at + bytes.len()].copy_from_slice(&bytes);
    }
    drop(file);
    rig.run(&["sync", "mnt"]);
    settles_below(&rig, content.len() * 13 / 10);
    rig.remount(&[]);
    rig.holds("mnt/image", content);
}

#[test]
fn a_file_that_was_unlinked_but_open_at_a_kill_is_reclaimed() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/orphan", noise(16 * MIB, 1));
    let file = rig.open("mnt/orphan");
    rig.sh("rm mnt/orphan; crimpfs sync mnt");
    rig.kill();
    drop(file);
    assert!(rig.du("store") > 16 * MIB as u64);
    rig.mount(&[]);
    settles_below(&rig, 2_000_000);
}

#[test]
fn unmounting_straight_after_deleting_everything_returns_the_space() {
    let rig = Rig::mounted(&[]);
    rig.sh(
        "head -c 20M /dev/urandom > mnt/noise; crimpfs sync mnt; rm mnt/noise; crimpfs unmount mnt",
    );
    let kibibytes: u64 = rig.sh("du -sk store | cut -f1").trim().parse().unwrap();
    assert!(kibibytes < 1024, "{kibibytes} KiB");
}

#[test]
fn deleted_space_returns_while_the_cold_pass_is_still_at_work() {
    let rig = Live::mounted(&["--cold-after", "1s"]);
    // The model takes minutes over this.
    rig.put("mnt/text", prose(96 * MIB, 1));
    rig.sh("crimpfs policy mnt/text --profile archive; mkdir mnt/hot; crimpfs policy mnt/hot --profile fast");
    for index in 0..1600 {
        rig.put(format!("mnt/hot/{}-{index}", index % 4), noise(20 * KIB, index));
    }
    let is_at_work =
        || rig.json(&["stats", "mnt"])["store"]["mount"]["background"]["total"].as_u64() > Some(0);
    eventually("the cold pass has begun", is_at_work);
    let dead_bytes = || rig.stat("mnt", "store/dead_bytes");
    rig.sh("rm mnt/hot/[123]-*");
    eventually("the packs are repacked and their space is back", || dead_bytes() < 12 * MIB as u64);
    assert!(is_at_work(), "reclaim has waited for the cold pass");
}
