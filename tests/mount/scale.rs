//! Huge directories, deep trees and fragmented files, in bounded memory. Each prints the daemon's peak.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{Mode, OFlags, mkdirat, openat};

use crate::live::Live;
use crate::samples::prose;

const MILLION: usize = 1_000_000;
const MAX_MEMORY: u64 = 512 << 20;

fn assert_bounded(rig: &Live, phase: &str) {
    let peak = rig.peak_memory();
    println!("{phase}: the daemon peaked at {} MiB", peak >> 20);
    assert!(peak < MAX_MEMORY, "{phase}");
}

/// Runs each command on a fresh daemon, so that each peak is that command's own.
fn maintain(rig: &mut Live, files: usize) {
    assert_bounded(rig, "writing");
    for args in [&["stats", "mnt", "--depth", "1"][..], &["check", "mnt"], &["optimize", "mnt"]] {
        rig.unmount();
        rig.mount(&[]);
        rig.run(args);
        assert_bounded(rig, args[0]);
    }
    assert_eq!((rig.stat("mnt", "files"), rig.stat("mnt", "waiting_bytes")), (files as u64, 0));
    rig.remount(&[]);
}

#[test]
#[ignore = "takes minutes"]
fn a_million_names_fit_in_one_directory() {
    let mut rig = Live::patient();
    (0..MILLION).for_each(|index| rig.put(format!("mnt/{index}"), index.to_string()));
    maintain(&mut rig, MILLION);
    assert_eq!(rig.path("mnt").read_dir().unwrap().count(), MILLION);
    for index in (0..MILLION).step_by(997) {
        rig.holds(&format!("mnt/{index}"), index.to_string());
    }
    assert_bounded(&rig, "reading");
}

#[test]
#[ignore = "a scale test"]
fn a_tree_may_be_5000_deep() {
    let mut rig = Live::patient();
    let open_leaf = |rig: &Live, is_new: bool| {
        let mut directory = OwnedFd::from(File::open(rig.path("mnt")).unwrap());
        for _ in 0..5000 {
            if is_new {
                mkdirat(&directory, "deeper", Mode::RWXU).unwrap();
            }
            directory = openat(&directory, "deeper", OFlags::CLOEXEC, Mode::empty()).unwrap();
        }
        let flags = OFlags::CREATE | OFlags::RDWR | OFlags::CLOEXEC;
        File::from(openat(&directory, "leaf", flags, Mode::RWXU).unwrap())
    };
    rig.run(&["policy", "mnt", "--profile", "balanced"]);
    open_leaf(&rig, true).write_all(&prose(9999, 1)).unwrap();
    maintain(&mut rig, 1);
    let mut content = Vec::new();
    open_leaf(&rig, false).read_to_end(&mut content).unwrap();
    assert!(content == prose(9999, 1));
    rig.prints("rm -r mnt/deeper; ls mnt", "");
    rig.remount(&[]);
}

#[test]
#[ignore = "takes minutes"]
fn a_file_may_have_a_million_tiny_extents() {
    let mut rig = Live::patient();
    let mut content = prose(16 * MILLION, 1);
    let mut options = File::options();
    // The page cache would merge the writes.
    options.write(true).create(true).custom_flags(libc::O_DIRECT);
    let file = options.open(rig.path("mnt/file")).unwrap();
    file.set_len(content.len() as u64).unwrap();
    for index in 0..MILLION {
        let at = index * 7919 % MILLION * 16;
        content[at + 8..at + 16].fill(0);
        file.write_all_at(&content[at..at + 8], at as u64).unwrap();
    }
    drop(file);
    let extents = rig.sh("crimpfs inspect mnt/file --json | grep -c chunk_offset");
    // A write that crosses from one chunk to the next makes two.
    assert!(extents.trim().parse::<usize>().unwrap() >= MILLION, "{extents}");
    maintain(&mut rig, 1);
    rig.holds("mnt/file", content);
    assert_bounded(&rig, "reading");
    rig.sh("rm mnt/file");
    rig.remount(&[]);
}
