//! Which files get small chunks from the cold pass, and how a cold file gets them back.

use fastrand::Rng;

use super::model::Picture;
use super::power_cuts::verify;
use super::scene::Scene;
use super::workload::Op;
use super::{assert_clean, open, options};
use crate::disk::Disk;
use crate::disk::simulated::Fault;
use crate::fs::{MIN_RANDOM_FILE, NewNode};
use crate::maintain::rows;
use crate::meta::{Ino, Kind};

const FILE: Ino = Ino(2);
const COPY: Ino = Ino(3);
const SIZE: u64 = MIN_RANDOM_FILE;
const PAGE: u64 = 4096;

impl Scene {
    /// A file in which a few lines recur. That is quick to compress, and larger chunks do gain by it.
    fn with_file(header: &[u8]) -> Self {
        let mut scene = Self::new();
        let mut rng = Rng::with_seed(1);
        let lines: Vec<Vec<u8>> =
            (0..8).map(|_| (0..1024).map(|_| rng.lowercase() as u8).collect()).collect();
        let mut data = header.to_vec();
        while data.len() < SIZE as usize {
            data.extend(rng.choice(&lines).unwrap());
        }
        for name in ["file", "copy"] {
            scene.run(Op::Create((Ino::ROOT, name.into()), NewNode::new(Kind::File, 0o644, 0, 0)));
        }
        scene.run(Op::Write(FILE, 0, data));
        scene
    }

    fn go_cold(&mut self) {
        self.run(Op::Commit);
        self.run(Op::Cold);
        assert_eq!(self.fs.meta().totals.waiting, 0);
    }

    fn read_at_random(&self) {
        let mut rng = Rng::with_seed(1);
        for _ in 0..500 {
            let offset = rng.u64(..SIZE / PAGE) * PAGE;
            self.fs.read(FILE, offset, PAGE as usize, &mut Vec::new()).unwrap();
        }
    }

    fn write_at_random(&mut self, len: usize) {
        let mut rng = Rng::with_seed(1);
        for _ in 0..100 {
            self.run(Op::Write(FILE, rng.u64(1..SIZE / PAGE) * PAGE, vec![rng.u8(1..); len]));
        }
    }

    fn split(&self) {
        self.fs.maintenance.split_chunks(&mut |_| Ok(())).unwrap();
        assert!(!self.fs.maintenance.has_files_to_split().unwrap());
    }

    /// Also compares the content with the model.
    fn has_small_chunks(&self) -> bool {
        assert_eq!(self.model.difference(&Picture::take_whole(&self.fs)), None);
        assert_clean(&self.fs, "with small chunks or without");
        rows::extents(self.fs.store(), FILE).all(|extent| {
            let id = extent.unwrap().slice.chunk;
            !self.fs.meta().chunk(id).unwrap().is_slow_to_read_at_random()
        })
    }
}

#[test]
fn the_cold_pass_keeps_small_chunks_for_a_database_or_a_disk_image() {
    for (header, is_random) in [(&b"SQLite format 3\0"[..], true), (b"QFI\xfb", true), (b"", false)]
    {
        let mut scene = Scene::with_file(header);
        scene.go_cold();
        assert_eq!(scene.has_small_chunks(), is_random, "{header:?}");
    }
}

#[test]
fn overwritten_pages_keep_chunks_small_but_patched_fields_do_not() {
    for (len, is_random) in [(PAGE as usize, true), (30, false)] {
        let mut scene = Scene::with_file(b"");
        scene.write_at_random(len);
        scene.go_cold();
        assert_eq!(scene.has_small_chunks(), is_random, "{len}");
    }
}

#[test]
fn an_executable_or_an_archived_file_keeps_its_chunks_however_it_is_read() {
    for (header, policy) in [(&b"\x7fELF"[..], "balanced"), (b"", "archive")] {
        let mut scene = Scene::with_file(header);
        scene.go_cold();
        scene.run(Op::Policy(FILE, Some(policy.parse().unwrap())));
        scene.read_at_random();
        scene.split();
        assert!(!scene.has_small_chunks(), "{policy}");
    }
}

#[test]
fn a_cold_file_gets_small_chunks_back_and_keeps_them_though_its_copy_goes_cold_again() {
    let mut scene = Scene::with_file(b"");
    scene.run(Op::Copy { source: FILE, from: 0, target: COPY, to: 0, len: SIZE });
    scene.go_cold();
    scene.read_at_random();
    scene.split();
    assert!(scene.has_small_chunks());
    scene.go_cold();
    assert!(scene.has_small_chunks());
    scene.read_at_random();
    assert!(!scene.fs.maintenance.has_files_to_split().unwrap());
}

#[test]
fn splitting_goes_on_after_a_power_cut() {
    let mut scene = Scene::with_file(b"");
    scene.go_cold();
    scene.read_at_random();
    scene.run(Op::Commit);
    let asked = scene.disk.after_kill();
    for operations in (0..60).step_by(5) {
        let disk = asked.after_kill();
        let fs = open(&disk, options()).unwrap();
        disk.set_fault(Fault::Stop, operations);
        let _ = fs.maintenance.split_chunks(&mut |_| fs.commit());
        scene.disk = disk.after_power_cut(&mut Rng::with_seed(operations));
        verify(&scene.disk, std::slice::from_ref(&scene.model)).unwrap();
        scene.fs = open(&scene.disk, options()).unwrap();
        scene.split();
        assert!(scene.has_small_chunks(), "{operations}");
    }
}

#[test]
fn splitting_waits_until_the_disk_has_room() {
    let mut scene = Scene::with_file(b"");
    scene.go_cold();
    scene.disk.set_capacity(Some(scene.disk.usage().unwrap() + (1 << 20)));
    scene.read_at_random();
    scene.split();
    assert!(!scene.has_small_chunks());
    scene.disk.set_capacity(None);
    scene.read_at_random();
    scene.split();
    assert!(scene.has_small_chunks());
}
