//! One all-or-nothing change to the metadata. It keeps the derived rows in step: the name index,
//! references, chunk counts, segment and codec usage, and the totals. It also saves what snapshots need.

mod bases;
mod chunks;
mod content;
mod extents;
mod pruning;
mod relocate;
mod saving;
mod snapshots;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

pub use self::pruning::Pruning;
pub(super) use self::saving::LastSaved;
use super::Snapshots;
use super::encoding::{Row, Value};
use super::key::{Key, Table};
use super::layer::Change;
use super::overlay::Meta;
use super::rows::{Chore, Entry, HashedStart, Ino, Inode, Totals};
use super::view::{Hash, chore_key, entry_key, hash_key, inode_key, xattr_key};
use crate::error::Result;
use crate::segments::{ChunkId, Slice};

/// Undone when dropped without `finish`, by an error or a panic.
pub struct Txn<'a> {
    meta: &'a mut Meta,
    undo: Vec<Undo>,
    journal_len_before: usize,
    totals_before: Totals,
    /// Set once the list has changed.
    snapshots_before: Option<Arc<Snapshots>>,
    /// The referenced bytes that each chunk has gained or lost. They are counted last, so that a chunk does not
    /// die between losing one extent and gaining another.
    referenced_byte_changes: BTreeMap<ChunkId, i64>,
}

struct Undo {
    key: Key,
    /// What the overlay's active layer had for the key.
    before: Option<Change>,
}

impl Deref for Txn<'_> {
    type Target = Meta;

    fn deref(&self) -> &Meta {
        self.meta
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        if !self.undo.is_empty() {
            self.meta.last_saved = None;
        }
        for Undo { key, before } in self.undo.drain(..).rev() {
            self.meta.restore(key, before);
        }
        self.meta.journal.truncate(self.journal_len_before);
        self.meta.totals = self.totals_before;
        if let Some(snapshots) = self.snapshots_before.take() {
            self.meta.snapshots = snapshots;
        }
    }
}

impl<'a> Txn<'a> {
    pub fn new(meta: &'a mut Meta) -> Self {
        Self {
            undo: Vec::new(),
            journal_len_before: meta.journal.len(),
            totals_before: meta.totals,
            snapshots_before: None,
            referenced_byte_changes: BTreeMap::new(),
            meta,
        }
    }

    /// The bytes of content that it has mapped, unmapped or relocated so far.
    pub fn content_bytes(&self) -> u64 {
        self.referenced_byte_changes.values().map(|change| change.unsigned_abs()).sum()
    }

    pub fn changes_names_or_xattrs(&self) -> bool {
        self.undo.iter().any(|undo| matches!(undo.key.table(), Table::Entries | Table::Xattrs))
    }

    pub fn finish(mut self) -> Result<()> {
        self.update_referenced_bytes()?;
        // This leaves `drop` nothing to undo.
        self.undo.clear();
        self.journal_len_before = self.meta.journal.len();
        self.totals_before = self.meta.totals;
        self.snapshots_before = None;
        Ok(())
    }

    fn change_row(&mut self, key: Key, change: Change) {
        let before = self.meta.change_row(key.clone(), change);
        self.undo.push(Undo { key, before });
    }

    pub(super) fn put_row(&mut self, key: Key, value: Value) {
        self.change_row(key, Change::Put(value));
    }

    /// As `put_row`, for a key that has no row now.
    fn add_row(&mut self, key: Key, value: Value) {
        self.change_row(key, Change::Add(value));
    }

    /// Deletes one row, leaving the derived rows to the caller.
    pub fn delete_row(&mut self, key: Key) {
        self.change_row(key, Change::Delete);
    }

    /// `None` deletes the row.
    fn set_row(&mut self, key: Key, value: Option<Value>) {
        self.change_row(key, value.into());
    }

    pub fn totals_mut(&mut self) -> &mut Totals {
        &mut self.meta.totals
    }

    pub fn add_inode(&mut self, inode: &Inode) -> Ino {
        let ino = Ino(self.meta.totals.next_ino.max(Ino::ROOT.0));
        self.meta.totals.next_ino = ino.0 + 1;
        self.write_inode(ino, None, Some(inode));
        ino
    }

    /// `None` deletes it.
    pub fn replace_inode(&mut self, ino: Ino, before: &Inode, after: Option<&Inode>) -> Result<()> {
        ino.require_live()?;
        if after != Some(before) {
            self.save_inode(ino, before, after)?;
            self.write_inode(ino, Some(before), after);
        }
        Ok(())
    }

    /// Saves nothing for snapshots, so it is only for new inodes, shadows and repair.
    pub fn write_inode(&mut self, ino: Ino, before: Option<&Inode>, after: Option<&Inode>) {
        if before == after {
            return;
        }
        if let Some(inode) = before {
            self.meta.totals.subtract_inode(inode);
        }
        if let Some(inode) = after {
            self.meta.totals.add_inode(inode);
        }
        self.set_row(inode_key(ino), after.map(Row::encode));
    }

    /// Lets `change` edit an inode, and gives the result.
    pub fn update_inode(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<Inode> {
        ino.require_live()?;
        let before = self.inode(ino)?;
        let mut after = before.clone();
        change(self, &mut after)?;
        self.replace_inode(ino, &before, Some(&after))?;
        Ok(after)
    }

    /// Adds an entry, or replaces the one with the same name and serial.
    pub fn put_entry(&mut self, directory: Ino, entry: &Entry) -> Result<()> {
        self.save_entry(directory, entry.serial)?;
        self.write_entry(directory, entry);
        Ok(())
    }

    /// Saves nothing for snapshots, so it is only for repair.
    pub fn write_entry(&mut self, directory: Ino, entry: &Entry) {
        self.put_row(self.name_prefix(directory, &entry.name).number(entry.serial), Value::new());
        self.put_row(entry_key(directory, entry.serial), entry.encode());
    }

    pub fn remove_entry(&mut self, directory: Ino, entry: &Entry) -> Result<()> {
        self.save_entry(directory, entry.serial)?;
        self.delete_row(self.name_prefix(directory, &entry.name).number(entry.serial));
        self.delete_row(entry_key(directory, entry.serial));
        Ok(())
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.save_xattr(ino, name)?;
        self.set_row(xattr_key(ino, name), value.map(Value::from_slice));
        Ok(())
    }

    pub fn add_chore(&mut self, chore: Chore, id: u64) {
        let key = chore_key(chore, id);
        self.meta.begun_chores.remove(&key);
        if !self.is_active(&key) {
            self.put_row(key, Value::new());
        }
    }

    pub fn remove_chore(&mut self, chore: Chore, id: u64) {
        let key = chore_key(chore, id);
        self.meta.begun_chores.remove(&key);
        self.delete_row(key);
    }

    /// For a chore that takes several steps; call it before reading anything that the work depends on.
    pub fn begin_chore(&mut self, chore: Chore, id: u64) {
        self.meta.begun_chores.insert(chore_key(chore, id));
    }

    /// Removes a chore that was begun, unless a change has asked for it again in the meantime.
    pub fn finish_chore(&mut self, chore: Chore, id: u64) {
        if self.is_undisturbed(chore, id) {
            self.remove_chore(chore, id);
        }
    }

    /// Whether what was read for a chore since `begin_chore` still holds.
    pub fn is_undisturbed(&self, chore: Chore, id: u64) -> bool {
        self.meta.begun_chores.contains(&chore_key(chore, id))
    }

    pub fn put_hash(&mut self, hash: &Hash, slice: Slice) {
        let start = HashedStart { chunk: slice.chunk, offset: slice.offset };
        self.put_row(hash_key(hash), start.encode());
    }
}
