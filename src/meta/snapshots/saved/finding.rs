//! Finds saved rows.

use std::ops::Range;

use rangemap::RangeSet;

use super::{
    Changed, SavedEntry, SavedInode, SavedRange, SavedXattr, changed_key, cut_into_regions,
    entry_key, entry_prefix, inode_key, range_key, region_prefix, start_of_region, xattr_key,
    xattr_prefix,
};
use crate::error::Result;
use crate::meta::key::take_descending;
use crate::meta::overlay::malformed;
use crate::meta::{Entry, Ino, Key, Meta, Origin, SnapshotId, Table};

/// Passing over more rows than these would take longer than asking the database again.
const MAX_PASSED: usize = 32;

/// What some tags have saved of a range.
#[derive(Default)]
pub struct SavedParts {
    /// Where several have saved a byte, only the earliest is here.
    pub parts: Vec<SavedRange>,
    pub covered: RangeSet<u64>,
}

type Parse<T> = fn(&Key, &[u8]) -> Result<T>;

impl Meta {
    fn parsed<T>(
        &self,
        prefix: &Key,
        from: Key,
        parse: Parse<T>,
    ) -> impl Iterator<Item = Result<T>> + use<'_, T> {
        self.scan(prefix, from).map(move |row| row.and_then(|(key, value)| parse(&key, &value)))
    }

    /// Those with the tag `from` or a later one, in order.
    pub fn saved_inodes(
        &self,
        ino: Ino,
        from: SnapshotId,
    ) -> impl Iterator<Item = Result<SavedInode>> {
        let prefix = Table::SavedInodes.key().number(ino.0);
        self.parsed(&prefix, inode_key(ino, from), SavedInode::of_row)
    }

    /// What a snapshot reads. `None` if nothing about the inode has changed since, be it an entry, xattr or extent.
    pub fn first_saved_inode(&self, ino: Ino, from: SnapshotId) -> Result<Option<SavedInode>> {
        if from.next() < self.snapshots.end() {
            return self.saved_inodes(ino, from).next().transpose();
        }
        // Unlike a scan, this need not ask the database for what has just been saved.
        let key = inode_key(ino, from);
        self.get_with(&key, |value| SavedInode::of_row(&key, value))
    }

    /// No name leads to an orphan in the snapshots that were taken since it was last saved, when it lost its last link.
    /// So those hold nothing of a temporary file.
    pub fn last_snapshot_with_name_of(&self, ino: Ino) -> Result<Option<SnapshotId>> {
        let Some(newest) = self.snapshots.last_reader(ino, self.snapshots.end()) else {
            return Ok(None);
        };
        if self.find_inode(ino)?.is_some_and(|inode| inode.nlink > 0) {
            return Ok(Some(newest));
        }
        let last = self.saved_inodes(ino, SnapshotId(0)).last().transpose()?;
        Ok(last.and_then(|last| self.snapshots.last_reader(ino, last.tag)))
    }

    /// Of every tag, from the highest serial below `before` down.
    pub(in crate::meta::snapshots) fn saved_entries(
        &self,
        directory: Ino,
        before: u64,
    ) -> impl Iterator<Item = Result<SavedEntry>> {
        let prefix = Table::SavedEntries.key().number(directory.0);
        self.parsed(&prefix, entry_prefix(directory, before).limit(), SavedEntry::of_row)
    }

    pub fn first_saved_entry(
        &self,
        directory: Ino,
        serial: u64,
        from: SnapshotId,
    ) -> Result<Option<SavedEntry>> {
        let from = entry_key(directory, serial, from);
        self.parsed(&entry_prefix(directory, serial), from, SavedEntry::of_row).next().transpose()
    }

    fn saved_name_prefix(&self, directory: Ino, name: &[u8]) -> Key {
        Table::SavedNames.key().bytes(self.name_prefix(directory, name).fields())
    }

    pub(in crate::meta) fn saved_name_key(&self, directory: Ino, entry: &Entry) -> Key {
        self.saved_name_prefix(directory, &entry.name).descending(entry.serial)
    }

    pub fn has_saved_name(&self, directory: Ino, entry: &Entry) -> Result<bool> {
        Ok(self.get_with(&self.saved_name_key(directory, entry), |_| Ok(()))?.is_some())
    }

    /// The serials below `before` of the saved entries that may have this name, the highest first.
    pub(in crate::meta::snapshots) fn saved_serials(
        &self,
        directory: Ino,
        name: &[u8],
        before: u64,
    ) -> impl Iterator<Item = Result<u64>> {
        let prefix = self.saved_name_prefix(directory, name);
        let prefix_len = prefix.whole().len();
        self.scan(&prefix, prefix.clone().descending(before).successor()).map(move |row| {
            let (key, _) = row?;
            take_descending(&mut &key.whole()[prefix_len..]).ok_or_else(|| malformed(&key))
        })
    }

    /// Of every tag, by name.
    pub(in crate::meta::snapshots) fn saved_xattrs(
        &self,
        ino: Ino,
    ) -> impl Iterator<Item = Result<SavedXattr>> {
        let prefix = Table::SavedXattrs.key().number(ino.0);
        self.parsed(&prefix, prefix.clone(), SavedXattr::of_row)
    }

    pub fn first_saved_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        from: SnapshotId,
    ) -> Result<Option<SavedXattr>> {
        let from = xattr_key(ino, name, from);
        self.parsed(&xattr_prefix(ino, name), from, SavedXattr::of_row).next().transpose()
    }

    /// The first range in the offset's region with the tag `from` or a later one, or else any of the next region
    /// that has some.
    pub(in crate::meta::snapshots) fn next_saved_range(
        &self,
        ino: Ino,
        offset: u64,
        from: SnapshotId,
    ) -> Result<Option<SavedRange>> {
        let prefix = Table::SavedRanges.key().number(ino.0);
        let from = region_prefix(ino, offset).number(from.0);
        self.parsed(&prefix, from, SavedRange::of_row).next().transpose()
    }

    /// The start of the first region, from that of `offset` on, in which a file has changed since a snapshot.
    pub fn next_changed_region(
        &self,
        ino: Ino,
        since: SnapshotId,
        mut offset: u64,
    ) -> Result<Option<u64>> {
        while let Some(saved) = self.next_saved_range(ino, offset, since)? {
            offset = start_of_region(saved.range.start);
            if saved.tag >= since {
                return Ok(Some(offset));
            }
        }
        Ok(None)
    }

    /// `wanted` lies within one region.
    pub fn saved_parts(
        &self,
        ino: Ino,
        tags: Range<SnapshotId>,
        wanted: Range<u64>,
    ) -> Result<SavedParts> {
        self.first_saved_parts(ino, tags, wanted, usize::MAX)
    }

    /// As `saved_parts`, but it stops once it has more than `most`.
    pub(in crate::meta::snapshots) fn first_saved_parts(
        &self,
        ino: Ino,
        tags: Range<SnapshotId>,
        wanted: Range<u64>,
        most: usize,
    ) -> Result<SavedParts> {
        let mut found = SavedParts::default();
        let mut resume = Some(tags.start).filter(|first| *first < tags.end);
        while let Some(first) = resume {
            resume = self.add_saved_parts(&mut found, ino, first..tags.end, &wanted, most)?;
        }
        Ok(found)
    }

    /// Gives the tag with which to go on, once it has met many rows that lie elsewhere in the region.
    fn add_saved_parts(
        &self,
        found: &mut SavedParts,
        ino: Ino,
        tags: Range<SnapshotId>,
        wanted: &Range<u64>,
        most: usize,
    ) -> Result<Option<SnapshotId>> {
        let from = range_key(ino, tags.start, wanted.start);
        let mut passed = 0;
        for saved in self.parsed(&region_prefix(ino, wanted.start), from, SavedRange::of_row) {
            let saved = saved?;
            let lies_behind = saved.range.start >= wanted.end;
            let next_useful_tag = if lies_behind { saved.tag.next() } else { saved.tag };
            if next_useful_tag >= tags.end {
                break;
            }
            let overlap = saved.range.start.max(wanted.start)..saved.range.end.min(wanted.end);
            if overlap.is_empty() {
                passed += 1;
                if passed > MAX_PASSED {
                    return Ok(Some(next_useful_tag));
                }
                continue;
            }
            passed = 0;
            for range in found.covered.gaps(&overlap) {
                found.parts.push(SavedRange { range, ..saved });
            }
            found.covered.insert(overlap);
            if found.parts.len() > most || found.covered.gaps(wanted).next().is_none() {
                break;
            }
        }
        Ok(None)
    }

    /// Whether the saved ranges of a shadow's own tag lead to it for all of `range`.
    pub fn is_saved_in(
        &self,
        shadow: Ino,
        Origin { ino, tag }: Origin,
        range: Range<u64>,
    ) -> Result<bool> {
        for part in cut_into_regions(range) {
            let saved = self.saved_parts(ino, tag..tag.next(), part.clone())?;
            if saved.covered.gaps(&part).next().is_some()
                || saved.parts.iter().any(|range| range.shadow != Some(shadow))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn find_changed(&self, tag: SnapshotId, ino: Ino) -> Result<Option<Changed>> {
        let key = changed_key(tag, ino);
        self.get_with(&key, |value| Changed::of_row(&key, value))
    }

    /// By tag and then by inode, from this pair on.
    pub fn changed(&self, tag: SnapshotId, ino: Ino) -> impl Iterator<Item = Result<Changed>> {
        self.parsed(&Table::Changed.key(), changed_key(tag, ino), Changed::of_row)
    }
}
