//! A host that is out of descriptors or out of reach for a while. That must lose nothing, count as no damage,
//! and leave the store writable.

use std::sync::Arc;

use fastrand::Rng;

use super::model::{Model, Picture};
use super::workload::{Op, run_both};
use super::{TestFs, assert_clean, number_from_env, open, options};
use crate::disk::simulated::{Host, Outage, Simulated};
use crate::disk::{Access, Disk};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::maintain::check::check;
use crate::maintain::repair::{check_store, repair};
use crate::store::Options;

const OUTAGES: [Outage; 2] = [Outage::NoDescriptors, Outage::NoAnswer];
/// One failed call finds the code that swallows an error, and an endless outage the code that cleans up after one.
const DURATIONS: [u64; 2] = [1, u64::MAX];
/// About the size of the larger writes.
const SCALE: u64 = 40_000;

/// `None` if the outage made it fail. Nothing else may.
fn unless_unavailable<T>(result: Result<T>, context: &str) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(Error::Unavailable { .. }) => None,
        Err(error) => panic!("{context}: {error:?}"),
    }
}

fn assert_holds(fs: &Fs, model: &Model, context: &str) {
    assert_eq!(model.difference(&Picture::take_whole(fs)), None, "{context}");
}

fn assert_is_writable(fs: &Fs, context: &str) {
    let store = fs.store();
    assert!(store.check_writable().is_ok(), "{context}: {:?}", store.failure());
}

fn set_random_outage(rng: &mut Rng, disk: &Simulated) {
    let latest = rng.choice([2, 10, 60]).unwrap();
    let lasting = rng.choice([1, 3, 20, u64::MAX]).unwrap();
    disk.set_outage(rng.choice(OUTAGES).unwrap(), rng.u64(..latest), lasting);
}

/// An operation that an outage has stopped may be done in part or in whole, and is repeated as a user would.
fn run_despite_outage(op: &Op, fs: &TestFs, disk: &Simulated, model: &mut Model, context: &str) {
    let expected = model.apply(op);
    let mut result = op.run(fs);
    if matches!(result, Err(Error::Unavailable { .. })) {
        disk.end_outage();
        let is_done = model.difference(&Picture::take_whole(fs)).is_none();
        if is_done && !op.acknowledges() {
            return;
        }
        result = op.run(fs);
    }
    assert_eq!(result.as_ref().map_err(Error::errno).copied(), expected, "{context}: {result:?}");
}

/// Gives the number of calls that failed.
fn work_through_outages(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let host = rng.choice([Host::LikeExt4, Host::LikeXfs, Host::LikeExfat]).unwrap();
    let mut disk = Simulated::on(host);
    let mut model = Model::new();
    let mut refused_calls = 0;
    for round in 0..6 {
        let context = format!("seed {seed}, round {round}");
        let options = Options { workers: seed as usize % 2, ..options() };
        set_random_outage(&mut rng, &disk);
        let fs = unless_unavailable(open(&disk, options.clone()), &context).unwrap_or_else(|| {
            disk.end_outage();
            open(&disk, options).unwrap()
        });
        for step in 0..60 {
            let context = format!("{context}, step {step}");
            if rng.bool() {
                set_random_outage(&mut rng, &disk);
            }
            model.follow(&fs);
            let op = Op::random(&mut rng, &model, SCALE);
            if !op.is_slow() {
                run_despite_outage(&op, &fs, &disk, &mut model, &context);
            }
            if let Op::Restore { .. } = op {
                // What it has removed counts as links until it is deleted.
                disk.end_outage();
                fs.delete_orphans().unwrap();
                model.follow(&fs);
            }
            assert_is_writable(&fs, &context);
        }
        run_despite_outage(&Op::Commit, &fs, &disk, &mut model, &context);
        disk.end_outage();
        assert_holds(&fs, &model, &context);
        assert_clean(&fs, &context);
        if rng.bool() {
            set_random_outage(&mut rng, &disk);
            unless_unavailable(fs.store().close(), &context);
        }
        refused_calls += disk.refused_calls();
        disk = disk.after_power_cut(&mut rng);
    }
    assert_holds(&open(&disk, options()).unwrap(), &model, &format!("seed {seed}"));
    refused_calls
}

#[test]
fn outages_during_random_work_lose_nothing_and_leave_the_store_writable() {
    let seeds = number_from_env("CRIMPFS_OUTAGE_SEEDS", 60);
    let refused_calls: u64 = (0..seeds).map(work_through_outages).sum();
    assert!(refused_calls > 10 * seeds, "only {refused_calls} calls failed");
}

/// As after a crash: its last commits are only in the segments.
fn used_store() -> (Simulated, Model) {
    let mut rng = Rng::with_seed(7);
    let disk = Simulated::default();
    let mut model = Model::new();
    let fs = open(&disk, options()).unwrap();
    run_both(&mut rng, &fs, &mut model, 120, SCALE);
    Op::Apply.run(&fs).unwrap();
    run_both(&mut rng, &fs, &mut model, 10, SCALE);
    Op::Commit.run(&fs).unwrap();
    (disk.after_kill(), model)
}

/// Runs `trial` on copies of a disk, with each kind of outage beginning at each call that it makes.
fn with_outage_at_every_call(original: &Simulated, trial: impl Fn(&Simulated, &str)) {
    for outage in OUTAGES {
        for lasting in DURATIONS {
            for after in 0.. {
                let disk = original.after_kill();
                disk.set_outage(outage, after, lasting);
                trial(&disk, &format!("{outage:?} for {lasting} calls after {after}"));
                if disk.refused_calls() == 0 {
                    assert!(after > 0, "{outage:?} hits no call");
                    break;
                }
            }
        }
    }
}

/// Rebuilding, rewriting a header and repairing each begin by making a file.
fn assert_nothing_was_repaired(original: &Simulated, disk: &Simulated, context: &str) {
    for name in &disk.created_names()[original.created_names().len()..] {
        assert!(name.starts_with("segment-"), "{context}: it made {name}");
    }
}

fn assert_is_sound_and_takes_changes(disk: &Simulated, model: &Model, context: &str) {
    disk.end_outage();
    let fs = open(disk, options()).unwrap_or_else(|error| panic!("{context}: {error}"));
    assert_holds(&fs, model, context);
    assert_clean(&fs, context);
    for op in [super::faults::create(0), Op::Commit] {
        op.run(&fs).unwrap_or_else(|error| panic!("{context}: {error}"));
    }
}

#[test]
fn an_outage_while_a_store_is_made_lets_it_be_made_later() {
    with_outage_at_every_call(&Simulated::default(), |disk, context| {
        unless_unavailable(open(disk, options()), context);
        assert_is_sound_and_takes_changes(disk, &Model::new(), context);
    });
}

#[test]
fn an_outage_while_opening_or_checking_is_no_damage() {
    let (original, model) = used_store();
    for access in [Access::ReadWrite, Access::ReadOnly] {
        with_outage_at_every_call(&original, |disk, context| {
            let opened = open(disk, Options { access, ..options() });
            if let Some(fs) = unless_unavailable(opened, context) {
                if let Some(report) =
                    unless_unavailable(check(fs.store(), &mut |_| Ok(())), context)
                {
                    assert!(report.is_clean(), "{context}: {report:?}");
                }
                disk.end_outage();
                assert!(fs.store().failure().is_none(), "{context}");
                assert_clean(&fs, context);
            }
            assert_nothing_was_repaired(&original, disk, context);
            assert_is_sound_and_takes_changes(disk, &model, context);
        });
    }
}

#[test]
fn an_outage_gives_repair_nothing_to_do_in_a_sound_store() {
    let (original, _) = used_store();
    with_outage_at_every_call(&original, |disk, context| {
        let shared: Arc<dyn Disk> = Arc::new(disk.clone());
        if let Some(report) = unless_unavailable(repair(&shared, &mut |_| Ok(())), context) {
            assert!(report.is_clean() && report.repairs.is_empty(), "{context}: {report:?}");
        }
        assert_eq!(disk.operations(), original.operations(), "{context}: it wrote");
    });
}

#[test]
fn a_repair_that_an_outage_stops_can_be_repeated_and_loses_nothing() {
    let (original, model) = used_store();
    original.rot("header", |bytes| bytes[20] ^= 1);
    original.rot("meta.db", |bytes| bytes[5000..].fill(0));
    with_outage_at_every_call(&original, |disk, context| {
        let shared: Arc<dyn Disk> = Arc::new(disk.clone());
        let first = unless_unavailable(repair(&shared, &mut |_| Ok(())), context);
        disk.end_outage();
        let report = first.unwrap_or_else(|| repair(&shared, &mut |_| Ok(())).unwrap());
        assert!(!report.has_losses, "{context}: {report:?}");
        for replaced in ["-header", "-meta.db"] {
            let is_kept = disk.list().unwrap().iter().any(|name| name.ends_with(replaced));
            assert!(is_kept, "{context}: nothing is kept as *{replaced}");
        }
        assert!(check_store(&shared, &mut |_| Ok(())).unwrap().is_clean(), "{context}");
        assert_is_sound_and_takes_changes(disk, &model, context);
    });
}
