//! Compares each chunk and inode with the rows that describe it, and adds them all up to compare with the totals.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

use super::snapshots::check_shadow;
use crate::error::Error;
use crate::maintain::rows;
use crate::meta::{Chore, Chunk, Ino, Inode, Kind, Reference, Totals, Usage};
use crate::segments::{ChunkId, SegmentId};
use crate::store::Store;

/// Why a comparison has stopped.
pub(super) enum Finding {
    Contradiction(&'static str),
    Error(Error),
}

pub(super) type Compared = Result<(), Finding>;

impl From<Error> for Finding {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub(super) fn ensure(holds: bool, complaint: &'static str) -> Compared {
    if holds { Ok(()) } else { Err(Finding::Contradiction(complaint)) }
}

pub(super) struct Recount<'a> {
    store: &'a Store,
    totals: Totals,
    live_bytes: BTreeMap<SegmentId, u64>,
    usage: BTreeMap<String, Usage>,
    /// Each link that an inode claims adds the inode's hash, and each entry takes it away again.
    link_balance: u64,
    inodes_with_links: u64,
    inodes_reached: u64,
    /// Orphans that still have entries, and the inodes below them. A path may lead to some of those too.
    pub removed_trees: Vec<Ino>,
    pub inodes_in_removed_trees: u64,
}

fn hash_of(ino: Ino) -> u64 {
    xxh3_64(&ino.0.to_le_bytes())
}

impl<'a> Recount<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self {
            store,
            totals: Totals::default(),
            live_bytes: BTreeMap::new(),
            usage: BTreeMap::new(),
            link_balance: 0,
            inodes_with_links: 0,
            inodes_reached: 0,
            removed_trees: Vec::new(),
            inodes_in_removed_trees: 0,
        }
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// For each inode that a walk from the root meets.
    pub fn note_reached(&mut self) {
        self.inodes_reached += 1;
    }

    /// Chunks must come in the order of their ids.
    pub fn add_chunk(&mut self, id: ChunkId, chunk: &Chunk) -> Compared {
        self.totals.add_chunk(chunk);
        self.totals.next_chunk = id.0 + 1;
        if let Some(stored) = &chunk.stored {
            *self.live_bytes.entry(stored.place.segment).or_default() +=
                u64::from(stored.place.size);
            // A base that no file refers to uses nothing, and a codec without usage has no row.
            if chunk.referenced_bytes > 0 {
                *self.usage.entry(stored.codec_name()).or_default() += chunk.usage();
            }
        }
        let mut referenced_bytes = 0;
        for reference in rows::references(self.store, id) {
            let Reference { ino, extent } = reference?;
            let meta = self.store.meta();
            referenced_bytes += u64::from(extent.slice.len);
            let has_extent = meta.extent_ending_at(ino, extent.end())? == Some(extent);
            ensure(has_extent, "a reference has no extent")?;
            ensure(meta.find_inode(ino)?.is_some(), "an extent has no inode")?;
            if let Some(stored) = &chunk.stored {
                ensure(extent.slice.end().0 <= stored.len, "an extent lies outside it")?;
            }
        }
        let is_needed = referenced_bytes > 0 || chunk.is_base;
        let is_counted = referenced_bytes == chunk.referenced_bytes && is_needed;
        ensure(is_counted, "its count of references is wrong")?;
        self.check_base_and_dependents(id, chunk)
    }

    fn check_base_and_dependents(&self, id: ChunkId, chunk: &Chunk) -> Compared {
        if let Some(base) = chunk.base() {
            let meta = self.store.meta();
            let row = meta.find_chunk(base)?;
            let is_base = row.is_some_and(|row| row.is_base && row.base().is_none());
            ensure(is_base && base < id, "its base is missing")?;
            let is_listed = meta.dependents(base, id).next().transpose()? == Some(id);
            ensure(is_listed, "its base does not list it")?;
        }
        if !chunk.is_base {
            return Ok(());
        }
        let mut has_dependents = false;
        for dependent in rows::dependents(self.store, id) {
            let dependent = dependent?;
            let row = self.store.meta().find_chunk(dependent)?;
            ensure(row.and_then(|row| row.base()) == Some(id), "it lists a false dependent")?;
            has_dependents = true;
        }
        ensure(has_dependents, "it is marked as a base, and has no dependent")
    }

    /// Inodes must come in the order of their numbers.
    pub fn add_inode(&mut self, ino: Ino, inode: &Inode) -> Compared {
        self.totals.add_inode(inode);
        self.totals.next_ino = ino.0 + 1;
        let names = match inode.kind {
            Kind::Directory if ino == Ino::ROOT => 0,
            Kind::Directory => inode.nlink.min(1),
            _ => inode.nlink,
        };
        self.link_balance = self.link_balance.wrapping_add(hash_of(ino).wrapping_mul(names.into()));
        if let Some(origin) = inode.shadow_of {
            check_shadow(self.store, ino, origin)?;
        } else if inode.nlink > 0 {
            self.inodes_with_links += 1;
        } else {
            if inode.entries > 0 {
                self.removed_trees.push(ino);
            }
            let is_orphan = self.store.meta().has_chore(Chore::Orphan, ino.0)?;
            ensure(is_orphan, "it has no links and is not due for deletion")?;
        }
        match inode.kind {
            Kind::Directory => self.check_entries(ino, inode),
            _ => self.check_extents(ino, inode),
        }
    }

    fn check_entries(&mut self, ino: Ino, directory: &Inode) -> Compared {
        let mut entries = 0;
        let mut subdirectories = 0;
        for entry in rows::entries(self.store, ino) {
            let entry = entry?;
            self.link_balance = self.link_balance.wrapping_sub(hash_of(entry.ino));
            entries += 1;
            if entry.kind == Kind::Directory {
                subdirectories += 1;
            }
            let meta = self.store.meta();
            let has_inode = meta.find_inode(entry.ino)?.is_some_and(|child| {
                child.kind == entry.kind && (child.kind != Kind::Directory || child.parent == ino)
            });
            ensure(has_inode, "an entry has no inode")?;
            let is_indexed = entry.serial < directory.next_serial
                && meta.entry(ino, &entry.name)? == Some(entry);
            ensure(is_indexed, "an entry is not indexed")?;
        }
        let is_removed = directory.nlink == 0;
        let has_its_links = directory.nlink == 2 + subdirectories || is_removed;
        ensure(entries == directory.entries && has_its_links, "its entries are miscounted")
    }

    fn check_extents(&self, ino: Ino, inode: &Inode) -> Compared {
        let mut mapped = 0;
        let mut end = 0;
        for extent in rows::extents(self.store, ino) {
            let extent = extent?;
            let meta = self.store.meta();
            ensure(extent.start >= end, "its extents overlap")?;
            ensure(meta.has_reference(&Reference { ino, extent })?, "an extent has no reference")?;
            ensure(meta.find_chunk(extent.slice.chunk)?.is_some(), "an extent has no chunk")?;
            mapped += u64::from(extent.slice.len);
            end = extent.end();
        }
        let ends_in_time = end <= inode.size || inode.is_trimming;
        ensure(mapped == inode.mapped && ends_in_time, "its extents do not match its size")
    }

    pub fn compare_totals(&self) -> Compared {
        let meta = self.store.meta();
        let found = self.totals;
        let kept = meta.totals;
        ensure(meta.find_inode(Ino::ROOT)?.is_some(), "it has no root directory")?;
        ensure(self.link_balance == 0, "link counts do not match the entries")?;
        let most_reached = self.inodes_reached + self.inodes_in_removed_trees;
        let all_are_reached =
            (self.inodes_reached..=most_reached).contains(&self.inodes_with_links);
        ensure(all_are_reached, "some inodes cannot be reached from the root")?;
        let numbers_are_fresh =
            found.next_ino <= kept.next_ino && found.next_chunk <= kept.next_chunk;
        ensure(numbers_are_fresh, "numbers would be given out twice")?;
        // These four do not follow from the rows.
        let Totals { next_ino, next_chunk, hashed_dead, cold_mark, .. } = kept;
        let expected = Totals { next_ino, next_chunk, hashed_dead, cold_mark, ..found };
        ensure(kept == expected, "its totals are wrong")?;
        let live_bytes: BTreeMap<_, _> = meta.live_segments().collect::<Result<_, _>>()?;
        ensure(live_bytes == self.live_bytes, "the live bytes of segments are miscounted")?;
        let usage: BTreeMap<_, _> = meta.usage().collect::<Result<_, _>>()?;
        ensure(usage == self.usage, "the usage of codecs is miscounted")
    }
}
