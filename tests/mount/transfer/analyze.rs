//! `analyze` and `codecs`.

use super::{assert_fails, write_prose};
use crate::harness::Rig;

#[test]
fn every_listed_codec_can_be_analyzed_with_its_listed_defaults() {
    let rig = Rig::new();
    write_prose(&rig, "src", 1, 3000);
    let mut specs = Vec::new();
    for codec in rig.json(&["codecs"]).as_array().unwrap() {
        let parameters = codec["parameters"].as_array().unwrap().iter();
        let settings = parameters.map(|it| format!("{}={}", it["name"], it["default"]));
        let spec = format!("{}:{}", codec["name"], settings.collect::<Vec<_>>().join(","));
        specs.push(spec.replace('"', "").trim_end_matches(':').to_owned());
    }
    let flags = specs.iter().flat_map(|spec| ["--codec", spec]);
    let rows = rig.json(&["analyze", "src/0/0.txt"].into_iter().chain(flags).collect::<Vec<_>>());
    let names: Vec<_> = rows.as_array().unwrap().iter().map(|row| row["codec"].clone()).collect();
    assert_eq!(names, specs);
    assert!(rig.run(&["codecs"]).contains("escape=a|b|c|d"));
}

#[test]
fn a_codec_takes_16_mib_at_a_time_and_a_profile_its_own_chunks() {
    let rig = Rig::new();
    rig.sh("truncate -s 17M big; : > empty");
    let rows = rig.json(&["analyze", "big", "empty", "--codec", "store", "--profile", "off"]);
    let rows = rows.as_array().unwrap();
    let sizes: Vec<_> = rows.iter().map(|row| row["bytes"].as_u64().unwrap()).collect();
    // Each payload has one byte that names its codec.
    assert_eq!(sizes, [(17 << 20) + 2, (17 << 20) + 17 * 8, 0, 0]);
    for key in ["bits_per_byte", "encode_mb_s", "decode_mb_s"] {
        assert!(rows[0][key].as_f64().unwrap() > 0.0 && rows[3][key] == 0.0, "{key}");
    }
}

#[test]
fn entropy_falls_as_context_grows() {
    let rig = Rig::new();
    std::fs::write(rig.path("pairs"), "aabb".repeat(5000)).unwrap();
    let rows = rig.json(&["analyze", "pairs", "--codec", "lz4"]);
    for (order, expected) in [1.0, 1.0, 0.0].into_iter().enumerate() {
        assert!((rows[0]["entropy"][order].as_f64().unwrap() - expected).abs() < 0.001, "{rows}");
    }
}

#[test]
fn bad_files_set_the_status_and_the_others_get_a_mean() {
    let rig = Rig::new();
    rig.sh("seq 900 > one; seq 5 2000 > two; mkfifo pipe");
    let output = rig.try_run(&["analyze", "one", "missing", "pipe", ".", "two"]);
    for words in ["missing: cannot open it", "pipe: it is not a regular file", ".: Is a directory"]
    {
        assert_fails(&output, 1, words);
    }
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("Mean of 2 files") && text.matches("\narchive ").count() == 3, "{text}");
    assert_fails(&rig.try_run(&["analyze", "one", "--codec", "zsdt"]), 2, "the codecs are");
}

#[test]
fn tight_gives_the_size_that_optimizing_an_archive_does() {
    let rig = Rig::new();
    write_prose(&rig, "text", 50, 20_000);
    rig.sh("mkdir src; python3 -m zipfile -c src/all.zip text");
    let rows = rig.json(&["analyze", "src/all.zip", "--profile", "small", "--profile", "tight"]);
    let rebuilds = |index: usize| rows[index]["pipelines"].to_string().contains("rebuild");
    assert!(!rebuilds(0) && rebuilds(1), "{rows}");
    rig.run(&["import", "src", "store", "--profile", "tight"]);
    let real = rig.json(&["stats", "store"])["stored_bytes"].as_f64().unwrap();
    assert!(
        (rows[1]["bytes"].as_f64().unwrap() / real - 1.0).abs() < 0.02,
        "{rows} against {real}"
    );
}
