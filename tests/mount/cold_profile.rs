//! What `--cold-profile` makes of the background pass and of a plain `optimize`.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::expect::{assert_same, eventually};
use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

const SMALL_AT_ONCE: &[&str] = &["--cold-after", "1s"];
const TIGHT_AT_ONCE: &[&str] = &["--cold-after", "1s", "-o", "cold_profile=tight"];
const NOTHING_TO_DO: &str = "Nothing to do";

/// The policies under which a file's chunks were optimized, in order of name.
fn optimized_under(rig: &Live, path: &str) -> Vec<String> {
    let report = rig.json(&["inspect", path]);
    let mut policies = BTreeSet::new();
    for chunk in report["chunks"].as_array().unwrap() {
        let is_optimized = chunk["optimized"].as_bool().unwrap();
        policies.insert(if is_optimized { chunk["policy"].as_str().unwrap() } else { "nothing" });
    }
    policies.into_iter().map(String::from).collect()
}

#[track_caller]
fn wait_until_optimized(rig: &Live, path: &str, profile: &str) {
    eventually(&format!("{path} is under {profile}"), || optimized_under(rig, path) == [profile]);
}

/// Short, so that the strongest profile is quick on it too.
fn text(seed: u64) -> Vec<u8> {
    prose(100 * KIB, seed)
}

#[test]
fn cold_data_gets_the_stronger_of_its_own_profile_and_the_cold_one() {
    let mut rig = Live::mounted(&["--cold-after", "never"]);
    rig.sh("cd mnt; touch off fast small archive forced; crimpfs policy forced --codec deflate
        for name in off fast small archive; do crimpfs policy $name --profile $name; done");
    for (seed, name) in (1..).zip(["off", "fast", "forced", "small", "archive", "plain"]) {
        rig.put(format!("mnt/{name}"), text(seed));
    }
    let before = rig.identity("mnt");
    rig.remount(TIGHT_AT_ONCE);
    wait_until_optimized(&rig, "mnt/plain", "tight");
    wait_until_optimized(&rig, "mnt/small", "tight");
    wait_until_optimized(&rig, "mnt/archive", "archive");
    for path in ["mnt/off", "mnt/fast", "mnt/forced"] {
        assert_eq!(optimized_under(&rig, path), ["nothing"], "{path}");
    }
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}

#[test]
fn a_file_set_to_tight_gets_that_under_the_usual_cold_profile() {
    let rig = Live::mounted(SMALL_AT_ONCE);
    rig.sh("touch mnt/file; crimpfs policy mnt/file --profile tight");
    rig.put("mnt/file", text(1));
    wait_until_optimized(&rig, "mnt/file", "tight");
}

#[test]
fn a_stronger_cold_profile_takes_up_what_the_pass_has_passed() {
    let mut rig = Live::mounted(SMALL_AT_ONCE);
    rig.put("mnt/old", text(1));
    wait_until_optimized(&rig, "mnt/old", "small");
    // Once this one is done, the mark is beyond the first.
    rig.put("mnt/later", text(2));
    wait_until_optimized(&rig, "mnt/later", "small");
    rig.remount(&["--cold-after", "1s", "--cold-profile", "archive"]);
    wait_until_optimized(&rig, "mnt/old", "archive");
    rig.remount(SMALL_AT_ONCE);
    rig.put("mnt/new", text(3));
    wait_until_optimized(&rig, "mnt/new", "small");
    assert_eq!(optimized_under(&rig, "mnt/old"), ["archive"]);
    rig.holds("mnt/old", text(1));
}

#[test]
fn a_database_keeps_small_chunks_under_a_cold_profile_of_archive() {
    let rig = Live::mounted(&["--cold-after", "never", "--cold-profile", "archive"]);
    rig.put("mnt/database", [&b"SQLite format 3\0"[..], &prose(3 * MIB, 1)].concat());
    rig.run(&["optimize", "mnt"]);
    assert_eq!(rig.codecs("mnt/database"), ["zstd"]);
    assert!(rig.json(&["inspect", "mnt/database"])["chunks"].as_array().unwrap().len() >= 24);
    rig.sh("for at in $(seq 64 128 1000); do fallocate -p -o ${at}K -l 64K mnt/database; done");
    rig.run(&["optimize", "mnt"]);
    assert_eq!(rig.codecs("mnt/database"), ["zstd"]);
}

#[test]
fn a_mount_whose_data_is_done_or_gained_nothing_reads_and_writes_no_chunk() {
    let mut rig = Live::mounted(TIGHT_AT_ONCE);
    rig.sh("touch mnt/fast; crimpfs policy mnt/fast --profile fast");
    rig.put("mnt/fast", text(1));
    rig.put("mnt/text", text(2));
    rig.put("mnt/noise", noise(8 * MIB, 1));
    let is_done = || rig.run(&["optimize", "mnt", "--dry-run"]).contains(NOTHING_TO_DO);
    eventually("nothing is waiting", || rig.stat("mnt", "waiting_bytes") == 0 && is_done());
    // The pass begins a second after a mount, and this one may still have the mark to move.
    let time_for_a_pass = Duration::from_secs(4);
    rig.remount(TIGHT_AT_ONCE);
    std::thread::sleep(time_for_a_pass);

    rig.remount(TIGHT_AT_ONCE);
    let store_files = || rig.sh(r"find store -type f -printf '%p %s %T@\n' | sort");
    let before = store_files();
    std::thread::sleep(time_for_a_pass);
    assert_same(&store_files(), &before);
    let bytes_read = rig.sh(&format!("sed -n 's/^rchar: //p' /proc/{}/io", rig.pid()));
    assert!(bytes_read.trim().parse::<usize>().unwrap() < 4 * MIB, "{bytes_read}");
}

#[test]
fn a_plain_optimize_aims_for_the_cold_profile_and_a_flag_overrides_it() {
    let rig = Live::mounted(&["--cold-after", "never", "--cold-profile", "tight"]);
    rig.put("mnt/flagged", text(1));
    rig.put("mnt/plain", text(2));
    rig.run(&["optimize", "mnt/flagged", "--profile", "small"]);
    rig.run(&["optimize", "mnt/plain"]);
    assert_eq!(optimized_under(&rig, "mnt/flagged"), ["small"]);
    assert_eq!(optimized_under(&rig, "mnt/plain"), ["tight"]);
    assert!(rig.run(&["optimize", "mnt/plain"]).contains(NOTHING_TO_DO));
}

#[test]
fn a_file_that_is_read_at_random_is_raised_no_further_than_small() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/table", prose(8 * MIB, 1));
    rig.remount(&["--cache-size", "1MiB", "--cold-profile", "archive"]);
    let file = rig.open("mnt/table");
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        file.read_exact_at(&mut [0; 4096], random.u64(..2048) * 4096).unwrap();
    }
    eventually("inspect says so", || rig.run(&["inspect", "mnt/table"]).contains("at random"));
    rig.run(&["optimize", "mnt"]);
    let mut policies = optimized_under(&rig, "mnt/table");
    // Reclaim may have repacked a few leftovers, which then count as newly written.
    policies.retain(|policy| policy != "nothing");
    assert_eq!(policies, ["small"]);
}
