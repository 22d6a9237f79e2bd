//! Recompression and deduplication, on request and in the background.

use std::os::unix::fs::FileExt;
use std::process::Stdio;

use crate::expect::{assert_same, eventually, require_root};
use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

#[test]
fn optimize_shrinks_a_tree_changes_nothing_else_and_is_then_done() {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 300);
    let (before, stored) = (rig.identity("mnt"), rig.stat("mnt", "stored_bytes"));
    assert!(rig.run(&["optimize", "mnt", "--dry-run"]).contains("would save"));
    assert_eq!(rig.stat("mnt", "stored_bytes"), stored);
    assert!(rig.run(&["optimize", "mnt"]).starts_with("Optimized"));
    assert!(rig.stat("mnt", "stored_bytes") < stored * 95 / 100);
    assert_eq!(rig.stat("mnt", "waiting_bytes"), 0);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
    assert!(rig.run(&["optimize", "mnt"]).starts_with("Nothing to do"));
}

#[test]
fn an_unmounted_store_is_optimized_to_archive() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", prose(300 * KIB, 1));
    rig.unmount();
    let mut sizes = vec![rig.stat("store", "stored_bytes")];
    for profile in ["small", "archive"] {
        rig.run(&["optimize", "store", "--profile", profile]);
        sizes.push(rig.stat("store", "stored_bytes"));
    }
    assert!(sizes.is_sorted_by(|a, b| a > b), "{sizes:?}");
    assert!(rig.run(&["optimize", "store"]).starts_with("Nothing to do"));
    rig.mount(&[]);
    rig.holds("mnt/file", prose(300 * KIB, 1));
}

#[test]
fn optimize_never_makes_data_larger_and_does_not_try_twice() {
    let rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 50);
    let stored = rig.stat("mnt", "stored_bytes");
    for flags in [["--codec", "lz4"], ["--profile", "off"]] {
        let args = [&["optimize", "mnt"][..], &flags].concat();
        rig.run(&args);
        let after = rig.stat("mnt", "stored_bytes");
        assert!(after <= stored, "{flags:?}: from {stored} to {after}");
        assert!(rig.run(&args).starts_with("Nothing to do"), "{flags:?}");
    }
}

#[test]
fn optimize_keeps_to_the_path_that_it_is_given() {
    let rig = Live::mounted(&["--profile", "fast"]);
    rig.sh("mkdir mnt/in");
    rig.put("mnt/in/file", prose(10 * KIB, 1));
    rig.put("mnt/out", prose(10 * KIB, 2));
    rig.run(&["optimize", "mnt/in", "--codec", "deflate"]);
    assert_eq!([rig.codecs("mnt/in"), rig.codecs("mnt/out")], [["deflate"], ["lz4"]]);
}

#[test]
fn identical_files_are_stored_once_even_across_mounts() {
    let mut rig = Live::mounted(&[]);
    let contents = [noise(2 * MIB, 1), noise(3 * KIB, 2), prose(200 * KIB, 3)];
    let mut sizes = Vec::new();
    for copy in 0..3 {
        for (index, content) in contents.iter().enumerate() {
            rig.put(format!("mnt/{copy}-{index}"), content);
        }
        rig.run(&["optimize", "mnt"]);
        sizes.push(rig.stat("mnt", "stored_bytes"));
        rig.remount(&[]);
    }
    assert_eq!(sizes, [sizes[0]; 3]);
    rig.sh("rm mnt/0-*; crimpfs optimize mnt --codec zstd:level=20");
    assert!(rig.stat("mnt", "stored_bytes") <= sizes[0], "shared data stays shared");
    rig.remount(&[]);
    for (index, content) in contents.iter().enumerate() {
        rig.holds(&format!("mnt/2-{index}"), content);
    }
}

#[test]
fn a_shifted_run_is_stored_once() {
    let mut rig = Live::mounted(&[]);
    let run = noise(8 * MIB, 1);
    let shifted = [&noise(12_345, 2)[..], &run, b"tail"].concat();
    rig.put("mnt/run", &run);
    rig.put("mnt/shifted", &shifted);
    rig.run(&["optimize", "mnt"]);
    let stored = rig.stat("mnt", "stored_bytes");
    assert!(stored < 10 * MIB as u64, "{stored}");
    rig.remount(&[]);
    rig.holds("mnt/run", run);
    rig.holds("mnt/shifted", shifted);
}

#[test]
fn different_owners_never_share_a_chunk() {
    require_root();
    let rig = Live::mounted(&[]);
    rig.sh(
        "cd mnt; touch {1,2}-{small,large,copy,given}; chown 1 1-*; chown 2 2-{small,large,copy}",
    );
    for owner in [1, 2] {
        rig.put(format!("mnt/{owner}-small"), prose(KIB, 1));
        rig.put(format!("mnt/{owner}-large"), noise(MIB, 1));
    }
    rig.sh("cd mnt; cp 1-large 2-copy; cp 2-small 1-copy");
    let assert_apart = |names: &[&str]| {
        let [first, second] = [1, 2].map(|owner| {
            let chunks = |name| {
                let report = rig.json(&["inspect", &format!("mnt/{owner}-{name}")]);
                report["chunks"].as_array().unwrap().clone()
            };
            names.iter().flat_map(chunks).map(|chunk| chunk["id"].clone()).collect::<Vec<_>>()
        });
        assert!(
            !first.is_empty() && first.iter().all(|id| !second.contains(id)),
            "{first:?} {second:?}"
        );
    };
    assert_apart(&["small", "large"]);
    // As tar does it: the content first, and then the owner.
    rig.sh("cd mnt; rm ?-given; seq 100 > 1-given; seq 100 > 2-given; chown 1 1-given; chown 2 2-given");
    rig.run(&["optimize", "mnt"]);
    assert_apart(&["small", "large", "given"]);
    rig.sh("cd mnt; cmp 1-large 2-copy; cmp 2-small 1-copy");
}

#[test]
fn a_fragmented_file_is_rewritten_in_order() {
    let mut rig = Live::mounted(&[]);
    let (content, file) = (prose(400 * KIB, 1), rig.open("mnt/log"));
    for index in 0..100 {
        let at = index * 37 % 100 * 4 * KIB;
        file.write_all_at(&content[at..at + 4 * KIB], at as u64).unwrap();
        file.sync_data().unwrap();
    }
    drop(file);
    let extents = || rig.json(&["inspect", "mnt/log"])["extents"].as_array().unwrap().len();
    assert!(extents() >= 50);
    rig.run(&["optimize", "mnt"]);
    assert!(extents() <= 4, "{}", extents());
    rig.remount(&[]);
    rig.holds("mnt/log", content);
}

#[test]
fn cold_data_shrinks_by_itself_after_a_remount_unless_its_policy_forbids() {
    let mut rig = Live::mounted(&["--cold-after", "never"]);
    rig.sh("cd mnt; touch off fast forced; crimpfs policy off --profile off
        crimpfs policy fast --profile fast; crimpfs policy forced --codec deflate");
    for (seed, name) in (1000..).zip(["off", "fast", "forced"]) {
        rig.put(format!("mnt/{name}"), prose(200 * KIB, seed));
    }
    rig.plant("mnt/tree", 100);
    let (before, stored) = (rig.identity("mnt"), rig.stat("mnt", "stored_bytes"));
    assert!(rig.stat("mnt/tree", "waiting_bytes") > MIB as u64);
    rig.remount(&["--cold-after", "1s"]);
    eventually("nothing is waiting", || rig.stat("mnt", "waiting_bytes") == 0);
    assert!(rig.stat("mnt", "stored_bytes") < stored);
    let kept = ["mnt/off", "mnt/fast", "mnt/forced"].map(|path| rig.codecs(path));
    assert_eq!(kept, [["store"], ["lz4"], ["deflate"]]);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}

#[test]
fn a_file_that_is_read_at_random_keeps_small_chunks() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/table", prose(8 * MIB, 1));
    rig.remount(&["--cache-size", "1MiB"]);
    let (file, mut random) = (rig.open("mnt/table"), fastrand::Rng::with_seed(1));
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    for _ in 0..500 {
        file.read_exact_at(&mut [0; 4096], random.u64(..2048) * 4096).unwrap();
    }
    eventually("inspect says so", || rig.run(&["inspect", "mnt/table"]).contains("at random"));
    rig.run(&["optimize", "mnt"]);
    for chunk in rig.json(&["inspect", "mnt/table"])["chunks"].as_array().unwrap() {
        assert!(chunk["logical_bytes"].as_u64().unwrap() <= 256 * KIB as u64, "{chunk}");
    }
}

#[test]
fn writes_renames_truncates_and_deletes_win_over_a_running_optimize() {
    let mut rig = Live::mounted(&["--profile", "fast", "--cold-after", "1s"]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut model: Vec<_> = (0..40).map(|seed| prose(random.usize(..200 * KIB), seed)).collect();
    for (index, content) in model.iter().enumerate() {
        rig.put(format!("mnt/{index}"), content);
    }
    for level in ["3", "9", "15", "19"] {
        let mut command = rig.command("crimpfs");
        command.args(["optimize", "mnt", "--codec", &format!("zstd:level={level}")]);
        let mut optimize = command.stdout(Stdio::null()).spawn().unwrap();
        while optimize.try_wait().unwrap().is_none() {
            let (index, other) = (random.usize(..40), random.usize(..40));
            let (path, len) = (rig.path(format!("mnt/{index}")), model[index].len());
            match random.u8(..5) {
                0 => {
                    let flags = rustix::fs::RenameFlags::EXCHANGE;
                    let (cwd, to) = (rustix::fs::CWD, rig.path(format!("mnt/{other}")));
                    rustix::fs::renameat_with(cwd, &path, cwd, to, flags).unwrap();
                    model.swap(index, other);
                }
                1 => {
                    model[index].resize(random.usize(..200 * KIB), 0);
                    rig.open(path).set_len(model[index].len() as u64).unwrap();
                }
                2 => {
                    std::fs::remove_file(&path).unwrap();
                    model[index] = model[other].clone();
                    rig.put(path, &model[index]);
                }
                _ => {
                    let at = random.usize(..=len);
                    let bytes = prose((len - at).min(5000), random.u64(..));
                    model[index][at..at + bytes.len()].copy_from_slice(&bytes);
                    rig.open(path).write_all_at(&bytes, at as u64).unwrap();
                }
            }
            std::thread::sleep(std::time::Duration::from_millis(3));
        }
        assert!(optimize.wait().unwrap().success(), "{}", rig.log());
    }
    let before = rig.identity("mnt");
    rig.remount(&[]);
    for (index, content) in model.iter().enumerate() {
        rig.holds(&format!("mnt/{index}"), content);
    }
    assert_same(&rig.identity("mnt"), &before);
}

#[test]
fn optimize_resumes_after_its_daemon_or_its_client_is_killed() {
    let mut rig = Live::mounted(&["--profile", "fast"]);
    rig.plant("mnt/tree", 600);
    rig.run(&["sync", "mnt"]);
    let before = rig.identity("mnt");
    for milliseconds in [50, 200, 500, 900] {
        let mut command = rig.command("crimpfs");
        command.args(["optimize", "mnt"]).stdout(Stdio::null()).stderr(Stdio::null());
        let mut optimize = command.spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        rig.kill();
        optimize.wait().unwrap();
        rig.run(&["check", "store"]);
        rig.mount(&[]);
        assert_same(&rig.identity("mnt"), &before);
    }
    rig.sh(
        "timeout -s INT 0.3 crimpfs optimize mnt --profile archive || true; crimpfs optimize mnt",
    );
    assert_eq!(rig.stat("mnt", "waiting_bytes"), 0);
    rig.remount(&[]);
    assert_same(&rig.identity("mnt"), &before);
}
