//! `estimate`.

use super::{assert_fails, write_prose};
use crate::harness::Rig;

#[test]
fn predictions_are_near_real_stores_despite_holes_links_and_copies() {
    let rig = Rig::new();
    write_prose(&rig, "src/text", 200, 5000);
    rig.sh("cd src; cp -r text copy; head -c 1M /dev/urandom > noise; ln noise link
        truncate -s 1G sparse; head -c 2M /dev/zero > zeros");
    let estimate = rig.json(&["estimate", "src"]);
    assert_eq!(estimate["files"], 403);
    assert_near_real_stores(&rig, &estimate, "off");
}

#[test]
fn predictions_allow_for_rebuilt_streams() {
    let rig = Rig::new();
    write_prose(&rig, "text", 60, 20_000);
    rig.sh("mkdir src; python3 -m zipfile -c src/all.zip text; seq 150000 | gzip > src/numbers.gz");
    let estimate = rig.json(&["estimate", "src"]);
    let size = |index: usize| estimate["profiles"][index]["stored_bytes"].as_f64().unwrap();
    assert!(size(4) < size(3) * 0.8, "{estimate}");
    assert_near_real_stores(&rig, &estimate, "tight");
}

#[test]
fn predictions_allow_for_versions_of_a_file() {
    let rig = Rig::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut content: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(5 << 19).collect();
    rig.sh("mkdir src");
    for day in 0..4 {
        std::fs::write(rig.path(format!("src/{day}")), &content).unwrap();
        for _ in 0..200 {
            content.insert(rng.usize(..content.len()), day);
        }
    }
    let estimate = rig.json(&["estimate", "src"]);
    assert!(estimate["profiles"][3]["ratio"].as_f64().unwrap() > 3.0, "{estimate}");
    assert_near_real_stores(&rig, &estimate, "small");
}

/// Imports `src` under `first_profile` and each one above it.
fn assert_near_real_stores(rig: &Rig, estimate: &serde_json::Value, first_profile: &str) {
    let rows = estimate["profiles"].as_array().unwrap();
    for row in rows.iter().skip_while(|row| row["profile"] != first_profile) {
        let profile = row["profile"].as_str().unwrap();
        rig.run(&["import", "src", profile, "--profile", profile]);
        let real: f64 = rig.sh(&format!("du -sB1 {profile} | cut -f1")).trim().parse().unwrap();
        let error = row["stored_bytes"].as_f64().unwrap() / real - 1.0;
        assert!(error.abs() < 0.1, "{row} against {real}");
    }
}

#[test]
fn an_empty_directory_has_an_estimate_and_a_file_has_none() {
    let rig = Rig::new();
    rig.sh("mkdir empty; touch file");
    assert!(rig.run(&["estimate", "empty"]).contains("0 B in 0 files"));
    assert_fails(&rig.try_run(&["estimate", "file"]), 1, "file: Not a directory");
}
