//! Flipped bits in, and the truncation or loss of, each file of a store; `check` and its repairs.

use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use crate::expect::{assert_same, errno};
use crate::live::Live;
use crate::samples::{KIB, MIB, noise, prose};

fn flip(rig: &Live, name: &str, offset: u64) {
    let (file, mut byte) = (rig.open(format!("store/{name}")), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

fn flip_inside(rig: &Live, chunk: &serde_json::Value) {
    let [start, len] = ["segment_offset", "stored_bytes"].map(|key| chunk[key].as_u64().unwrap());
    flip(rig, chunk["segment"].as_str().unwrap(), start + len / 2);
}

#[track_caller]
fn check(rig: &Live, args: &[&str], status: i32) -> String {
    let output = rig.try_run(&[&["check"], args].concat());
    assert_eq!(output.status.code(), Some(status), "check {args:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Every file gives its own bytes or EIO. Returns those that give EIO.
fn unreadable(rig: &Live, files: &[(String, Vec<u8>)]) -> Vec<String> {
    let is_lost = |(name, content): &&(String, Vec<u8>)| match std::fs::read(
        rig.path(format!("mnt{name}")),
    ) {
        Ok(found) => {
            assert!(found == *content, "{name} has wrong bytes");
            false
        }
        failed => {
            assert_eq!(errno(failed), Errno::IO, "{name}");
            true
        }
    };
    files.iter().filter(is_lost).map(|(name, _)| name.clone()).collect()
}

#[derive(Debug, Clone, Copy)]
enum Harm {
    /// At this many hundredths of the file's length.
    Flip(u64),
    Halve,
    Empty,
    Delete,
}

/// Harms each file whose name begins with `prefix` in each way, each time in a fresh copy of one store.
fn for_each_harm(rig: &mut Live, prefix: &str, mut examine: impl FnMut(&mut Live)) {
    rig.unmount();
    let names = rig
        .sh(&format!("cp -a store pristine; find store -name '{prefix}*' -size +0 -printf '%f\n'"));
    assert!(!names.is_empty());
    for name in names.lines() {
        for harm in
            [Harm::Flip(0), Harm::Flip(40), Harm::Flip(99), Harm::Halve, Harm::Empty, Harm::Delete]
        {
            println!("{harm:?} {name}");
            rig.sh("rm -r store; cp -a pristine store; : > log");
            let path = rig.path("store").join(name);
            let len = path.metadata().unwrap().len();
            match harm {
                Harm::Flip(part) => flip(rig, name, len * part / 100),
                Harm::Halve => rig.open(path).set_len(len / 2).unwrap(),
                Harm::Empty => rig.open(path).set_len(0).unwrap(),
                Harm::Delete => std::fs::remove_file(path).unwrap(),
            }
            examine(rig);
        }
    }
}

/// The store has a second copy of what these files hold.
fn costs_nothing(prefix: &str) {
    let mut rig = Live::mounted(&[]);
    rig.plant("mnt/tree", 200);
    let before = rig.identity("mnt");
    for_each_harm(&mut rig, prefix, |rig| {
        let harmed = rig.identity("store");
        check(rig, &["store"], 3);
        assert_same(&rig.identity("store"), &harmed);
        check(rig, &["store", "--repair"], 0);
        check(rig, &["store"], 0);
        rig.mount(&[]);
        assert_same(&rig.identity("mnt"), &before);
        rig.unmount();
    });
}

#[test]
fn repair_restores_either_header() {
    costs_nothing("header");
}

#[test]
fn repair_restores_either_copy_of_the_metadata() {
    costs_nothing("meta");
}

fn stored_files(rig: &Live) -> Vec<(String, Vec<u8>)> {
    let content =
        |index| if index % 10 == 0 { noise(300 * KIB, index) } else { prose(9 * KIB, index) };
    let files: Vec<_> =
        (0..60).map(|index| (format!("/file-{index:02}"), content(index))).collect();
    files.iter().for_each(|(name, content)| rig.put(format!("mnt{name}"), content));
    files
}

#[test]
fn unrepaired_metadata_gives_the_right_bytes_or_an_error() {
    let mut rig = Live::mounted(&[]);
    let files = stored_files(&rig);
    for_each_harm(&mut rig, "meta", |rig| {
        if rig.try_mount(&[]) {
            let lost = unreadable(rig, &files);
            assert!(lost.is_empty() || rig.log().contains("ERROR"), "{lost:?}");
            rig.kill();
            rig.run(&["unmount", "mnt"]);
        } else {
            assert!(rig.log().contains("--repair"), "{}", rig.log());
        }
        check(rig, &["store", "--repair"], 0);
        rig.mount(&[]);
        assert_eq!(unreadable(rig, &files), [""; 0]);
        rig.unmount();
    });
}

#[test]
fn a_harmed_segment_costs_exactly_the_files_that_check_lists() {
    let mut rig = Live::mounted(&[]);
    let (files, mut losses) = (stored_files(&rig), 0);
    for_each_harm(&mut rig, "segment", |rig| {
        let output = rig.try_run(&["check", "store", "--json"]);
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let mut listed: Vec<String> =
            serde_json::from_value(report["damaged_files"].clone()).unwrap();
        listed.sort();
        assert!(listed.is_empty() || output.status.code() == Some(3));
        if rig.try_mount(&["--read-only"]) {
            assert_eq!(unreadable(rig, &files), listed);
            assert!(listed.iter().all(|name| rig.log().contains(name)), "{}", rig.log());
            rig.unmount();
        } else {
            assert!(rig.log().contains("--repair"), "{}", rig.log());
        }
        check(rig, &["store", "--repair"], if listed.is_empty() { 0 } else { 3 });
        rig.mount(&[]);
        assert_eq!(unreadable(rig, &files), listed);
        rig.put("mnt/new", "data");
        rig.remount(&[]);
        rig.holds("mnt/new", "data");
        rig.unmount();
        losses += listed.len();
    });
    assert!(losses > files.len());
}

#[test]
fn one_bad_chunk_is_named_costs_only_itself_and_heals_when_overwritten() {
    let mut rig = Live::mounted(&[]);
    let content = prose(2 * MIB, 1);
    rig.sh("mkdir mnt/d");
    rig.put("mnt/d/victim", &content);
    rig.put("mnt/bystander", prose(MIB, 2));
    let chunk = rig.json(&["inspect", "mnt/d/victim"])["chunks"][0].clone();
    rig.remount(&[]);
    flip_inside(&rig, &chunk);

    assert_eq!(errno(std::fs::read(rig.path("mnt/d/victim"))), Errno::IO);
    assert!(rig.log().contains("/d/victim"), "{}", rig.log());
    let mut tail = vec![0; MIB];
    rig.open("mnt/d/victim").read_exact_at(&mut tail, MIB as u64).unwrap();
    assert!(tail == content[MIB..]);
    let report = check(&rig, &["mnt"], 3);
    assert!(report.contains("damaged: /d/victim") && !report.contains("bystander"), "{report}");
    assert_eq!(rig.try_run(&["optimize", "mnt"]).status.code(), Some(3));

    rig.unmount();
    assert!(check(&rig, &["store", "--repair"], 3).contains("lost data of /d/victim"));
    rig.mount(&[]);
    rig.fails("cp mnt/d/victim copy", "Input/output error");
    rig.put("mnt/d/victim", &content);
    rig.remount(&[]);
    rig.holds("mnt/d/victim", content);
    rig.holds("mnt/bystander", prose(MIB, 2));
    assert!(!check(&rig, &["mnt"], 0).contains("victim"));
}

#[test]
fn a_good_copy_is_never_deduplicated_into_a_rotten_one() {
    let mut rig = Live::mounted(&[]);
    let content = noise(MIB, 1);
    rig.put("mnt/old", &content);
    rig.run(&["optimize", "mnt"]);
    let chunk = rig.json(&["inspect", "mnt/old"])["chunks"][0].clone();
    rig.remount(&[]);
    flip_inside(&rig, &chunk);
    rig.put("mnt/restored", &content);
    rig.run(&["optimize", "mnt/restored"]);
    rig.unmount();
    rig.mount(&[]);
    rig.holds("mnt/restored", content);
}

#[test]
fn repair_keeps_what_it_replaces_and_leaves_a_sound_store_alone() {
    let mut rig = Live::mounted(&[]);
    rig.put("mnt/file", "data");
    rig.unmount();
    let sound = rig.sh("md5sum store/*");
    check(&rig, &["store", "--repair"], 0);
    assert_eq!(rig.sh("md5sum store/*"), sound);
    flip(&rig, "meta.db", 50);
    rig.sh("cp store/meta.db harmed; crimpfs check store --repair; cmp harmed store/replaced-*-meta.db");
}
