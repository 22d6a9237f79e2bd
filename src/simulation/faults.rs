//! Failing disks, panics, and bounds on memory.

use fastrand::Rng;
use rustix::io::Errno;

use super::model::{Model, Picture};
use super::power_cuts::{verify, work_until_failure};
use super::workload::{Op, run_both};
use super::{assert_clean, open, options};
use crate::disk::simulated::{Fault, Simulated};
use crate::fs::NewNode;
use crate::meta::{Ino, Kind, Table};
use crate::segments::Urgency;
use crate::store::Options;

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
        assert!(
            fs.store().failure().unwrap().to_string().contains("Input/output error")
                && fs.close().is_err()
        );
        assert_eq!(disk.operations(), operations);
        assert_eq!(model.difference(&Picture::take_whole(&fs)), None);
    }
}

#[test]
fn a_panic_in_a_change_undoes_it() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let change = || {
        fs.store().transact::<()>(|txn| {
            panic!("after {:?}", txn.add_inode(&NewNode::new(Kind::File, 0, 0, 0).inode(Ino::ROOT)))
        })
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(change)).is_err());
    assert_eq!(fs.meta().find_inode(Ino(2)).unwrap(), None);
    create(0).run(&fs).unwrap();
    assert_clean(&fs, "after the panic");
}

pub fn create(number: u64) -> Op {
    Op::Create((Ino::ROOT, number.to_string().into()), NewNode::new(Kind::File, 0o644, 0, 0))
}

#[test]
fn a_panic_in_a_worker_turns_the_store_read_only_and_loses_nothing_that_was_acknowledged() {
    let (mut rng, disk, mut model) = (Rng::with_seed(1), Simulated::default(), Model::new());
    let fs = open(&disk, Options { workers: 2, ..options() }).unwrap();
    let (ino, mut data) = (Ino(model.next), vec![0; 300_000]);
    rng.fill(&mut data);
    for op in [create(0), Op::Write(ino, 0, b"acknowledged".to_vec()), Op::Commit] {
        op.run(&fs).unwrap();
        model.apply(&op).unwrap();
    }
    // With the room taken beforehand, the next to touch the disk is a worker.
    fs.store().segments().promise(1 << 20, Urgency::LeaveHeadroom).unwrap();
    fs.store().segments().release_promise(1 << 20);
    disk.set_fault(Fault::Panic, 0);
    fs.write(ino, 0, &data).unwrap();
    assert_eq!(fs.commit().unwrap_err().errno(), Errno::IO);
    assert_eq!(fs.store().failure().unwrap().to_string(), "a worker panicked");
    assert_eq!(fs.write(ino, 0, b"more").unwrap_err().errno(), Errno::ROFS);
    let mut read = Vec::new();
    fs.read(ino, 0, usize::MAX, &mut read).unwrap();
    assert!(read == data, "what was accepted can no longer be read out");
    verify(&disk.after_power_cut(&mut rng), &[model]).unwrap();
}

#[test]
fn large_rows_do_not_pile_up_in_memory() {
    let fs = open(&Simulated::default(), options()).unwrap();
    let value = vec![b'v'; 60_000];
    for number in 0..800 {
        create(number).run(&fs).unwrap();
        Op::Xattr(Ino(2 + number), b"user.large".into(), Some(value.clone())).run(&fs).unwrap();
    }
    let applied =
        fs.store().tables().scan(&Table::Xattrs.key(), &Table::Xattrs.key().limit(), 800).unwrap();
    assert!(
        (1..10).contains(&applied.rows.len()),
        "a scan read {} of them at once",
        applied.rows.len()
    );
    assert!(fs.meta().backlog() < 25 << 20);
}
