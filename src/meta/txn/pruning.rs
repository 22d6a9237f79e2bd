//! Deletes the saved rows that no surviving snapshot reads, an inode at a time.
//!
//! Each step judges a row by the snapshots that survive then, so none of them ever sees a difference. A row that
//! nobody reads stays so, and the tags of deleted snapshots gain no rows.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Txn;
use crate::error::Result;
use crate::meta::snapshots::saved::{self, Saved, SavedEntry, SavedRange};
use crate::meta::{Ino, Inode, Key, SnapshotId};

/// The rows that one step looks at, and the extents that it drops.
const STEP: usize = 256;

/// How far the rows of one inode have been gone through.
pub struct Pruning {
    ino: Ino,
    /// `None` at the end.
    next_key: Option<Key>,
    tags_with_rows: BTreeSet<SnapshotId>,
    pub rows_kept: usize,
}

impl Pruning {
    pub fn new(ino: Ino) -> Self {
        let next_key = Some(Saved::TABLES[0].key().number(ino.0));
        Self { ino, next_key, tags_with_rows: BTreeSet::new(), rows_kept: 0 }
    }
}

enum Verdict {
    Read,
    Unread,
    /// The step has run out in the middle of this row's extents.
    Unfinished,
}

impl Txn<'_> {
    /// True once the inode has only rows that are read, and is listed under this deleted tag only if it has some with
    /// that. A finished `Pruning` serves for other tags that were deleted when it began.
    pub fn prune_step(&mut self, pruning: &mut Pruning, tag: SnapshotId) -> Result<bool> {
        let mut allowance = STEP;
        while let Some(from) = pruning.next_key.take() {
            pruning.next_key = self.prune_table(pruning, from, &mut allowance)?;
            if allowance == 0 {
                return Ok(false);
            }
        }
        if pruning.tags_with_rows.contains(&tag) {
            return Ok(true);
        }
        if let Some(shadow) = self.find_changed(tag, pruning.ino)?.and_then(|row| row.shadow) {
            if !self.unmap_shadow(shadow, 0..u64::MAX, &mut allowance)? {
                return Ok(false);
            }
            let inode = self.find_inode(shadow)?;
            self.write_inode(shadow, inode.as_ref(), None);
        }
        self.delete_row(saved::changed_key(tag, pruning.ino));
        Ok(true)
    }

    /// Gives the key at which to go on, in this table or the next.
    fn prune_table(
        &mut self,
        pruning: &mut Pruning,
        from: Key,
        allowance: &mut usize,
    ) -> Result<Option<Key>> {
        let ino = pruning.ino;
        let table = from.table();
        let rows = self.scan(&table.key().number(ino.0), from).take(*allowance);
        for (key, value) in rows.collect::<Result<Vec<_>>>()? {
            let row = Saved::of_row(&key, &value)?;
            let next_key = key.successor();
            match self.judge(ino, &row, allowance)? {
                Verdict::Unfinished => return Ok(Some(key)),
                Verdict::Unread => self.delete_saved(ino, key, &row)?,
                Verdict::Read => {
                    pruning.tags_with_rows.insert(row.tag());
                    pruning.rows_kept += 1;
                }
            }
            *allowance = allowance.saturating_sub(1);
            if *allowance == 0 {
                return Ok(Some(next_key));
            }
        }
        let next_table = Saved::TABLES.into_iter().skip_while(|other| *other != table).nth(1);
        Ok(next_table.map(|table| table.key().number(ino.0)))
    }

    /// Drops the extents of a range as far as they are not read.
    fn judge(&mut self, ino: Ino, row: &Saved, allowance: &mut usize) -> Result<Verdict> {
        let tag = row.tag();
        let reader = self.snapshots.last_reader(ino, tag);
        let is_read = match (row, reader) {
            _ if reader == Some(tag) => true,
            (Saved::Range(saved), _) => return self.prune_range(ino, saved, reader, allowance),
            (_, None) => false,
            (Saved::Inode(_), Some(reader)) => {
                self.first_saved_inode(ino, reader)?.is_some_and(|first| first.tag == tag)
            }
            (Saved::Xattr(saved), Some(reader)) => {
                let first = self.first_saved_xattr(ino, &saved.name, reader)?;
                first.is_some_and(|first| first.tag == tag)
            }
            (Saved::Entry(saved), Some(reader)) => self.reads_entry(reader, ino, saved)?,
        };
        Ok(if is_read { Verdict::Read } else { Verdict::Unread })
    }

    fn reads_entry(&self, reader: SnapshotId, directory: Ino, saved: &SavedEntry) -> Result<bool> {
        let serial = saved.entry.serial;
        let inode = self.first_saved_inode(directory, reader)?.and_then(|first| first.inode);
        if inode.is_some_and(|inode| serial >= inode.next_serial) {
            return Ok(false);
        }
        let first = self.first_saved_entry(directory, serial, reader)?;
        Ok(first.is_some_and(|first| first.tag == saved.tag))
    }

    /// The row of a range that is partly read stays whole, since earlier rows hide the rest for as long as it lives.
    fn prune_range(
        &mut self,
        ino: Ino,
        saved: &SavedRange,
        reader: Option<SnapshotId>,
        allowance: &mut usize,
    ) -> Result<Verdict> {
        let whole = saved.range.clone();
        let unread = match reader {
            Some(reader) => self.saved_parts(ino, reader..saved.tag, whole.clone())?.covered,
            None => [whole.clone()].into(),
        };
        if let Some(shadow) = saved.shadow {
            for range in unread.iter() {
                if !self.unmap_shadow(shadow, range.clone(), allowance)? {
                    return Ok(Verdict::Unfinished);
                }
            }
        }
        Ok(if unread.gaps(&whole).next().is_some() { Verdict::Read } else { Verdict::Unread })
    }

    /// For repair.
    pub fn unmap_all_of_shadow(&mut self, shadow: Ino, range: Range<u64>) -> Result<()> {
        let mut allowance = usize::MAX;
        self.unmap_shadow(shadow, range, &mut allowance)?;
        Ok(())
    }

    /// False if the allowance has run out first.
    fn unmap_shadow(
        &mut self,
        shadow: Ino,
        range: Range<u64>,
        allowance: &mut usize,
    ) -> Result<bool> {
        let extents = self.first_extents(shadow, range.clone(), *allowance)?;
        *allowance -= extents.len();
        if !extents.is_empty() {
            let before = self.inode(shadow)?;
            let mut mapped = before.mapped;
            for extent in extents {
                mapped = mapped.saturating_sub(self.cut_extent(shadow, extent, &range));
            }
            self.write_inode(shadow, Some(&before), Some(&Inode { mapped, ..before.clone() }));
        }
        Ok(*allowance > 0)
    }

    fn delete_saved(&mut self, ino: Ino, key: Key, row: &Saved) -> Result<()> {
        self.delete_row(key);
        if let Saved::Entry(SavedEntry { entry, .. }) = row
            && self.first_saved_entry(ino, entry.serial, SnapshotId(0))?.is_none()
        {
            self.delete_row(self.saved_name_key(ino, entry));
        }
        Ok(())
    }
}
