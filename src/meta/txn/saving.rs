//! Saves what a snapshot still reads, in the transaction that changes it. Relocation never comes here.
//!
//! Nothing is saved twice: a row whose tag is the newest surviving snapshot or a later id serves that snapshot already.
//! An inode is saved before anything else of it, so a reader that finds no saved inode need look no further.

mod ranges;

use std::ops::Range;

use super::Txn;
use crate::error::Result;
use crate::meta::encoding::{Row, Value};
use crate::meta::snapshots::saved::{self, Changed, SavedXattr};
use crate::meta::view::entry_key;
use crate::meta::{Entry, Ino, Inode, SnapshotId};

/// The snapshot for which an inode's rows are saved.
#[derive(Clone, Copy)]
struct Keeper {
    tag: SnapshotId,
    /// In a directory, the entries from this serial on are younger.
    next_serial: u64,
}

/// What is known of the inode that was dealt with last, which spares a run of writes most questions to the database.
/// It holds until the list of snapshots changes, or a transaction is undone.
pub struct LastSaved {
    ino: Ino,
    keeper: Option<Keeper>,
    shadow: Option<Ino>,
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
            self.meta.last_saved = None;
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
        if let Some(last) = &self.meta.last_saved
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
        self.meta.last_saved = Some(LastSaved { ino, keeper, shadow: None, range: 0..0 });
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

    fn keeper_of_orphan(&mut self, ino: Ino) -> Result<Option<Keeper>> {
        match self.last_snapshot_with_name_of(ino)? {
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
}
