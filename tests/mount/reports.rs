//! What `stats` and `inspect` report.

use serde_json::Value;

use crate::expect::eventually;
use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

fn rows<'a>(report: &'a Value, key: &str) -> &'a [Value] {
    report[key].as_array().unwrap()
}

fn sum(rows: &[Value], key: &str) -> u64 {
    rows.iter().map(|row| row[key].as_u64().unwrap()).sum()
}

#[test]
fn stats_gives_totals_that_its_codec_rows_add_up_to() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/prose", prose(2 * MIB, 1));
    rig.put("mnt/noise", noise(MIB, 1));
    rig.sh("ln mnt/prose mnt/link");
    let stats = rig.json(&["stats", "mnt"]);
    assert_eq!((&stats["files"], &stats["logical_bytes"]), (&2.into(), &(3 * MIB).into()));
    for key in ["logical_bytes", "stored_bytes"] {
        assert_eq!(stats[key], sum(rows(&stats, "codecs"), key));
    }
    let ratio = (3 * MIB) as f64 / stats["stored_bytes"].as_f64().unwrap();
    assert!((stats["ratio"].as_f64().unwrap() - ratio).abs() < 0.01 && ratio > 1.5, "{stats}");
    assert_eq!(rig.codecs("mnt"), ["store", "zstd"]);
    let table = rig.run(&["stats", "mnt"]);
    assert!(
        ["3.0 MiB", "zstd", "Total", "metadata"].iter().all(|word| table.contains(word)),
        "{table}"
    );
}

#[test]
fn stats_agrees_with_du_of_the_store_mounted_or_not() {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 300);
    eventually("stats agrees with du", || rig.stat("mnt", "store/total_bytes") == rig.du("store"));
    let stored = rig.stat("mnt", "stored_bytes");
    assert!(stored.abs_diff(rig.stat("mnt/tree", "stored_bytes")) < 10);
    rig.unmount();
    assert_eq!(rig.stat("store", "store/total_bytes"), rig.du("store"));
    assert_eq!(rig.stat("store", "stored_bytes"), stored);
}

#[test]
fn stats_lists_directories_to_a_depth_and_files_on_request() {
    let rig = Live::mounted(&[]);
    rig.sh("cd mnt; mkdir -p a/deep b; seq 1000 > a/deep/x; seq 2000 > a/y; seq 3000 > b/z");
    let paths = |flags: &[&str]| {
        let stats = rig.json(&[&["stats", "mnt"], flags].concat());
        let mut paths: Vec<_> =
            rows(&stats, "entries").iter().map(|row| row["path"].as_str().unwrap()).collect();
        paths.sort();
        paths.join(" ")
    };
    assert_eq!(paths(&["--depth", "1"]), "mnt/a mnt/b");
    assert_eq!(paths(&["--depth", "2"]), "mnt/a mnt/a/deep mnt/b");
    assert_eq!(paths(&["--files"]), "mnt/a/deep/x mnt/a/y mnt/b/z");
    let stats = rig.json(&["stats", "mnt", "--files"]);
    let shares = sum(rows(&stats, "entries"), "stored_bytes");
    assert!(shares.abs_diff(rig.stat("mnt", "stored_bytes")) <= 3, "{stats}");
    assert_eq!(rig.json(&["stats", "mnt/a", "mnt/b"]).as_array().unwrap().len(), 2);
}

#[test]
fn stats_separates_compression_sharing_and_holes() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/a", prose(MIB, 1));
    std::fs::copy(rig.path("mnt/a"), rig.path("mnt/b")).unwrap();
    rig.sh("truncate -s 5M mnt/hole");
    let saved = |key| rig.stat("mnt", &format!("saved/{key}_bytes")) as usize;
    assert_eq!((saved("deduplication"), saved("hole")), (MIB, 5 * MIB));
    assert_eq!(saved("compression"), MIB - rig.stat("mnt", "stored_bytes") as usize);
}

#[test]
fn one_bad_path_fails_stats_but_the_others_are_reported() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/present", "data");
    let output = rig.try_run(&["stats", "mnt/absent", "mnt/present"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stdout).contains("mnt/present"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("mnt/absent"));
}

#[test]
fn odd_names_keep_to_one_row_and_send_no_control_codes() {
    let rig = Live::mounted(&[]);
    for name in ["two\nlines", "\x1b[31mred", "-dash", "sp ace"] {
        rig.put(format!("mnt/{name}"), "data");
        assert_eq!(rig.json(&["inspect", &format!("mnt/{name}")])["logical_bytes"], 4);
    }
    rig.sh(r"echo data > mnt/$'\xff'; crimpfs inspect mnt/$'\xff'");
    let table = rig.run(&["stats", "mnt", "--files"]);
    assert_eq!(table.lines().filter(|line| line.contains("  mnt/")).count(), 5, "{table}");
    assert!(!table.contains('\x1b') && !table.contains("\nlines"), "{table}");
    assert_eq!(rows(&rig.json(&["stats", "mnt", "--files"]), "entries").len(), 5);
}

#[test]
fn a_path_may_be_relative_or_lead_through_links() {
    let rig = Live::mounted(&[]);
    rig.sh("mkdir mnt/d; printf 12345 > mnt/d/file; ln -s mnt/d outside; ln -s d/file mnt/inside");
    for path in ["outside", "outside/file", "mnt/inside", "./mnt//d/../d/", "store"] {
        assert_eq!(rig.stat(path, "logical_bytes"), 5, "{path}");
    }
    assert!(rig.sh("cd mnt/d; crimpfs stats . --json").contains("\"logical_bytes\": 5"));
}

#[test]
fn a_closed_pipe_ends_a_report_quietly() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/file", "data");
    for args in
        ["stats mnt --files", "stats mnt --json", "inspect mnt/file", "policy mnt", "check mnt"]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = rig.command("crimpfs").args(args.split(' ')).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{args}: {output:?}");
    }
    rig.fails("crimpfs stats mnt > /dev/full", "crimpfs: ");
}

#[test]
fn inspect_shows_a_codec_for_each_kind_of_content_and_why() {
    let rig = Live::mounted(&[]);
    rig.put("mnt/mixed", [prose(2 * MIB, 1), noise(2 * MIB, 1), prose(2 * MIB, 2)].concat());
    let report = rig.json(&["inspect", "mnt/mixed"]);
    let extents = rows(&report, "extents");
    assert_eq!(sum(extents, "length"), 6 * MIB as u64);
    let mut codecs: Vec<_> =
        extents.iter().map(|extent| &extent["codec"].as_str().unwrap()[..4]).collect();
    codecs.dedup();
    assert_eq!(codecs, ["zstd", "stor", "zstd"]);
    assert!(rows(&report, "chunks").iter().all(|chunk| !chunk["why"].as_str().unwrap().is_empty()));
    assert!(rig.run(&["inspect", "mnt/mixed"]).contains("Why:"));
    rig.refuses(&["inspect", "mnt"], "not a regular file");
}

#[test]
fn small_files_share_a_chunk_and_an_overwrite_adds_one_extent() {
    let rig = Live::mounted(&[]);
    for index in 0..100 {
        rig.put(format!("mnt/{index}"), prose(KIB, index));
    }
    rig.run(&["sync", "mnt"]);
    assert!(rig.json(&["check", "mnt"])["chunks"].as_u64().unwrap() < 50);
    rig.put("mnt/large", prose(MIB, 1));
    let before = rig.json(&["inspect", "mnt/large"]);
    rig.sh("printf x | dd of=mnt/large bs=1 seek=10000 conv=notrunc");
    let after = rig.json(&["inspect", "mnt/large"]);
    let known = |chunk: &&Value| rows(&before, "chunks").contains(chunk);
    let (kept, new): (Vec<_>, Vec<_>) = rows(&after, "chunks").iter().partition(known);
    assert_eq!((kept.len(), new.len()), (rows(&before, "chunks").len(), 1));
}
