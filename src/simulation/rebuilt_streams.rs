//! Photos and archives under `tight`: what they take, what a read rebuilds, and what later changes do to them.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::scene::Scene;
use super::workload::Op;
use crate::codec::rebuild::examples::{
    gzip, jpeg, noise, png, prose, with_exif, zip, zlib_in_blocks,
};
use crate::disk::headers::Feature;
use crate::error::Error;
use crate::fs::{Purpose, Served};
use crate::maintain::{Progress, optimize};
use crate::meta::Ino;
use crate::store::Effort;

const PAGE: u64 = 4096;
const READAHEAD: usize = 128 << 10;

fn tight() -> Op {
    Op::Optimize("tight".parse().unwrap())
}

fn zip_of(members: u64, len: usize, seed: u64) -> Vec<u8> {
    let members: Vec<_> = (0..members)
        .map(|number| (format!("folder/member-{number}.txt"), prose(len, seed * 1000 + number)))
        .collect();
    zip(&members.iter().map(|(name, content)| (&name[..], &content[..])).collect::<Vec<_>>())
}

impl Scene {
    fn with_tight_file(data: Vec<u8>) -> (Self, Ino) {
        let mut scene = Self::new();
        let ino = scene.add_file(0, data);
        scene.run(tight());
        (scene, ino)
    }

    fn rebuilt_bytes(&self, ino: Ino, range: Range<u64>) -> usize {
        let meta = self.fs.meta();
        let extents = meta.extents_within(ino, range, usize::MAX).unwrap();
        let slices = extents.iter().map(|extent| extent.slice);
        let rebuilt = slices.filter(|slice| meta.chunk(slice.chunk).unwrap().is_rebuilt());
        rebuilt.map(|slice| slice.len as usize).sum()
    }

    /// Neither reclaim nor another run finds anything to do.
    fn assert_settled(&mut self) {
        let next_chunk = self.fs.meta().totals.next_chunk;
        self.run(Op::Reclaim(Effort::Thorough));
        self.run(tight());
        assert_eq!(self.fs.meta().totals.next_chunk, next_chunk);
        assert!(!self.fs.meta().has_any_chore().unwrap());
    }
}

#[test]
fn tight_rebuilds_what_small_leaves_alone() {
    let mut scene = Scene::new();
    let contents =
        [zip_of(20, 8000, 1), gzip(&prose(60_000, 2)), png(300, 200, 3), jpeg(256, 256, 4)];
    let files = contents.map(|content| (content.len(), scene.add_file(0, content)));
    scene.run(Op::Optimize("small".parse().unwrap()));
    let before = scene.stored();
    assert!(!scene.fs.store().header().has_feature(Feature::MoreCodecs));
    scene.run(tight());
    assert!(scene.stored() < before * 9 / 10, "{} of {before}", scene.stored());
    assert!(scene.fs.store().header().has_feature(Feature::MoreCodecs));
    for (len, ino) in files {
        assert_eq!(scene.rebuilt_bytes(ino, 0..u64::MAX), len);
    }
    scene.assert_settled();
}

#[test]
fn a_policy_that_an_older_build_cannot_read_is_a_feature() {
    for (policy, is_new) in [("archive", false), ("delta+cm", false), ("tight", true), ("xz", true)]
    {
        let mut scene = Scene::new();
        scene.run(Op::Policy(Ino::ROOT, Some(policy.parse().unwrap())));
        assert_eq!(scene.fs.store().header().has_feature(Feature::MoreCodecs), is_new);
    }
}

#[test]
fn a_photos_header_is_read_without_rebuilding_even_if_it_has_a_hole() {
    for exif in [noise(30_000, 1), [noise(1000, 1), vec![0; 50_000]].concat()] {
        let photo = with_exif(&jpeg(640, 640, 1), &exif);
        let len = photo.len();
        let (mut scene, ino) = Scene::with_tight_file(photo);
        assert_eq!(
            scene.rebuilt_bytes(ino, 0..(exif.len() as u64 + 700).next_multiple_of(PAGE)),
            0
        );
        assert!(scene.rebuilt_bytes(ino, 0..u64::MAX) > len - exif.len() - 3 * PAGE as usize);
        assert!(scene.stored() < len * 95 / 100);
        scene.assert_settled();
    }
}

#[test]
fn readahead_rebuilds_only_once_a_stream_has_been_asked_for() {
    let (mut scene, ino) = Scene::with_tight_file(jpeg(640, 640, 1));
    scene.reopen();
    let read = |purpose, offset, len| scene.fs.read_for(purpose, ino, offset, len, &mut Vec::new());
    assert_eq!(read(Purpose::Guess, 0, READAHEAD).unwrap(), Served::Declined);
    assert_eq!(read(Purpose::Needed, 0, PAGE as usize).unwrap(), Served::Yes);
    assert_eq!(read(Purpose::Guess, 0, READAHEAD).unwrap(), Served::Declined);
    assert!(scene.fs.store().chunks().cache().stats().bytes < 4 * PAGE);
    assert_eq!(read(Purpose::Needed, 10 * PAGE, PAGE as usize).unwrap(), Served::Yes);
    assert_eq!(read(Purpose::Guess, 0, READAHEAD).unwrap(), Served::Yes);
}

#[test]
fn a_large_zip_has_its_directory_apart_and_its_members_in_several_chunks() {
    let archive = zip_of(100, 50_000, 1);
    let len = archive.len() as u64;
    let directory = memchr::memmem::find(&archive, b"PK\x01\x02\x14").unwrap() as u64;
    let (mut scene, ino) = Scene::with_tight_file(archive);
    assert_eq!(scene.rebuilt_bytes(ino, directory / PAGE * PAGE..len), 0);
    assert!(scene.rebuilt_bytes(ino, 0..len) as u64 > len * 97 / 100);
    assert!(scene.chunks_of(ino).iter().filter(|(_, chunk)| chunk.is_rebuilt()).count() >= 2);
    assert!((scene.stored() as u64) < len * 95 / 100);
    scene.assert_settled();
}

#[test]
fn the_others_stay_rebuilt_when_a_pack_is_repacked() {
    let mut scene = Scene::new();
    let files: Vec<Ino> = (0..6).map(|seed| scene.add_file(0, zip_of(10, 20_000, seed))).collect();
    scene.run(tight());
    let before = scene.stored();
    files[..4].iter().for_each(|ino| scene.remove(*ino));
    scene.run(Op::Reclaim(Effort::Quiet));
    assert!(scene.stored() < before / 2);
    for &ino in &files[4..] {
        assert_eq!(scene.rebuilt_bytes(ino, 0..u64::MAX), scene.model.nodes[&ino].data.len());
    }
}

#[test]
fn a_long_stream_is_finished_after_an_interruption() {
    let stream = zlib_in_blocks(&prose(9 << 20, 1), 100_000);
    let len = stream.len();
    let mut scene = Scene::new();
    let ino = scene.add_file(0, stream);
    scene.run(Op::Policy(ino, Some("tight".parse().unwrap())));
    let mut stop_after_a_piece = |progress: Progress| match progress.saved {
        0 => Ok(()),
        _ => Err(Error::Refused("interrupted".into())),
    };
    scene.fs.maintenance.optimize_cold(Duration::ZERO, &mut stop_after_a_piece).unwrap_err();
    assert!((1..len * 2 / 3).contains(&scene.rebuilt_bytes(ino, 0..u64::MAX)));
    scene.run(tight());
    assert!(scene.rebuilt_bytes(ino, 0..u64::MAX) >= len - PAGE as usize);
    assert!(scene.stored() < len * 9 / 10);
}

#[test]
fn a_dry_run_predicts_the_saving_and_changes_nothing() {
    let mut scene = Scene::new();
    scene.add_file(0, zip_of(30, 20_000, 1));
    let before = scene.stored();
    let (caller, policy) = (Default::default(), "tight".parse().unwrap());
    let request = optimize::Request {
        caller: &caller,
        root: Ino::ROOT,
        policy: Some(&policy),
        dry_run: true,
    };
    let predicted = scene.fs.maintenance.optimize(&request, &mut |_| Ok(())).unwrap().saved_bytes;
    assert_eq!(scene.stored(), before);
    scene.run(tight());
    assert!((before - scene.stored()).abs_diff(predicted as usize) < 100);
}

#[test]
fn random_changes_to_rebuilt_files_agree_with_the_model() {
    for seed in 0..3 {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::new();
        let mixed =
            [jpeg(96, 96, seed), prose(50_000, seed), gzip(&zip_of(3, 3000, seed))].concat();
        let contents = [zip_of(8, 5000, seed), mixed, jpeg(560, 560, seed)];
        let files = contents.map(|content| scene.add_file(0, content));
        for _ in 0..4 {
            scene.run(tight());
            for _ in 0..3 {
                let (ino, target) = (files[rng.usize(..2)], files[2]);
                let size = scene.model.nodes[&ino].data.len() as u64;
                let (offset, len) = (rng.u64(..size), rng.u64(1..40_000));
                scene.run(match rng.u8(..4) {
                    0 => Op::Write(ino, offset, noise(10, seed)),
                    1 => Op::Zero { ino: target, offset, len, grow: false },
                    2 => Op::Truncate(ino, offset + 1),
                    _ => Op::Copy { source: ino, from: 0, target, to: offset, len: size },
                });
            }
            scene.run(Op::Reclaim(Effort::Thorough));
            scene.stored();
        }
        for _ in 0..2 {
            scene.run(Op::Reclaim(Effort::Thorough));
        }
        assert!(!scene.fs.meta().has_any_chore().unwrap());
    }
}
