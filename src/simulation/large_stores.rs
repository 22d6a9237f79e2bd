//! Rot and power cuts on a store that has grown and shrunk, and whose database outgrows SQLite's cache.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::{number_from_env, open, options};
use crate::disk::simulated::{Fault, Simulated};
use crate::disk::{Access, Disk};
use crate::error::Result;
use crate::fs::{Fs, NewNode};
use crate::maintain::check::check;
use crate::maintain::repair::repair;
use crate::meta::{Ino, Kind};
use crate::store::Options;

/// The entries of the root, by number. Each is a link whose name and target follow from its number.
type Tree = BTreeSet<u32>;

#[derive(Clone, Copy)]
enum Step {
    Add(u32),
    Remove(u32),
}

fn name(number: u32) -> Vec<u8> {
    format!("{number:07}{}", "-long".repeat(40)).into()
}

fn target(number: u32) -> Vec<u8> {
    format!("{number}/").repeat(1 + number as usize % 60).into()
}

impl Step {
    fn run(self, fs: &Fs) -> Result<()> {
        match self {
            Self::Add(number) => {
                let link =
                    NewNode { target: target(number), ..NewNode::new(Kind::Symlink, 0o777, 0, 0) };
                fs.create(Ino::ROOT, Some(&name(number)), &link).map(drop)
            }
            Self::Remove(number) => fs.unlink(Ino::ROOT, &name(number)),
        }
    }

    fn apply(self, tree: &mut Tree) {
        match self {
            Self::Add(number) => tree.insert(number),
            Self::Remove(number) => tree.remove(&number),
        };
    }
}

/// A batch of new entries, or the deletion of the newest or of scattered ones.
fn phase(rng: &mut Rng, tree: &Tree) -> Vec<Step> {
    let (count, next) = (rng.u32(200..1500), tree.last().map_or(0, |last| last + 1));
    match rng.u8(..4) {
        0 | 1 => (next..next + count).map(Step::Add).collect(),
        2 => tree.iter().rev().take(count as usize).copied().map(Step::Remove).collect(),
        _ => tree.iter().step_by(rng.usize(8..30)).copied().map(Step::Remove).collect(),
    }
}

fn run_all(fs: &Fs, tree: &mut Tree, steps: impl IntoIterator<Item = Step>) {
    for step in steps {
        step.run(fs).unwrap();
        step.apply(tree);
    }
    fs.store().apply().unwrap();
}

/// Its copy is a dump and then the changes of each phase.
fn store_with_a_history(rng: &mut Rng) -> (Simulated, Tree) {
    let (disk, mut tree) = (Simulated::default(), Tree::new());
    let fs = open(&disk, options()).unwrap();
    run_all(&fs, &mut tree, (0..24_000).map(Step::Add));
    fs.store().compact_metadata().unwrap();
    for _ in 0..10 {
        let steps = phase(rng, &tree);
        run_all(&fs, &mut tree, steps);
    }
    fs.close().unwrap();
    (disk.after_power_cut(rng), tree)
}

fn tree_of(fs: &Fs) -> Tree {
    let meta = fs.meta();
    let number_of = |entry: Result<crate::meta::Entry>| {
        let entry = entry.unwrap();
        let number = str::from_utf8(&entry.name[..7]).unwrap().parse().unwrap();
        assert_eq!(
            (entry.name, meta.inode(entry.ino).unwrap().target),
            (name(number), target(number))
        );
        number
    };
    meta.entries(Ino::ROOT, u64::MAX).map(number_of).collect()
}

/// A database that is missing is rebuilt on the way, and reported; nothing else may be.
fn assert_consistent(fs: &Fs, context: &str) {
    let mut report = check(fs.store(), &mut |_| Ok(())).unwrap();
    report.problems.retain(|problem| !problem.starts_with("meta.db is missing"));
    assert!(report.is_clean(), "{context}: {report:?}");
}

fn flip_a_bit(rng: &mut Rng, disk: &Simulated, name: &str) {
    disk.rot(name, |bytes| *rng.choice(bytes.iter_mut()).unwrap() ^= 1);
}

#[test]
fn rot_in_either_metadata_file_of_a_large_store_costs_nothing() {
    for seed in 0..number_from_env("CRIMPFS_LARGE_SEEDS", 2) {
        let mut rng = Rng::with_seed(seed);
        let (sound, tree) = store_with_a_history(&mut rng);
        for name in ["meta.db", "meta.copy"] {
            let disk = sound.after_kill();
            flip_a_bit(&mut rng, &disk, name);
            let fs = open(&disk, Options { access: Access::ReadOnly, ..options() }).unwrap();
            assert!(
                !fs.store().tables().verify().unwrap().is_empty(),
                "seed {seed}: {name} went unnoticed"
            );
            assert!(tree_of(&fs) == tree, "seed {seed}, {name}");
            let report = repair(&(Arc::new(disk.clone()) as _), &mut |_| Ok(())).unwrap();
            assert!(!report.has_losses, "seed {seed}, {name}: {report:?}");
            assert!(tree_of(&open(&disk, options()).unwrap()) == tree, "seed {seed}, {name}");
        }
    }
}

/// Gives the steps since the last acknowledged commit; `tree` is as of that commit.
fn work_until_failure(rng: &mut Rng, disk: &Simulated, tree: &mut Tree) -> Vec<Step> {
    let Ok(fs) = open(disk, options()) else {
        assert!(disk.has_failed(), "it does not open");
        return Vec::new();
    };
    loop {
        let steps = phase(rng, tree);
        let result =
            steps.iter().try_for_each(|step| step.run(&fs)).and_then(|()| match rng.u8(..8) {
                0 => fs.store().compact_metadata(),
                1 | 2 => fs.commit(),
                _ => fs.store().apply(),
            });
        if let Err(error) = result {
            assert!(disk.has_failed(), "{error}");
            return steps;
        }
        steps.iter().for_each(|step| step.apply(tree));
    }
}

#[test]
fn power_cuts_of_a_large_store_and_of_its_rebuilding_leave_a_tree_that_existed() {
    for seed in 0..number_from_env("CRIMPFS_LARGE_SEEDS", 2) {
        let mut rng = Rng::with_seed(seed);
        let (mut disk, mut tree) = store_with_a_history(&mut rng);
        for cut in 0..4 {
            if cut % 2 == 0 {
                disk.remove("meta.db").unwrap();
                disk.sync().unwrap();
            }
            disk.set_fault(Fault::Stop, rng.u64(..6000));
            let unacknowledged = work_until_failure(&mut rng, &disk, &mut tree);
            disk = disk.after_power_cut(&mut rng);
            let fs = open(&disk, options()).unwrap();
            let found = tree_of(&fs);
            // Each step of a phase changes the size the same way, so the size says how many were kept.
            let kept = found.len().abs_diff(tree.len());
            unacknowledged.iter().take(kept).for_each(|step| step.apply(&mut tree));
            assert!(found == tree, "seed {seed}, cut {cut}: the tree is none that existed");
            assert_consistent(&fs, &format!("seed {seed}, cut {cut}"));
        }
    }
}
