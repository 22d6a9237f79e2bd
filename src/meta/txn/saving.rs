//! Saves what a snapshot still reads, in the transaction that changes it. Relocation never comes here.
//!
//! Nothing is saved twice: a row whose tag is the newest surviving snapshot or a later id serves that snapshot already.
//! An inode is saved before anything else of it, so a reader that finds no saved inode need look no further.

use std::ops::Range;

use super::Txn;
use crate::error::Result;
use crate::meta::encoding::{Row, Value};
use crate::meta::snapshots::saved::{self, Changed, SavedRange, SavedXattr};
use crate::meta::view::entry_key;
use crate::meta::{Chore, Entry, Extent, Ino, Inode, Kind, Origin, SnapshotId};

/// The snapshot for which an inode's rows are saved.
#[derive(Clone, Copy)]
struct Keeper {
    tag: SnapshotId,
    /// In a directory, the entries from this serial on are younger.
    next_serial: u64,
}

/// What a transaction knows of the inode that it dealt with last, since a write asks several times.
pub(super) struct LastSaved {
    ino: Ino,
    keeper: Option<Keeper>,
    /// Nothing in it is left to save.
    range: Range<u64>,
}

impl Txn<'_> {
    /// Comes before a change to the inode's row.
    pub(super) fn save_inode(
        &mut self,
        ino: Ino,
        before: &Inode,
        after: Option<&Inode>,
    ) -> Result<()> {
        let is_linked_again = before.nlink == 0 && after.is_some_and(|after| after.nlink > 0);
        if is_linked_again
            && let Some(newest) = self.snapshots.last_reader(ino, self.snapshots.end())
            && self.first_saved_inode(ino, newest)?.is_none()
        {
            // The snapshots that were taken of the orphan must go on seeing one.
            self.put_saved_inode(ino, newest, Some(before))?;
            self.last_saved = None;
        }
        self.keeper(ino)?;
        Ok(())
    }

    /// Saves the inode, unless that is done. `None` if no snapshot needs any of its rows.
    fn keeper(&mut self, ino: Ino) -> Result<Option<Keeper>> {
        ino.require_live()?;
        let Some(newest) = self.snapshots.last_reader(ino, self.snapshots.end()) else {
            return Ok(None);
        };
        if let Some(last) = &self.last_saved
            && last.ino == ino
        {
            return Ok(last.keeper);
        }
        let keeper = match self.keeper_if_saved(ino, newest)? {
            Some(keeper) => Some(keeper),
            None => match self.find_inode(ino)? {
                Some(inode) if inode.nlink > 0 => {
                    self.put_saved_inode(ino, newest, Some(&inode))?;
                    Some(Keeper { tag: newest, next_serial: inode.next_serial })
                }
                _ => self.keeper_of_orphan(ino)?,
            },
        };
        self.last_saved = Some(LastSaved { ino, keeper, range: 0..0 });
        Ok(keeper)
    }

    fn keeper_if_saved(&mut self, ino: Ino, tag: SnapshotId) -> Result<Option<Keeper>> {
        let Some(saved) = self.first_saved_inode(ino, tag)? else { return Ok(None) };
        if saved.tag != tag {
            self.note_changed(tag, ino)?;
        }
        // The entries of a lost directory may still matter to older snapshots.
        let next_serial = saved.inode.map_or(u64::MAX, |inode| inode.next_serial);
        Ok(Some(Keeper { tag, next_serial }))
    }

    /// No name leads to an orphan in the snapshots that were taken since it was last saved, when it lost its last link.
    /// So those hold nothing of a temporary file.
    fn keeper_of_orphan(&mut self, ino: Ino) -> Result<Option<Keeper>> {
        let last = self.saved_inodes(ino, SnapshotId(0)).last().transpose()?;
        match last.and_then(|last| self.snapshots.last_reader(ino, last.tag)) {
            Some(tag) => self.keeper_if_saved(ino, tag),
            None => Ok(None),
        }
    }

    /// `None` hides the inode from the snapshots that read this row. Only repair calls it from outside.
    pub fn put_saved_inode(
        &mut self,
        ino: Ino,
        tag: SnapshotId,
        inode: Option<&Inode>,
    ) -> Result<()> {
        self.put_row(saved::inode_key(ino, tag), inode.map(Row::encode).unwrap_or_default());
        self.note_changed(tag, ino)
    }

    pub fn note_changed(&mut self, tag: SnapshotId, ino: Ino) -> Result<()> {
        if self.find_changed(tag, ino)?.is_none() {
            self.put_changed(Changed { tag, ino, shadow: None });
        }
        Ok(())
    }

    pub fn put_changed(&mut self, Changed { tag, ino, shadow }: Changed) {
        self.put_row(saved::changed_key(tag, ino), saved::shadow_value(shadow));
    }

    /// Comes before the entry with this serial is added, replaced or removed.
    pub(super) fn save_entry(&mut self, directory: Ino, serial: u64) -> Result<()> {
        if let Some(Keeper { tag, next_serial }) = self.keeper(directory)?
            && serial < next_serial
            && self.first_saved_entry(directory, serial, tag)?.is_none()
            && let Some(entry) = self.get::<Entry>(&entry_key(directory, serial))?
        {
            self.put_row(saved::entry_key(directory, serial, tag), entry.encode());
            self.put_saved_name(directory, &Entry { serial, ..entry });
        }
        Ok(())
    }

    pub fn put_saved_name(&mut self, directory: Ino, entry: &Entry) {
        self.put_row(self.saved_name_key(directory, entry), Value::new());
    }

    pub(super) fn save_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        if let Some(Keeper { tag, .. }) = self.keeper(ino)?
            && self.first_saved_xattr(ino, name, tag)?.is_none()
        {
            let value = SavedXattr::encode(self.xattr(ino, name)?.as_deref());
            self.put_row(saved::xattr_key(ino, name, tag), value);
        }
        Ok(())
    }

    /// Comes before this much of a file's extent is unmapped.
    pub(super) fn save_extent(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let Some(Keeper { tag, .. }) = self.keeper(ino)? else { return Ok(()) };
        for part in saved::cut_into_stretches(extent.start..extent.end()) {
            for range in self.unsaved_ranges(ino, tag, part)? {
                let Some(former) = extent.clip(range.start, range.end) else { continue };
                let shadow = Some(self.add_to_shadow(Origin { ino, tag }, former)?);
                self.add_saved_range(ino, SavedRange { tag, range, shadow })?;
            }
        }
        self.note_saved(extent.start..extent.end());
        Ok(())
    }

    /// Comes before a hole is mapped.
    pub(super) fn save_hole(&mut self, ino: Ino, hole: Range<u64>) -> Result<()> {
        let Some(Keeper { tag, .. }) = self.keeper(ino)? else { return Ok(()) };
        if let Some(last) = &self.last_saved
            && last.range.start <= hole.start
            && hole.end <= last.range.end
        {
            return Ok(());
        }
        for part in saved::cut_into_stretches(hole) {
            if self.unsaved_ranges(ino, tag, part.clone())?.is_empty() {
                continue;
            }
            // As much of the hole as one row takes is saved at once, so that the next appends have nothing to do.
            let end = saved::end_of_stretch(part.start);
            let next = self.extents(ino, part.end, end).next().transpose()?;
            let end = next.map_or(end, |next| next.start.max(part.end));
            for range in self.unsaved_ranges(ino, tag, part.start..end)? {
                self.add_saved_range(ino, SavedRange { tag, range, shadow: None })?;
            }
        }
        Ok(())
    }

    fn note_saved(&mut self, range: Range<u64>) {
        let Some(last) = &mut self.last_saved else { return };
        let start = if last.range.end == range.start { last.range.start } else { range.start };
        last.range = start..range.end;
    }

    fn unsaved_ranges(
        &self,
        ino: Ino,
        tag: SnapshotId,
        range: Range<u64>,
    ) -> Result<Vec<Range<u64>>> {
        let saved = self.saved_parts(ino, tag..self.snapshots.end(), range.clone())?;
        Ok(saved.covered.gaps(&range).collect())
    }

    /// It becomes one with a range that ends where it begins. A shadow has no extent where the file had a hole.
    pub fn add_saved_range(&mut self, ino: Ino, mut new: SavedRange) -> Result<()> {
        if !new.range.start.is_multiple_of(saved::STRETCH) {
            let key = saved::range_key(ino, new.tag, new.range.start - 1);
            if let Some(previous) = self.get_with(&key, |value| SavedRange::of_row(&key, value))? {
                self.delete_row(key);
                new.range.start = previous.range.start;
                new.shadow = new.shadow.or(previous.shadow);
            }
        }
        self.add_row(new.key(ino), new.value());
        Ok(())
    }

    /// Gives the shadow.
    fn add_to_shadow(&mut self, origin: Origin, extent: Extent) -> Result<Ino> {
        let shadow = match self.find_changed(origin.tag, origin.ino)? {
            Some(Changed { shadow: Some(shadow), .. }) => shadow,
            _ => self.add_shadow(origin)?,
        };
        let before = self.inode(shadow)?;
        self.insert_joined_to_previous(shadow, extent)?;
        self.note_if_of_another_owner(extent, before.uid)?;
        let after = Inode {
            size: before.size.max(extent.end()),
            mapped: before.mapped + u64::from(extent.slice.len),
            ..before.clone()
        };
        self.write_inode(shadow, Some(&before), Some(&after));
        Ok(shadow)
    }

    fn add_shadow(&mut self, origin: Origin) -> Result<Ino> {
        let Inode { uid, size, .. } = self.inode(origin.ino)?;
        let inode = Inode { uid, size, shadow_of: Some(origin), ..Inode::blank(Kind::File) };
        let shadow = self.add_inode(&inode);
        self.put_changed(Changed { tag: origin.tag, ino: origin.ino, shadow: Some(shadow) });
        Ok(shadow)
    }

    /// For an extent that passes to a file of `owner`. Its last file may have changed hands.
    pub fn note_if_of_another_owner(&mut self, extent: Extent, owner: u32) -> Result<()> {
        if self.chunk(extent.slice.chunk)?.owner != owner {
            self.add_chore(Chore::Mixed, extent.slice.chunk.0);
        }
        Ok(())
    }
}
