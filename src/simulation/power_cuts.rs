//! Cuts the power, or kills the process, at random points of random work and of recovery itself.

use fastrand::Rng;

use super::faults::create;
use super::model::{Model, Picture};
use super::workload::Op;
use super::{number_from_env, open, options};
use crate::disk::Access;
use crate::disk::simulated::{Fault, Simulated};
use crate::maintain::check::check;
use crate::store::Options;

const CUTS_PER_STORE: u64 = 10;

/// Works until the disk fails. Gives each tree that existed since the last acknowledged commit.
pub fn work_until_failure(rng: &mut Rng, disk: &Simulated, mut history: Vec<Model>) -> Vec<Model> {
    let Ok(fs) = open(disk, options()) else {
        assert!(disk.has_failed());
        return history;
    };
    // Opening has made whatever it found durable.
    let picture = Picture::take_whole(&fs);
    history.retain(|model| model.difference(&picture).is_none());
    let mut model = history.pop().expect("a tree that never existed");
    model.follow(&fs);
    history = vec![model.clone()];
    while !disk.has_failed() {
        let op = Op::random(rng, &model, 40_000);
        // Slow codecs would take most of the time, and they write nothing that fast ones do not.
        if op.is_slow() && rng.u8(..64) > 0 {
            continue;
        }
        let (result, expected) = (op.run(&fs), model.apply(&op));
        if result.is_ok() && op.acknowledges() {
            history.clear();
        }
        assert!(
            disk.has_failed()
                || result.as_ref().map_err(|error| error.errno()).copied() == expected,
            "{result:?}"
        );
        if !disk.has_failed() {
            model.follow(&fs);
        }
        history.push(model.clone());
    }
    history
}

/// Looks without writing, so that the next round still has the recovery to do.
pub fn verify(disk: &Simulated, history: &[Model]) -> Result<(), String> {
    let trial = disk.after_kill();
    let fs = open(&trial, options()).map_err(|error| format!("it does not open: {error}"))?;
    let picture = Picture::take(&fs).map_err(|error| format!("it cannot be read: {error}"))?;
    let differences: Option<Vec<_>> =
        history.iter().map(|model| model.difference(&picture)).collect();
    if differences.is_some() || !picture.all_unreadable().is_empty() {
        return Err(format!(
            "the tree is none that existed: {differences:?}, unreadable {:?}",
            picture.unreadable
        ));
    }
    let mut report = check(fs.store(), &mut |_| Ok(())).map_err(|error| error.to_string())?;
    // A crash while the database is being replaced leaves none, by design.
    report.problems.retain(|problem| !problem.starts_with("meta.db is missing"));
    if !report.is_clean() {
        return Err(format!("check finds {report:?}"));
    }
    match open(disk, Options { access: Access::ReadOnly, ..options() })
        .and_then(|fs| Picture::take(&fs))
    {
        Ok(same)
            if same.nodes.keys().eq(picture.nodes.keys()) && same.all_unreadable().is_empty() =>
        {
            Ok(())
        }
        // Only a store whose creation was cut short has nothing to show.
        Err(_) if picture.nodes.len() == 1 => Ok(()),
        other => Err(format!("read-only it shows another tree: {:?}", other.err())),
    }
}

fn survive_cuts(seed: u64, ignored_sync: Option<&'static str>) -> Result<(), String> {
    let (mut rng, mut disk, mut history) =
        (Rng::with_seed(seed), Simulated::default(), vec![Model::new()]);
    disk.ignore_sync(ignored_sync);
    let mut cuts = 0;
    while cuts < CUTS_PER_STORE {
        // An early fault falls into creation or recovery.
        let latest = if rng.u8(..4) == 0 { 12 } else { 400 };
        disk.set_fault(Fault::Stop, rng.u64(..latest));
        history = work_until_failure(&mut rng, &disk, history);
        let is_cut = rng.u8(..5) > 0;
        disk = if is_cut { disk.after_power_cut(&mut rng) } else { disk.after_kill() };
        cuts += u64::from(is_cut);
        verify(&disk, &history).map_err(|problem| format!("seed {seed}, cut {cuts}: {problem}"))?;
    }
    Ok(())
}

#[test]
fn every_power_cut_leaves_a_tree_that_existed_and_all_that_was_acknowledged() {
    let (first, cuts) =
        (number_from_env("CRIMPFS_CUT_SEED", 0), number_from_env("CRIMPFS_CUTS", 2000));
    for seed in first..first + cuts.div_ceil(CUTS_PER_STORE) {
        survive_cuts(seed, None).unwrap();
    }
}

#[test]
fn a_power_cut_after_a_kill_during_an_apply_leaves_the_copy_whole() {
    let mut rng = Rng::with_seed(1);
    for changes_before_kill in 0.. {
        let (disk, mut model) = (Simulated::default(), Model::new());
        let fs = open(&disk, options()).unwrap();
        create(0).run(&fs).unwrap();
        model.apply(&create(0)).unwrap();
        fs.commit().unwrap();
        disk.set_fault(Fault::Stop, changes_before_kill);
        if fs.store().apply().is_ok() && !disk.has_failed() {
            assert!(changes_before_kill > 0);
            break;
        }
        let restarted = disk.after_kill();
        let fs = open(&restarted, options()).unwrap();
        fs.store().apply().unwrap();
        for _ in 0..8 {
            verify(&restarted.after_power_cut(&mut rng), std::slice::from_ref(&model)).unwrap();
        }
    }
}

#[test]
fn the_power_cut_test_fails_when_a_sync_is_removed() {
    for ignored in ["segment", "meta.db", "meta.copy", "/"] {
        assert!(
            (0..100).any(|seed| survive_cuts(seed, Some(ignored)).is_err()),
            "nothing needs the syncs of {ignored}"
        );
    }
}
