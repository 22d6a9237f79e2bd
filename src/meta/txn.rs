//! One all-or-nothing change to the metadata. It keeps the derived rows in step: the name index,
//! references, chunk counts, segment and codec usage, and the totals.

use std::collections::BTreeMap;
use std::ops::Deref;

use super::encoding::{Row, Value};
use super::view::{Hash, chore_key, entry_key, extent_key, reference_key, xattr_key};
use super::{
    Chore, Chunk, Entry, Extent, Ino, Inode, Key, Kind, Meta, Reference, Table, Totals, Usage,
};
use crate::error::Result;
use crate::segments::{ChunkId, Slice};

/// Undone when dropped without `finish`, by an error or a panic.
pub struct Txn<'a> {
    meta: &'a mut Meta,
    undo: Vec<(Key, Option<Option<Value>>)>,
    journal_len: usize,
    totals: Totals,
    /// Applied last, so that a chunk does not die between losing one extent and gaining another.
    ref_changes: BTreeMap<ChunkId, i64>,
}

impl Deref for Txn<'_> {
    type Target = Meta;

    fn deref(&self) -> &Meta {
        self.meta
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        for (key, before) in self.undo.drain(..).rev() {
            self.meta.put_active(key, before);
        }
        self.meta.journal.truncate(self.journal_len);
        self.meta.totals = self.totals;
    }
}

impl Chunk {
    /// What this chunk adds to its codec's usage.
    pub fn usage(&self) -> Usage {
        let unique = self.refs.min(self.stored.as_ref().map_or(0, |stored| stored.len.into()));
        Usage {
            logical: self.refs,
            unique,
            stored: self.share(self.refs).unwrap_or(0.0).round() as u64,
        }
    }
}

impl Usage {
    /// Adds `other`, or takes it away if `sign` is -1.
    pub fn add(&mut self, other: Self, sign: i64) {
        add(&mut self.logical, other.logical, sign);
        add(&mut self.unique, other.unique, sign);
        add(&mut self.stored, other.stored, sign);
    }
}

impl Totals {
    pub fn count_inode(&mut self, inode: &Inode, sign: i64) {
        add(&mut self.inodes, 1, sign);
        add(&mut self.policies, u64::from(!inode.policy.is_empty()), sign);
        if inode.kind == Kind::File {
            add(&mut self.files, 1, sign);
            self.logical =
                self.logical.wrapping_add_signed(i128::from(inode.size) * i128::from(sign));
        }
    }

    pub fn count_chunk(&mut self, chunk: &Chunk, sign: i64) {
        let Some(stored) = &chunk.stored else { return };
        add(&mut self.waiting, if chunk.is_waiting() { chunk.usage().unique } else { 0 }, sign);
        add(&mut self.hashed, if chunk.optimized { stored.len.into() } else { 0 }, sign);
    }
}

fn add(total: &mut u64, amount: u64, sign: i64) {
    *total = total.wrapping_add_signed(amount as i64 * sign);
}

impl<'a> Txn<'a> {
    pub fn new(meta: &'a mut Meta) -> Self {
        Self {
            undo: Vec::new(),
            journal_len: meta.journal.len(),
            totals: meta.totals,
            ref_changes: BTreeMap::new(),
            meta,
        }
    }

    pub fn finish(mut self) -> Result<()> {
        for (id, change) in
            std::mem::take(&mut self.ref_changes).into_iter().filter(|(_, change)| *change != 0)
        {
            let before = self.chunk(id)?;
            let after = Chunk { refs: before.refs.saturating_add_signed(change), ..before.clone() };
            if change < 0 && after.refs > 0 {
                self.add_chore(Chore::Sparse, id.0);
            }
            self.replace_chunk(id, Some(&before), (after.refs > 0).then_some(&after))?;
        }
        self.undo.clear();
        (self.journal_len, self.totals) = (self.meta.journal.len(), self.meta.totals);
        Ok(())
    }

    /// Sets or deletes one row, leaving the derived rows to the caller.
    pub fn set(&mut self, key: Key, value: Option<Value>) {
        let before = self.meta.set(key.clone(), value);
        self.undo.push((key, before));
    }

    pub fn totals_mut(&mut self) -> &mut Totals {
        &mut self.meta.totals
    }

    pub fn add_inode(&mut self, inode: &Inode) -> Ino {
        let ino = Ino(self.meta.totals.next_ino.max(Ino::ROOT.0));
        self.meta.totals.next_ino = ino.0 + 1;
        self.replace_inode(ino, None, Some(inode));
        ino
    }

    pub fn replace_inode(&mut self, ino: Ino, before: Option<&Inode>, after: Option<&Inode>) {
        if before != after {
            before.inspect(|inode| self.meta.totals.count_inode(inode, -1));
            after.inspect(|inode| self.meta.totals.count_inode(inode, 1));
            self.set(Table::Inodes.key().number(ino.0), after.map(Row::encode));
        }
    }

    /// Lets `change` edit an inode, and gives the result.
    pub fn update_inode(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<Inode> {
        let before = self.inode(ino)?;
        let mut after = before.clone();
        change(self, &mut after)?;
        self.replace_inode(ino, Some(&before), Some(&after));
        Ok(after)
    }

    /// Adds an entry, or replaces the one with the same name and serial.
    pub fn put_entry(&mut self, directory: Ino, entry: &Entry) {
        self.set(self.name_prefix(directory, &entry.name).number(entry.serial), Some(Value::new()));
        self.set(entry_key(directory, entry.serial), Some(entry.encode()));
    }

    pub fn remove_entry(&mut self, directory: Ino, entry: &Entry) {
        self.set(self.name_prefix(directory, &entry.name).number(entry.serial), None);
        self.set(entry_key(directory, entry.serial), None);
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        self.set(xattr_key(ino, name), value.map(Value::from_slice));
    }

    pub fn add_chore(&mut self, chore: Chore, id: u64) {
        let key = chore_key(chore, id);
        self.meta.begun_chores.remove(&key);
        if !self.is_active(&key) {
            self.set(key, Some(Value::new()));
        }
    }

    pub fn remove_chore(&mut self, chore: Chore, id: u64) {
        let key = chore_key(chore, id);
        self.meta.begun_chores.remove(&key);
        self.set(key, None);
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
        self.set(Table::Hashes.key().bytes(hash), Some(slice.part(0, 0).encode()));
    }

    /// A new chunk must gain an extent in the same transaction.
    pub fn replace_chunk(
        &mut self,
        id: ChunkId,
        before: Option<&Chunk>,
        after: Option<&Chunk>,
    ) -> Result<()> {
        self.set(Table::Chunks.key().number(id.0), after.map(Row::encode));
        let place = |chunk: Option<&Chunk>| Some(chunk?.stored.as_ref()?.place);
        let moved = place(before) != place(after);
        let mut usages: Vec<(Key, Usage)> = Vec::new();
        for (chunk, sign) in [(before, -1), (after, 1)] {
            let Some((chunk, stored)) =
                chunk.and_then(|chunk| Some((chunk, chunk.stored.as_ref()?)))
            else {
                continue;
            };
            self.meta.totals.count_chunk(chunk, sign);
            if after.is_none() && chunk.optimized {
                self.meta.totals.hashed_dead += u64::from(stored.len);
            }
            let key = Table::Usage.key().bytes(stored.codec_name().as_bytes());
            let mut usage = match usages.pop_if(|(known, _)| *known == key) {
                Some((_, usage)) => usage,
                None => self.get(&key)?.unwrap_or_default(),
            };
            usage.add(chunk.usage(), sign);
            usages.push((key, usage));
            if moved {
                let mut live = self.live(stored.place.segment)?;
                add(&mut live, stored.place.size.into(), sign);
                self.set(
                    Table::Segments.key().number(stored.place.segment.0),
                    (live != 0).then(|| live.encode()),
                );
            }
        }
        for (key, usage) in usages {
            self.set(key, (usage != Usage::default()).then(|| usage.encode()));
        }
        Ok(())
    }

    /// Lets `change` edit a chunk's row; false if the chunk has died.
    pub fn update_chunk(&mut self, id: ChunkId, change: impl FnOnce(&mut Chunk)) -> Result<bool> {
        let Some(before) = self.find_chunk(id)? else { return Ok(false) };
        let mut after = before.clone();
        change(&mut after);
        self.replace_chunk(id, Some(&before), Some(&after)).map(|()| true)
    }

    /// Writes an extent and its reference, or deletes both.
    pub fn set_extent(&mut self, ino: Ino, extent: Extent, present: bool) {
        let len = u64::from(extent.slice.len);
        self.set(extent_key(ino, extent.end()), present.then(|| extent.slice.encode()));
        self.set(reference_key(&Reference { ino, extent }), present.then(|| len.encode()));
        *self.ref_changes.entry(extent.slice.chunk).or_default() +=
            if present { len as i64 } else { -(len as i64) };
        if present && !self.meta.begun_chores.is_empty() {
            // Whoever is listing this chunk's owners may have missed this one.
            self.meta.begun_chores.remove(&chore_key(Chore::Mixed, extent.slice.chunk.0));
        }
    }

    /// Deletes an extent that no reference or count knows of.
    pub fn forget_extent(&mut self, ino: Ino, extent: Extent) {
        self.set(extent_key(ino, extent.end()), None);
    }

    /// Makes a hole of `from..to`, but of at most `limit` extents. Gives the bytes that were mapped, and
    /// where to go on if there may be more.
    pub fn unmap(
        &mut self,
        ino: Ino,
        from: u64,
        to: u64,
        limit: usize,
    ) -> Result<(u64, Option<u64>)> {
        let extents: Vec<_> = self.extents(ino, from, to).take(limit).collect::<Result<_>>()?;
        let mut unmapped = 0;
        for extent in &extents {
            self.set_extent(ino, *extent, false);
            unmapped += u64::from(extent.slice.len);
            for kept in [extent.clip(0, from), extent.clip(to, u64::MAX)].into_iter().flatten() {
                self.set_extent(ino, kept, true);
                unmapped -= u64::from(kept.slice.len);
            }
        }
        Ok((
            unmapped,
            extents.last().map(Extent::end).filter(|end| extents.len() == limit && *end < to),
        ))
    }

    /// Maps an extent over a hole, joining it to the one before if they meet in the chunk too.
    pub fn map(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let may_join = extent.start > 0 && extent.slice.offset.0 > 0;
        let before = if may_join { self.extent_ending_at(ino, extent.start)? } else { None };
        let joined = before.and_then(|before| Some((before, join(before, extent)?)));
        if let Some((before, _)) = joined {
            self.set_extent(ino, before, false);
        }
        self.set_extent(ino, joined.map_or(extent, |(_, joined)| joined), true);
        Ok(())
    }

    /// Points mapped bytes at another copy of the same content, joining on both sides.
    pub fn remap(&mut self, ino: Ino, mut extent: Extent) -> Result<()> {
        self.unmap(ino, extent.start, extent.end(), usize::MAX)?;
        let next = self.extents(ino, extent.end(), extent.end() + 1).next().transpose()?;
        if let Some((next, joined)) = next.and_then(|next| Some((next, join(extent, next)?))) {
            self.set_extent(ino, next, false);
            extent = joined;
        }
        self.map(ino, extent)
    }
}

fn join(first: Extent, second: Extent) -> Option<Extent> {
    let meet = first.end() == second.start
        && first.slice.chunk == second.slice.chunk
        && first.slice.end() == second.slice.offset;
    meet.then(|| Extent {
        start: first.start,
        slice: first.slice.part(0, first.slice.len + second.slice.len),
    })
}
