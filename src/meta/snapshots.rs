//! The list of snapshots, and the inode numbers by which their trees are read.
//!
//! A snapshot is one row. What it holds is the live tree, except where `txn/saving.rs` has put something aside before
//! changing it. Each saved row has a *tag*: the newest snapshot that needed it then. A snapshot reads the first saved
//! row whose tag is its own id or a later one, and otherwise the live row. A tag outlives its snapshot, so deleting one
//! moves no row.

mod extents;
mod reading;
pub(super) mod saved;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustix::io::Errno;

pub(super) use self::extents::RecentRegions;
use super::overlay::decode;
use super::{Ino, Key, Meta, Table, Time};
use crate::error::Result;

/// The inode numbers of snapshots have this bit, then a slot, and then the number in the live tree.
const IN_SNAPSHOT: u64 = 1 << 62;
const NUMBER_BITS: u32 = 40;
const SLOTS: u64 = IN_SNAPSHOT >> NUMBER_BITS;
/// No snapshot has this slot. It is for the directory that lists them.
const SLOT_OF_LIST: u64 = 0;

/// Later snapshots have higher ids, and none is given out twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

impl SnapshotId {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    fn slot(self) -> u64 {
        self.0 % SLOTS
    }

    pub fn tree(self) -> Tree {
        Tree(IN_SNAPSHOT | self.slot() << NUMBER_BITS)
    }
}

/// The live tree, or that of one snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tree(u64);

impl Tree {
    pub const LIVE: Self = Self(0);

    pub fn root(self) -> Ino {
        self.ino(Ino::ROOT)
    }

    /// The number that an inode of any tree has in this one.
    pub fn ino(self, ino: Ino) -> Ino {
        Ino(self.0 | ino.in_live_tree().0)
    }
}

impl Ino {
    /// The directory that has the root of each snapshot.
    pub const SNAPSHOTS: Self = Self::beside_snapshots(0);
    /// No snapshot can be taken of a tree that has given out this number.
    pub const BEYOND_SNAPSHOTS: Self = Self(1 << NUMBER_BITS);

    /// A number that no file has. Except for the first, each reads as an empty directory that nobody can change.
    pub const fn beside_snapshots(index: u64) -> Self {
        Self(IN_SNAPSHOT | SLOT_OF_LIST << NUMBER_BITS | index)
    }

    pub fn is_live(self) -> bool {
        self.0 < IN_SNAPSHOT
    }

    pub fn require_live(self) -> Result<()> {
        if self.is_live() { Ok(()) } else { Err(Errno::ROFS.into()) }
    }

    pub fn in_live_tree(self) -> Self {
        if self.is_live() { self } else { Self(self.0 % Self::BEYOND_SNAPSHOTS.0) }
    }

    pub fn tree(self) -> Tree {
        Tree(self.0 - self.in_live_tree().0)
    }

    fn slot(self) -> u64 {
        (self.0 - IN_SNAPSHOT) >> NUMBER_BITS
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub time: Time,
    /// Inodes from this number on are younger.
    pub next_ino: u64,
    /// It was named for its time, and may be thinned out.
    pub is_automatic: bool,
    /// Nobody reads it any more, and what was saved for it has yet to be pruned.
    pub is_deleted: bool,
}

impl Snapshot {
    pub fn is_newer_than(&self, ino: Ino) -> bool {
        ino.0 < self.next_ino
    }
}

/// The rows of the snapshots table, which every change consults.
#[derive(Debug, Clone, Default)]
pub struct Snapshots {
    /// Zero in a store that has never had a snapshot.
    pub(super) last_id: u64,
    pub(super) surviving: BTreeMap<SnapshotId, Snapshot>,
    pub(super) deleted: BTreeSet<SnapshotId>,
}

pub(super) fn snapshot_key(id: SnapshotId) -> Key {
    Table::Snapshots.key().number(id.0)
}

pub(super) fn last_id_key() -> Key {
    Table::Snapshots.key().number(0)
}

impl Snapshots {
    pub(super) fn load(meta: &Meta) -> Result<Self> {
        let last_id = meta.get(&last_id_key())?.unwrap_or(0);
        let mut snapshots = Self { last_id, ..Self::default() };
        for row in meta.scan(&Table::Snapshots.key(), last_id_key().successor()) {
            let (key, value) = row?;
            let [id] = key.numbers()?;
            snapshots.insert(Snapshot { id: SnapshotId(id), ..decode(&key, &value)? });
        }
        Ok(snapshots)
    }

    pub(super) fn insert(&mut self, snapshot: Snapshot) {
        self.last_id = self.last_id.max(snapshot.id.0);
        if snapshot.is_deleted {
            self.surviving.remove(&snapshot.id);
            self.deleted.insert(snapshot.id);
        } else {
            self.surviving.insert(snapshot.id, snapshot);
        }
    }

    pub fn has_ever_had_any(&self) -> bool {
        self.last_id > 0
    }

    /// Above every id and tag.
    pub fn end(&self) -> SnapshotId {
        SnapshotId(self.last_id).next()
    }

    /// The id for the next snapshot.
    pub fn free_id(&self) -> SnapshotId {
        let mut id = self.end();
        while id.slot() == SLOT_OF_LIST || self.in_slot(id.slot()).is_some() {
            id = id.next();
        }
        id
    }

    /// Oldest first, without the deleted ones.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Snapshot> + ExactSizeIterator {
        self.surviving.values()
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.surviving.get(&id)
    }

    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.all().find(|snapshot| snapshot.name == name)
    }

    fn in_slot(&self, slot: u64) -> Option<&Snapshot> {
        (slot..=self.last_id).step_by(SLOTS as usize).find_map(|id| self.get(SnapshotId(id)))
    }

    pub fn has_tree(&self, tree: Tree) -> bool {
        self.in_slot(tree.root().slot()).is_some()
    }

    /// Whether a change to this inode may have to save something.
    pub fn may_hold(&self, ino: Ino) -> bool {
        self.all().next_back().is_some_and(|newest| newest.is_newer_than(ino))
    }

    /// The newest snapshot that can read an inode's rows with this tag.
    pub fn last_reader(&self, ino: Ino, tag: SnapshotId) -> Option<SnapshotId> {
        let (id, snapshot) = self.surviving.range(..=tag).next_back()?;
        snapshot.is_newer_than(ino).then_some(*id)
    }

    /// Those that wait to be pruned.
    pub fn deleted(&self) -> &BTreeSet<SnapshotId> {
        &self.deleted
    }

    /// The tags whose rows a deleted snapshot was the last to read.
    pub fn tags_freed_by(&self, deleted: SnapshotId) -> Range<SnapshotId> {
        deleted..self.surviving.range(deleted..).next().map_or(self.end(), |(id, _)| *id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_comes_round_to_a_slot_in_use_is_passed_over() {
        let snapshot = |id| Snapshot {
            id: SnapshotId(id),
            name: Vec::new(),
            time: Time::default(),
            next_ino: 9,
            is_automatic: false,
            is_deleted: false,
        };
        let mut snapshots = Snapshots::default();
        snapshots.insert(snapshot(1));
        snapshots.insert(snapshot(SLOTS - 1));
        let id = snapshots.free_id();
        assert_eq!(id, SnapshotId(SLOTS + 2));
        snapshots.insert(snapshot(id.0));
        let ino = id.tree().ino(Ino(7));
        assert_eq!(snapshots.in_slot(ino.slot()).map(|found| found.id), Some(id));
        assert_eq!((ino.tree(), ino.in_live_tree()), (id.tree(), Ino(7)));
    }
}
