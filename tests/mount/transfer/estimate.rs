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
    for row in estimate["profiles"].as_array().unwrap() {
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
