//! Versions of a file are coded against one another, and none suffers from what happens to the others.

use std::sync::Arc;

use fastrand::Rng;

use super::model::Picture;
use super::power_cuts::verify;
use super::scene::{Scene, name};
use super::workload::{Op, assert_layout};
use super::{assert_clean, open, options};
use crate::disk::Disk;
use crate::disk::headers::Feature;
use crate::disk::simulated::Fault;
use crate::maintain::repair::{check_store, repair};
use crate::meta::{Ino, Time};
use crate::segments::ChunkId;
use crate::store::Effort;

const LEN: usize = 100_000;

/// Noise, so that only a base can shrink it. Each version changes a byte in every 2000.
fn version(number: u64) -> Vec<u8> {
    let mut data = vec![0; LEN];
    Rng::with_seed(1).fill(&mut data);
    for at in (0..LEN).step_by(2000) {
        data[at] = number as u8;
    }
    data
}

fn small() -> Op {
    Op::Optimize("small".parse().unwrap())
}

impl Scene {
    /// Each is optimized before the next is written.
    fn with_versions<const N: usize>() -> (Self, [Ino; N]) {
        let mut scene = Self::new();
        let files = std::array::from_fn(|number| {
            let ino = scene.add_file(0, version(number as u64));
            scene.run(small());
            ino
        });
        (scene, files)
    }

    fn base_of(&self, ino: Ino) -> Option<ChunkId> {
        self.chunks_of(ino)[0].1.base()
    }
}

#[test]
fn later_versions_take_little_and_need_one_base_each() {
    let (scene, [first, second, third]) = Scene::with_versions();
    assert!(scene.stored() < LEN * 103 / 100);
    let base = scene.chunks_of(first)[0].0;
    assert_eq!([scene.base_of(second), scene.base_of(third)], [Some(base); 2]);
    assert!(scene.fs.store().header().has_feature(Feature::Bases));
}

#[test]
fn versions_that_are_optimized_together_share_a_pack_and_need_no_feature() {
    let mut scene = Scene::new();
    for number in 0..3 {
        scene.add_file(0, version(number));
    }
    scene.run(small());
    assert!(scene.stored() < LEN * 103 / 100);
    assert!(!scene.fs.store().header().has_feature(Feature::Bases));
}

#[test]
fn nothing_is_coded_against_another_owners_data() {
    let (mut scene, [_]) = Scene::with_versions();
    let other = scene.add_file(1, version(1));
    scene.run(small());
    assert_eq!(scene.base_of(other), None);
}

#[test]
fn a_file_that_changes_hands_alone_parts_from_its_base_or_its_dependents() {
    for (given, stay_together) in [(&[0][..], false), (&[1], false), (&[0, 1], true)] {
        let (mut scene, files) = Scene::with_versions::<2>();
        for &index in given {
            scene.run(Op::Attributes(files[index], 0o644, 1, Time::default()));
        }
        for _ in 0..2 {
            scene.run(Op::Reclaim(Effort::Quiet));
        }
        assert_layout(&scene.fs, &scene.model);
        assert_eq!(scene.base_of(files[1]).is_some(), stay_together, "{given:?}");
        assert_eq!(scene.stored() < LEN * 103 / 100, stay_together, "{given:?}");
    }
}

#[test]
fn the_base_of_a_deleted_file_serves_until_reclaim_replaces_it() {
    let (mut scene, [first, second, third]) = Scene::with_versions();
    let base = scene.chunks_of(first)[0].0;
    scene.remove(first);
    scene.run(Op::Truncate(second, 10_000));
    scene.run(Op::Truncate(third, 10_000));
    scene.run(Op::Reclaim(Effort::Busy));
    assert!(scene.stored() > LEN);
    scene.run(Op::Reclaim(Effort::Quiet));
    assert!(scene.stored() < 11_000);
    assert_eq!(scene.fs.meta().find_chunk(base).unwrap(), None);
}

#[test]
fn a_base_dies_with_its_last_dependent() {
    let (mut scene, files) = Scene::with_versions::<3>();
    for ino in files {
        assert!(scene.stored() > LEN);
        scene.remove(ino);
        scene.run(Op::Reclaim(Effort::Busy));
    }
    assert_eq!(scene.stored(), 0);
}

#[test]
fn a_stronger_profile_keeps_versions_small() {
    let (mut scene, _) = Scene::with_versions::<3>();
    scene.run(Op::Optimize("tight".parse().unwrap()));
    assert!(scene.stored() < LEN * 103 / 100);
}

#[test]
fn check_and_repair_name_every_file_that_needs_a_damaged_base() {
    let (scene, [first, ..]) = Scene::with_versions::<3>();
    let place = scene.chunks_of(first)[0].1.stored.clone().unwrap().place;
    scene.fs.close().unwrap();
    let disk = scene.disk.after_kill();
    disk.rot(&place.segment.file_name(), |bytes| bytes[place.offset as usize + 500] ^= 1);
    let shared: Arc<dyn Disk> = Arc::new(disk.clone());
    assert_eq!(check_store(&shared, &mut |_| Ok(())).unwrap().damaged_files.len(), 3);
    assert_eq!(repair(&shared, &mut |_| Ok(())).unwrap().damaged_files.len(), 3);
    let fs = open(&disk, options()).unwrap();
    assert_eq!(Picture::take(&fs).unwrap().unreadable.len(), 3);
    assert_clean(&fs, "after the repair");
}

#[test]
fn a_new_version_is_not_entrusted_to_a_base_that_has_rotted() {
    let (mut scene, [first]) = Scene::with_versions();
    let place = scene.chunks_of(first)[0].1.stored.clone().unwrap().place;
    let second = scene.add_file(0, version(1));
    scene.disk.rot(&place.segment.file_name(), |bytes| bytes[place.offset as usize + 500] ^= 1);
    scene.run(small());
    assert_eq!(scene.base_of(second), None);
}

#[test]
fn repair_keeps_a_base_that_only_dependents_need_and_notices_one_that_has_gone() {
    for loses_row in [false, true] {
        let (mut scene, [first, second]) = Scene::with_versions();
        let base = scene.chunks_of(first)[0].0;
        scene.remove(first);
        scene.run(Op::Reclaim(Effort::Busy));
        let spoil = scene.fs.store().transact(|txn| {
            txn.totals_mut().files += 1;
            if loses_row {
                let row = txn.chunk(base)?;
                txn.replace_chunk(base, Some(&row), None)?;
            }
            Ok(())
        });
        spoil.and_then(|()| scene.fs.close()).unwrap();
        let disk = scene.disk.after_kill();
        let report = repair(&(Arc::new(disk.clone()) as Arc<dyn Disk>), &mut |_| Ok(())).unwrap();
        assert_eq!(report.has_losses, loses_row);
        let fs = open(&disk, options()).unwrap();
        assert_eq!(fs.read(second, 0, LEN, &mut Vec::new()).is_err(), loses_row);
        assert_clean(&fs, "after the repair");
    }
}

#[test]
fn no_power_cut_parts_a_chunk_from_its_base() {
    let (mut scene, [first]) = Scene::with_versions();
    scene.add_file(0, version(1));
    let ops = [small(), Op::Remove(name(first), false), Op::Reclaim(Effort::Thorough)];
    let mut history = vec![scene.model.clone()];
    scene.model.apply(&ops[1]).unwrap();
    history.push(scene.model.clone());
    for steps in (0..).step_by(3) {
        let disk = scene.disk.after_kill();
        let fs = open(&disk, options()).unwrap();
        disk.set_fault(Fault::Stop, steps);
        let is_done = ops.iter().all(|op| op.run(&fs).is_ok());
        let disk = disk.after_power_cut(&mut Rng::with_seed(steps));
        verify(&disk, &history).unwrap();
        let fs = open(&disk, options()).unwrap();
        let has_base = fs.meta().chunks(ChunkId(0)).any(|row| row.unwrap().1.is_base);
        assert!(!has_base || fs.store().header().has_feature(Feature::Bases));
        if is_done {
            break;
        }
    }
}

#[test]
fn a_base_that_is_deleted_at_any_point_of_a_rewrite_costs_nothing() {
    for reports_before_deletion in 0.. {
        let (mut scene, [first]) = Scene::with_versions();
        scene.add_file(0, version(1));
        let mut reports = 0;
        let mut watch = |_| {
            if reports == reports_before_deletion {
                Op::Remove(name(first), false).run(&scene.fs)?;
                scene.fs.delete_orphans()?;
            }
            reports += 1;
            Ok(())
        };
        scene.fs.maintenance.optimize_cold(std::time::Duration::ZERO, &mut watch).unwrap();
        if reports <= reports_before_deletion {
            break;
        }
        scene.model.apply(&Op::Remove(name(first), false)).unwrap();
        scene.run(Op::Reclaim(Effort::Quiet));
        assert!(scene.stored() < LEN * 103 / 100);
    }
}

#[test]
fn random_work_on_versions_agrees_with_the_model() {
    let mut bases_seen = 0;
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::new();
        let mut files = Vec::new();
        for step in 0..40 {
            let chosen = rng.choice(files.iter().copied());
            match (rng.u8(..10), chosen) {
                (0..3, _) | (_, None) => {
                    let data = version(step)[rng.usize(..LEN / 2)..][..30_000].to_vec();
                    files.push(scene.add_file(0, data));
                }
                (3, Some(ino)) => {
                    files.retain(|other| *other != ino);
                    scene.remove(ino);
                }
                (4, Some(ino)) => scene.run(Op::Truncate(ino, rng.u64(..30_000))),
                (5, Some(ino)) => {
                    scene.run(Op::Attributes(ino, 0o644, rng.u32(..2), Time::default()))
                }
                (6, Some(ino)) => scene.run(Op::Split(ino)),
                (7, _) => scene.run(Op::Reclaim(Effort::Quiet)),
                _ => scene.run(small()),
            }
            scene.stored();
            bases_seen += scene
                .fs
                .meta()
                .chunks(ChunkId(0))
                .filter(|row| row.as_ref().unwrap().1.is_base)
                .count();
        }
        for _ in 0..3 {
            scene.run(Op::Reclaim(Effort::Quiet));
        }
        assert!(scene.fs.meta().chunks(ChunkId(0)).all(|row| row.unwrap().1.referenced_bytes > 0));
        assert!(!scene.fs.meta().has_any_chore().unwrap());
    }
    assert!(bases_seen > 20, "{bases_seen}");
}

#[test]
fn a_stronger_profile_for_one_version_does_not_store_the_others_whole() {
    let (mut scene, [first, ..]) = Scene::with_versions::<3>();
    scene.run(Op::Policy(first, Some("tight".parse().unwrap())));
    scene.run(Op::Cold);
    scene.run(Op::Reclaim(Effort::Quiet));
    assert_eq!(scene.chunks_of(first)[0].1.policy, "tight");
    assert!(scene.stored() < LEN * 103 / 100);
}

#[test]
fn replacing_the_bases_of_a_deleted_file_does_not_fill_the_disk() {
    const LARGE: usize = 12 << 20;
    let mut scene = Scene::new();
    let mut data = vec![0; LARGE];
    Rng::with_seed(1).fill(&mut data);
    let mut files = Vec::new();
    for number in 0..3 {
        data.iter_mut().skip(number).step_by(20_000).for_each(|byte| *byte ^= 1);
        files.push(scene.add_file(0, data.clone()));
        scene.run(small());
    }
    assert!(scene.base_of(files[2]).is_some());
    scene.disk.set_capacity(Some(scene.disk.usage().unwrap() + (11 << 20)));
    scene.remove(files[0]);
    for _ in 0..2 {
        scene.run(Op::Reclaim(Effort::Quiet));
    }
    scene.add_file(0, data[..1 << 20].iter().rev().copied().collect());
    assert!(scene.stored() < LARGE + (2 << 20));
}
