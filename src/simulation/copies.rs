//! Content that is written a second time is stored once, unless that would harm someone.

use fastrand::Rng;

use super::model::{Model, Picture};
use super::power_cuts::verify;
use super::workload::{Op, assert_layout};
use super::{TestFs, assert_clean, open, options};
use crate::disk::Disk;
use crate::disk::simulated::{Fault, Simulated};
use crate::fs::NewNode;
use crate::maintain::rows;
use crate::meta::{Ino, Kind, Table, Time};
use crate::store::{Effort, Options};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

struct Scene {
    disk: Simulated,
    fs: TestFs,
    model: Model,
}

fn with_cache() -> Options {
    Options { cache_size: 16 << 20, ..options() }
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Small files that begin alike, and a large one with runs of zeros, of which some writes make holes.
fn tree() -> Vec<Vec<u8>> {
    let licence = noise(500, 0);
    let small =
        |seed| [licence.clone(), noise(Rng::with_seed(seed).usize(..40 * KIB), seed)].concat();
    let mut files: Vec<_> = (1..40).map(small).collect();
    let mut large = noise(MIB + 300 * KIB, 40);
    for zeros in [0..4 * KIB, 200 * KIB..208 * KIB, 600 * KIB..700 * KIB] {
        large[zeros].fill(0);
    }
    files.insert(20, large);
    files
}

impl Scene {
    fn new() -> Self {
        let disk = Simulated::default();
        Self { fs: open(&disk, with_cache()).unwrap(), disk, model: Model::new() }
    }

    fn run(&mut self, op: Op) {
        op.run(&self.fs).unwrap();
        self.model.apply(&op).unwrap();
    }

    fn create(&mut self, uid: u32) -> Ino {
        let ino = Ino(self.model.next);
        let name = ino.0.to_string().into();
        self.run(Op::Create((Ino::ROOT, name), NewNode::new(Kind::File, 0o644, uid, 0)));
        ino
    }

    fn remove(&mut self, ino: Ino) {
        self.run(Op::Remove((Ino::ROOT, ino.0.to_string().into()), false));
    }

    fn write(&mut self, ino: Ino, data: &[u8], call: usize) {
        for (index, part) in data.chunks(call).enumerate() {
            self.run(Op::Write(ino, (index * call) as u64, part.to_vec()));
        }
    }

    fn put(&mut self, data: &[u8], call: usize) -> Ino {
        let ino = self.create(0);
        self.write(ino, data, call);
        ino
    }

    fn reopen(&mut self) {
        self.fs.close().unwrap();
        self.fs = open(&self.disk, with_cache()).unwrap();
    }

    /// The bytes of all live chunks, dead parts included.
    fn stored(&mut self) -> usize {
        self.run(Op::Commit);
        self.fs.meta().live_segments().map(|row| row.unwrap().1 as usize).sum()
    }

    fn added_by(&mut self, work: impl FnOnce(&mut Self)) -> usize {
        let before = self.stored();
        work(self);
        let added = self.stored().saturating_sub(before);
        assert_eq!(self.model.difference(&Picture::take_whole(&self.fs)), None);
        assert_clean(&self.fs, "after a copy");
        added
    }

    fn added_by_copy_of(&mut self, files: &[Vec<u8>], call: usize) -> usize {
        self.added_by(|scene| {
            for file in files.iter().rev() {
                scene.put(file, call);
            }
        })
    }
}

#[test]
fn a_copy_is_free_whatever_the_sizes_of_the_writes() {
    let files = tree();
    for first_call in [MIB, 4096, 1000] {
        let mut scene = Scene::new();
        let first = scene.added_by_copy_of(&files, first_call);
        for call in [MIB, 128 * KIB, 10_240, 4096, 700] {
            let added = scene.added_by_copy_of(&files, call);
            assert!(added < first / 100, "{added} bytes from writes of {first_call}, then {call}");
        }
    }
}

#[test]
fn a_copy_is_free_after_a_reopening_a_repacking_or_optimizing() {
    let files = tree();
    for policy in [None, Some("balanced"), Some("small")] {
        let mut scene = Scene::new();
        for (seed, file) in (100..).zip(&files) {
            scene.put(file, MIB);
            scene.put(&noise(30 * KIB, seed), MIB);
        }
        scene.run(Op::Commit);
        for index in 0..files.len() as u64 {
            scene.remove(Ino(3 + 2 * index));
        }
        scene.run(Op::Reclaim(Effort::Quiet));
        if let Some(policy) = policy {
            scene.run(Op::Optimize(policy.parse().unwrap()));
        }
        scene.reopen();
        let added = scene.added_by_copy_of(&files, 10_240);
        assert!(added < 10 * KIB, "{added} bytes after {policy:?}");
    }
}

#[test]
fn a_copy_is_free_while_its_original_is_still_in_memory() {
    for len in [KIB, 100 * KIB, 2 * MIB] {
        let data = noise(len, 1);
        let added = Scene::new().added_by(|scene| {
            scene.put(&data, 4096);
            scene.put(&data, 4096);
        });
        assert!(added < len + len / 20, "{added} bytes for two files of {len}");
    }
}

#[test]
fn only_what_is_new_is_stored_of_a_changed_copy_or_a_mixed_pack() {
    let mut scene = Scene::new();
    let mut large = noise(2 * MIB, 1);
    let known = noise(10 * KIB, 2);
    let new = noise(10 * KIB, 3);
    scene.put(&large, MIB);
    scene.put(&known, MIB);
    large[500_000] ^= 1;
    assert!(scene.added_by_copy_of(&[large], MIB) < 5 * KIB);
    assert!(scene.added_by_copy_of(&[known.clone(), new.clone(), known], MIB) < 11 * KIB);
    assert_eq!(scene.added_by_copy_of(&[new], MIB), 0);
}

#[test]
fn a_copy_stands_in_for_its_deleted_original_and_the_index_goes_with_the_last() {
    let mut scene = Scene::new();
    let data = noise(2 * MIB, 1);
    let mut last = scene.put(&data, MIB);
    for _ in 0..2 {
        assert_eq!(scene.added_by_copy_of(std::slice::from_ref(&data), MIB), 0);
        scene.remove(last);
        last.0 += 1;
    }
    let rows_in_index = |scene: &Scene| scene.fs.meta().hashes(Table::Hashes.key()).count();
    assert_eq!(rows_in_index(&scene), 2);
    scene.remove(last);
    scene.run(Op::Reclaim(Effort::Quiet));
    assert_eq!(rows_in_index(&scene), 0);
}

#[test]
fn nothing_is_shared_with_another_owner_or_against_a_policy() {
    let data = noise(300 * KIB, 1);
    let mut scene = Scene::new();
    let original = scene.put(&data, MIB);
    for (uid, policy, is_free) in
        [(1, "balanced", false), (0, "fast", false), (0, "fast", true), (1, "balanced", true)]
    {
        let added = scene.added_by(|scene| {
            let ino = scene.create(uid);
            scene.run(Op::Policy(ino, Some(policy.parse().unwrap())));
            scene.write(ino, &data, MIB);
        });
        assert!(if is_free { added == 0 } else { added >= data.len() }, "{uid} {policy}: {added}");
    }
    // Its chunks are still those of the former owner, and the new one is soon the only one to have them.
    scene.run(Op::Attributes(original, 0o644, 2, Time::default()));
    assert!(scene.added_by_copy_of(std::slice::from_ref(&data), MIB) >= data.len());
    let added = scene.added_by(|scene| {
        let ino = scene.create(2);
        scene.write(ino, &data, MIB);
    });
    assert_eq!(added, 0);
    scene.remove(original);
    scene.run(Op::Reclaim(Effort::Quiet));
    assert_layout(&scene.fs, &scene.model);
}

#[test]
fn writing_a_file_again_heals_it_even_if_the_cache_has_its_damaged_chunk() {
    for len in [5 * KIB, 600 * KIB] {
        let data = noise(len, 1);
        let mut scene = Scene::new();
        let original = scene.put(&data, MIB);
        let healed = scene.put(&data, MIB);
        scene.run(Op::Commit);
        Picture::take_whole(&scene.fs);
        let last = rows::extents(scene.fs.store(), healed).last().unwrap().unwrap().slice.chunk;
        let place = scene.fs.meta().chunk(last).unwrap().place(last).unwrap();
        scene.disk.rot(&place.segment.file_name(), |bytes| bytes[place.offset as usize + 100] ^= 1);
        scene.write(healed, &data, MIB);
        scene.run(Op::Commit);
        scene.put(&data, MIB);
        scene.reopen();
        let picture = Picture::take(&scene.fs).unwrap();
        assert_eq!((scene.model.difference(&picture), picture.unreadable), (None, vec![original]));
    }
}

#[test]
fn a_power_cut_amid_a_copy_and_the_deletion_of_its_original_loses_nothing_acknowledged() {
    let mut scene = Scene::new();
    let mut data = noise(400 * KIB, 1);
    let original = scene.put(&data, MIB);
    let copy = scene.create(0);
    scene.run(Op::Apply);
    data[200_000] ^= 1;
    let work = [
        Op::Write(copy, 0, data),
        Op::Truncate(original, 0),
        Op::Reclaim(Effort::Thorough),
        Op::Commit,
    ];
    for operations in 0.. {
        let disk = scene.disk.after_kill();
        let fs = open(&disk, options()).unwrap();
        let mut model = scene.model.clone();
        let mut history = vec![model.clone()];
        disk.set_fault(Fault::Stop, operations);
        for op in &work {
            if op.run(&fs).is_ok() && op.acknowledges() {
                history.clear();
            }
            model.apply(op).unwrap();
            history.push(model.clone());
        }
        verify(&disk.after_power_cut(&mut Rng::with_seed(operations)), &history).unwrap();
        if !disk.has_failed() {
            break;
        }
    }
}

#[test]
fn copies_fit_on_a_disk_that_has_no_room_for_their_bytes() {
    let mut scene = Scene::new();
    let data = noise(2 * MIB, 1);
    scene.put(&data, MIB);
    scene.run(Op::Apply);
    scene.disk.set_capacity(Some(scene.disk.usage().unwrap() + 5 * MIB as u64));
    assert_eq!(scene.added_by_copy_of(&vec![data; 8], 128 * KIB), 0);
}
