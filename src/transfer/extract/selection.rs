//! The parts of a store that are to be extracted, and the listing of a directory within them.

use std::collections::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::fs::{Caller, Fs};
use crate::maintain::walk::packing_order;
use crate::maintain::walk::{Step, walk};
use crate::meta::{Entry, Ino, Kind};
use crate::transfer::names;

/// The entries that are sorted together, as `optimize` does, so that a chunk is decoded about once.
const BATCH: usize = 4096;

pub struct Selection {
    pub root: Ino,
    /// What is wanted with all that lies below it.
    whole: HashSet<Ino>,
    /// For each directory on the way to those, the entries that lead on.
    ways: HashMap<Ino, Vec<Entry>>,
}

impl Selection {
    pub fn new(root: Ino, everything: bool) -> Self {
        Self { root, whole: everything.then_some(root).into_iter().collect(), ways: HashMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.whole.is_empty()
    }

    pub fn add(&mut self, fs: &Fs, path: &[u8]) -> Result<()> {
        let (mut ino, mut steps) = (self.root, Vec::new());
        for name in names(path).filter(|name| *name != b".") {
            let entry = fs.meta().entry(ino, name)?;
            let entry = entry.ok_or_else(|| Error::Refused("the store has no such path".into()))?;
            steps.push((std::mem::replace(&mut ino, entry.ino), entry));
        }
        for (directory, entry) in steps {
            let way = self.ways.entry(directory).or_default();
            if !way.contains(&entry) {
                way.push(entry);
            }
        }
        self.whole.insert(ino);
        Ok(())
    }

    /// For a progress bar. What cannot be listed counts as nothing.
    pub fn bytes(&self, fs: &Fs) -> u64 {
        let mut total = 0u64;
        for root in &self.whole {
            let mut entered = HashSet::new();
            let _ = walk(fs.store(), &Caller::default(), *root, |visit| {
                // Damage could make a loop.
                if visit.step == Step::Enter && !entered.insert(visit.ino) {
                    return Err(Error::Interrupted);
                }
                if visit.step == Step::Leaf && visit.inode.kind == Kind::File {
                    total = total.saturating_add(visit.inode.size);
                }
                Ok(())
            });
        }
        total
    }

    pub fn listing(&self, directory: Ino, above: Option<&Listing>) -> Listing {
        let is_whole = above.is_some_and(|above| above.is_whole) || self.whole.contains(&directory);
        let way = self.ways.get(&directory).filter(|_| !is_whole);
        let (batch, before) = (way.cloned().unwrap_or_default(), is_whole.then_some(u64::MAX));
        Listing { directory, is_whole, batch, before, seen: 0 }
    }
}

pub struct Listing {
    directory: Ino,
    is_whole: bool,
    /// The next to visit comes last.
    batch: Vec<Entry>,
    /// Where the next batch begins.
    before: Option<u64>,
    seen: u64,
}

impl Listing {
    /// The entries before any damage are still given.
    pub fn next(&mut self, fs: &Fs) -> Option<Entry> {
        if let Some(before) = self.before.filter(|_| self.batch.is_empty()) {
            let meta = fs.meta();
            self.batch
                .extend(meta.entries(self.directory, before).map_while(Result::ok).take(BATCH));
            self.before = self.batch.get(BATCH - 1).map(|last| last.serial);
            self.seen += self.batch.len() as u64;
            self.batch.sort_unstable_by(|a, b| {
                packing_order(&b.name, b.kind).cmp(&packing_order(&a.name, a.kind))
            });
        }
        self.batch.pop()
    }

    /// At the end: how many of the directory's `entries` could not be listed.
    pub fn missing(&self, entries: u64) -> u64 {
        if self.is_whole { entries.saturating_sub(self.seen) } else { 0 }
    }
}
