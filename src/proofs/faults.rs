//! Failing and full disks.

use fastrand::Rng;
use rustix::io::Errno;

use super::model::{Model, Picture};
use super::power_cuts::{verify, work_until_failure};
use super::workload::{Op, run_both};
use super::{assert_clean, open, options};
use crate::error::Error;
use crate::fs::{Fs, NewNode};
use crate::meta::{Ino, Kind};
use crate::store::Disk;
use crate::store::simulated::{Fault, Simulated};

#[test]
fn one_failed_write_or_sync_loses_nothing_that_was_acknowledged() {
    for seed in 0..150 {
        let (mut rng, disk) = (Rng::with_seed(seed), Simulated::default());
        disk.set_fault(Fault::Once, rng.u64(..500));
        let history = work_until_failure(&mut rng, &disk, vec![Model::new()]);
        verify(&disk.after_power_cut(&mut rng), &history)
            .unwrap_or_else(|problem| panic!("seed {seed}: {problem}"));
    }
}

/// Fails one write or sync, opens the store again beside the same cache, works on, and cuts the power.
fn survive_remount_after_failure(seed: u64, disk: Simulated) -> Result<(), String> {
    let mut rng = Rng::with_seed(seed);
    disk.set_fault(Fault::Once, rng.u64(..300));
    let history = work_until_failure(&mut rng, &disk, vec![Model::new()]);
    let disk = disk.after_kill();
    disk.set_fault(Fault::Stop, rng.u64(..100));
    let history = work_until_failure(&mut rng, &disk, history);
    verify(&disk.after_power_cut(&mut rng), &history)
}

#[test]
fn a_remount_after_a_failed_sync_builds_only_on_what_reached_the_disk() {
    for seed in 0..400 {
        survive_remount_after_failure(seed, Simulated::default())
            .unwrap_or_else(|problem| panic!("seed {seed}: {problem}"));
    }
}

#[test]
fn the_remount_test_fails_when_recovery_reads_the_cache() {
    assert!((0..400).any(|seed| {
        let disk = Simulated::default();
        disk.keep_cache();
        survive_remount_after_failure(seed, disk).is_err()
    }));
}

#[test]
fn a_failed_commit_is_never_retried_and_turns_the_store_read_only() {
    for failing in 0.. {
        let (disk, mut model) = (Simulated::default(), Model::new());
        let fs = open(&disk, options()).unwrap();
        run_both(&mut Rng::with_seed(3), &fs, &mut model, 30, 40_000);
        let ino = Ino(model.next);
        for op in [create(0), Op::Write(ino, 0, b"the last words".to_vec())] {
            op.run(&fs).unwrap();
            model.apply(&op).unwrap();
        }
        disk.set_fault(Fault::Once, failing);
        if fs.commit().is_ok() {
            assert!(failing >= 3 && !disk.has_failed());
            return;
        }
        let operations = disk.operations();
        assert_eq!(fs.commit().unwrap_err().errno(), Errno::IO);
        assert_eq!(fs.write(ino, 0, b"more").unwrap_err().errno(), Errno::ROFS);
        assert!(fs.failure().unwrap().contains("Input/output error") && fs.close().is_err());
        assert_eq!(disk.operations(), operations);
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
    }
}

#[test]
fn a_panic_in_a_change_undoes_it() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let change = || {
        fs.record::<()>(|txn| {
            panic!("after {:?}", txn.add_inode(&NewNode::new(Kind::File, 0, 0, 0).inode(Ino::ROOT)))
        })
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(change)).is_err());
    assert_eq!(fs.meta().find_inode(Ino(2)).unwrap(), None);
    create(0).run(&fs).unwrap();
    assert_clean(&fs, "after the panic");
}

fn create(number: u64) -> Op {
    Op::Create((Ino::ROOT, number.to_string().into()), NewNode::new(Kind::File, 0o644, 0, 0))
}

/// Writes files of noise until one is refused; gives the bytes that were accepted.
fn fill(rng: &mut Rng, fs: &Fs, model: &mut Model, most: usize) -> usize {
    let mut accepted = 0;
    loop {
        let mut data = vec![0; rng.usize(1..most)];
        rng.fill(&mut data);
        let len = data.len();
        for op in [create(model.next), Op::Write(Ino(model.next), 0, data)] {
            match op.run(fs) {
                Err(Error::NoSpace) => return accepted,
                result => result.unwrap(),
            }
            model.apply(&op).unwrap();
        }
        accepted += len;
    }
}

#[test]
fn a_full_disk_refuses_writes_keeps_what_it_accepted_and_recovers_by_deleting() {
    for seed in 0..8 {
        let (mut rng, mut disk, mut model) =
            (Rng::with_seed(seed), Simulated::default(), Model::new());
        let (most, options) = (
            if seed % 2 == 0 { 400_000 } else { 40_000 },
            crate::fs::Options {
                segment_size: if seed < 4 { 1 << 20 } else { 32 << 20 },
                ..options()
            },
        );
        disk.set_capacity(Some(5 << 20));
        let fs = open(&disk, options.clone()).unwrap();
        assert!(fill(&mut rng, &fs, &mut model, most) > 3 << 20, "seed {seed}");
        // Someone else takes every block that is left.
        disk.set_capacity(Some(disk.usage().unwrap()));
        fill(&mut rng, &fs, &mut model, 100);
        fs.close().unwrap();
        disk = disk.after_power_cut(&mut rng);
        disk.set_capacity(Some(disk.usage().unwrap()));
        let fs = open(&disk, options).unwrap();
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None, "seed {seed}");
        let names: Vec<_> = model.nodes[&Ino::ROOT]
            .entries
            .iter()
            .filter(|(_, ino)| ino.0 > 4)
            .map(|(name, _)| name.clone())
            .collect();
        for op in names.into_iter().map(|name| Op::Remove((Ino::ROOT, name), false)) {
            op.run(&fs).unwrap();
            model.apply(&op).unwrap();
        }
        assert!(fill(&mut rng, &fs, &mut model, most) > 2 << 20, "seed {seed}");
        fs.commit().unwrap();
        disk = disk.after_power_cut(&mut rng);
        disk.set_capacity(None);
        verify(&disk, &[model]).unwrap();
    }
}
