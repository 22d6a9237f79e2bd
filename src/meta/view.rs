//! Typed reads of the metadata, and the key of each kind of row. An inode may be of any tree.

use std::ops::Range;

use either::Either;
use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::encoding::Row;
use super::key::{take_descending, take_number};
use super::overlay::{decode, malformed};
use super::rows::HashedStart;
use super::{Chore, Chunk, Entry, Extent, Ino, Inode, Key, Meta, Reference, Table, Usage, Xattr};
use crate::error::{Damage, Error, Result};
use crate::segments::{ChunkId, SegmentId, Slice};

/// A keyed hash of a run of file content.
pub type Hash = [u8; 16];

/// The name index holds this many bytes of a name's hash; the entry itself settles collisions.
const NAME_HASH_LEN: usize = 3;

pub(super) fn inode_key(ino: Ino) -> Key {
    Table::Inodes.key().number(ino.0)
}

pub(super) fn chunk_key(id: ChunkId) -> Key {
    Table::Chunks.key().number(id.0)
}

pub(super) fn segment_key(id: SegmentId) -> Key {
    Table::Segments.key().number(id.0)
}

pub(super) fn usage_key(codec_name: &str) -> Key {
    Table::Usage.key().bytes(codec_name.as_bytes())
}

pub(super) fn hash_key(hash: &Hash) -> Key {
    Table::Hashes.key().bytes(hash)
}

pub(super) fn entry_key(directory: Ino, serial: u64) -> Key {
    Table::Entries.key().number(directory.0).descending(serial)
}

/// Extents are keyed by their end, so the first key past an offset is the first extent to reach it.
pub(super) fn extent_key(ino: Ino, end: u64) -> Key {
    Table::Extents.key().number(ino.0).number(end)
}

pub(super) fn reference_key(Reference { ino, extent }: &Reference) -> Key {
    Table::References
        .key()
        .number(extent.slice.chunk.0)
        .number(extent.slice.offset.0.into())
        .number(ino.0)
        .number(extent.start)
}

/// The dependents of a base follow its references, as if they began at an offset that no chunk has.
fn dependents_prefix(base: ChunkId) -> Key {
    Table::References.key().number(base.0).number(1 << u32::BITS)
}

pub(super) fn dependent_key(base: ChunkId, dependent: ChunkId) -> Key {
    dependents_prefix(base).number(dependent.0)
}

pub(super) fn xattr_key(ino: Ino, name: &[u8]) -> Key {
    Table::Xattrs.key().number(ino.0).bytes(name)
}

pub(super) fn chore_key(chore: Chore, id: u64) -> Key {
    Table::Chores.key().number(chore as u64).number(id)
}

impl Key {
    /// The inode that a row belongs to, in a table whose rows belong to one.
    pub fn inode(&self) -> Result<Ino> {
        let [ino] = self.numbers()?;
        Ok(Ino(ino))
    }

    /// The first fields of a key whose fields are ascending numbers.
    pub(super) fn numbers<const N: usize>(&self) -> Result<[u64; N]> {
        let mut fields = self.fields();
        let mut numbers = [0; N];
        for number in &mut numbers {
            *number = take_number(&mut fields).ok_or_else(|| malformed(self))?;
        }
        Ok(numbers)
    }

    /// What follows the first number.
    pub(super) fn rest(&self) -> &[u8] {
        let mut fields = self.fields();
        take_number(&mut fields);
        fields
    }
}

impl Meta {
    fn numbered<T: Row, Id>(
        &self,
        table: Table,
        from: u64,
        id: fn(u64) -> Id,
    ) -> impl Iterator<Item = Result<(Id, T)>> {
        self.scan(&table.key(), table.key().number(from)).map(move |row| {
            let (key, value) = row?;
            let [number] = key.numbers()?;
            Ok((id(number), decode(&key, &value)?))
        })
    }

    pub fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if ino.is_live() { self.get(&inode_key(ino)) } else { self.inode_in_snapshot(ino) }
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(self.find_inode(ino)?.ok_or(Errno::NOENT)?)
    }

    pub fn inodes(&self, from: Ino) -> impl Iterator<Item = Result<(Ino, Inode)>> {
        self.numbered(Table::Inodes, from.0, Ino)
    }

    /// In the name index, the serial of each entry that may have this name follows this prefix.
    pub(super) fn name_prefix(&self, directory: Ino, name: &[u8]) -> Key {
        Table::Names
            .key()
            .number(directory.0)
            .bytes(&xxh3_64_with_seed(name, self.salt).to_le_bytes()[..NAME_HASH_LEN])
    }

    pub fn entry(&self, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        if !directory.is_live() {
            return self.entry_in_snapshot(directory, name);
        }
        let prefix = self.name_prefix(directory, name);
        for row in self.scan(&prefix, prefix.clone()) {
            let (key, _) = row?;
            let mut behind_prefix = &key.whole()[prefix.whole().len()..];
            let serial = take_number(&mut behind_prefix).ok_or_else(|| malformed(&key))?;
            if let Some(entry) = self.get::<Entry>(&entry_key(directory, serial))?
                && entry.name == name
            {
                return Ok(Some(Entry { serial, ..entry }));
            }
        }
        Ok(None)
    }

    /// Newest first, starting below the serial `before`.
    pub fn entries(&self, directory: Ino, before: u64) -> impl Iterator<Item = Result<Entry>> {
        if directory.is_live() {
            Either::Left(self.live_entries(directory, before))
        } else {
            Either::Right(self.entries_in_snapshot(directory, before))
        }
    }

    pub(super) fn live_entries(
        &self,
        directory: Ino,
        before: u64,
    ) -> impl Iterator<Item = Result<Entry>> {
        let prefix = Table::Entries.key().number(directory.0);
        self.scan(&prefix, entry_key(directory, before).successor()).map(|row| {
            let (key, value) = row?;
            let serial = take_descending(&mut key.rest()).ok_or_else(|| malformed(&key))?;
            Ok(Entry { serial, ..decode(&key, &value)? })
        })
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if !ino.is_live() {
            return self.xattr_in_snapshot(ino, name);
        }
        self.get_with(&xattr_key(ino, name), |value| Ok(value.to_vec()))
    }

    pub fn xattrs(&self, ino: Ino) -> impl Iterator<Item = Result<Xattr>> {
        if ino.is_live() {
            Either::Left(self.live_xattrs(ino))
        } else {
            Either::Right(self.xattrs_in_snapshot(ino))
        }
    }

    pub(super) fn live_xattrs(&self, ino: Ino) -> impl Iterator<Item = Result<Xattr>> {
        let prefix = xattr_key(ino, b"");
        self.scan(&prefix, prefix.clone()).map(|row| {
            let (key, value) = row?;
            Ok(Xattr { name: key.rest().to_vec(), value: value.to_vec() })
        })
    }

    pub fn extent_ending_at(&self, ino: Ino, end: u64) -> Result<Option<Extent>> {
        let key = extent_key(ino, end);
        self.get_with(&key, |value| extent_of(&key, value))
    }

    /// The whole extents that overlap `from..to`, in order.
    pub fn extents(&self, ino: Ino, from: u64, to: u64) -> impl Iterator<Item = Result<Extent>> {
        if ino.is_live() {
            Either::Left(self.live_extents(ino, from, to))
        } else {
            Either::Right(self.extents_in_snapshot(ino, from..to))
        }
    }

    pub(super) fn live_extents(
        &self,
        ino: Ino,
        from: u64,
        to: u64,
    ) -> impl Iterator<Item = Result<Extent>> {
        self.scan(&Table::Extents.key().number(ino.0), extent_key(ino, from).successor())
            .map(|row| row.and_then(|(key, value)| extent_of(&key, &value)))
            .take_while(move |extent| !matches!(extent, Ok(extent) if extent.start >= to))
    }

    /// The first `most` of `extents`. It is quicker where they were written lately, or reach the end of the range.
    pub fn first_extents(&self, ino: Ino, range: Range<u64>, most: usize) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut from = range.start;
        while extents.len() < most
            && let Some(extent) = self.active_extent_at(ino, from)?
            && extent.start < range.end
        {
            extents.push(extent);
            from = extent.end();
            if from >= range.end {
                return Ok(extents);
            }
        }
        for extent in self.extents(ino, from, range.end).take(most - extents.len()) {
            let extent = extent?;
            extents.push(extent);
            // Asking for one more would cost a query of the database.
            if extent.end() >= range.end {
                break;
            }
        }
        Ok(extents)
    }

    /// Extents do not overlap, so one of the active layer that holds the offset leaves nothing to ask the database.
    fn active_extent_at(&self, ino: Ino, offset: u64) -> Result<Option<Extent>> {
        let Some((key, value)) = self.next_active(&extent_key(ino, offset).successor()) else {
            return Ok(None);
        };
        if key.table() != Table::Extents || key.inode()? != ino {
            return Ok(None);
        }
        let extent = extent_of(key, value)?;
        Ok((extent.start <= offset).then_some(extent))
    }

    /// As `first_extents`, each clipped to the range.
    pub fn extents_within(&self, ino: Ino, range: Range<u64>, most: usize) -> Result<Vec<Extent>> {
        let extents = self.first_extents(ino, range.clone(), most)?;
        Ok(extents.iter().filter_map(|extent| extent.clip(range.start, range.end)).collect())
    }

    pub fn find_chunk(&self, id: ChunkId) -> Result<Option<Chunk>> {
        self.get(&chunk_key(id))
    }

    /// The row of a chunk that an extent names.
    pub fn chunk(&self, id: ChunkId) -> Result<Chunk> {
        self.find_chunk(id)?.ok_or_else(|| {
            Error::from(Damage::Rows(format!("chunk {} is not in the chunk table", id.0)))
        })
    }

    pub fn chunks(&self, from: ChunkId) -> impl Iterator<Item = Result<(ChunkId, Chunk)>> {
        self.numbered(Table::Chunks, from.0, ChunkId)
    }

    /// The extents that name a chunk, in order of their offset in it, going on behind `after`.
    pub fn references(
        &self,
        id: ChunkId,
        after: Option<Reference>,
    ) -> impl Iterator<Item = Result<Reference>> {
        let prefix = Table::References.key().number(id.0);
        let from = match after {
            Some(after) => reference_key(&after).successor(),
            None => prefix.clone(),
        };
        let end = dependents_prefix(id);
        let rows = self.scan(&prefix, from);
        rows.take_while(move |row| !matches!(row, Ok((key, _)) if *key >= end)).map(move |row| {
            let (key, value) = row?;
            let [_, offset, ino, start] = key.numbers()?;
            let slice = Slice::new(id, offset as usize, decode::<u64>(&key, &value)? as usize);
            Ok(Reference { ino: Ino(ino), extent: Extent { start, slice } })
        })
    }

    /// The chunks that are coded against this one, from the id `from` on.
    pub fn dependents(
        &self,
        base: ChunkId,
        from: ChunkId,
    ) -> impl Iterator<Item = Result<ChunkId>> {
        self.scan(&dependents_prefix(base), dependent_key(base, from)).map(|row| {
            let (key, _) = row?;
            let [_base, _offset, dependent] = key.numbers()?;
            Ok(ChunkId(dependent))
        })
    }

    pub fn has_reference(&self, reference: &Reference) -> Result<bool> {
        Ok(self.get(&reference_key(reference))? == Some(u64::from(reference.extent.slice.len)))
    }

    /// The bytes of live chunks in a segment.
    pub fn live(&self, segment: SegmentId) -> Result<u64> {
        Ok(self.get(&segment_key(segment))?.unwrap_or(0))
    }

    pub fn live_segments(&self) -> impl Iterator<Item = Result<(SegmentId, u64)>> {
        self.numbered(Table::Segments, 0, SegmentId)
    }

    /// By codec name.
    pub fn usage(&self) -> impl Iterator<Item = Result<(String, Usage)>> {
        self.scan(&Table::Usage.key(), Table::Usage.key()).map(|row| {
            let (key, value) = row?;
            Ok((String::from_utf8_lossy(key.fields()).into(), decode(&key, &value)?))
        })
    }

    pub fn has_chore(&self, chore: Chore, id: u64) -> Result<bool> {
        Ok(self.get_with(&chore_key(chore, id), |_| Ok(()))?.is_some())
    }

    pub fn has_any_chore(&self) -> Result<bool> {
        let all = Table::Chores.key();
        Ok(self.scan(&all, all.clone()).next().transpose()?.is_some())
    }

    /// The inode numbers or chunk ids that have this chore, from `from` on.
    pub fn chores(&self, chore: Chore, from: u64) -> impl Iterator<Item = Result<u64>> {
        self.scan(&Table::Chores.key().number(chore as u64), chore_key(chore, from)).map(|row| {
            let (key, _) = row?;
            let [_chore, id] = key.numbers()?;
            Ok(id)
        })
    }

    /// Where content with this hash was stored; the chunk may have died since.
    pub fn hashed(&self, hash: &Hash, len: usize) -> Result<Option<Slice>> {
        let start = self.get::<HashedStart>(&hash_key(hash))?;
        Ok(start.map(|start| Slice { chunk: start.chunk, offset: start.offset, len: len as u32 }))
    }

    /// The keys of the hash index from `from` on, each with its chunk.
    pub fn hashes(&self, from: Key) -> impl Iterator<Item = Result<(Key, ChunkId)>> {
        self.scan(&Table::Hashes.key(), from).map(|row| {
            let (key, value) = row?;
            let start: HashedStart = decode(&key, &value)?;
            Ok((key, start.chunk))
        })
    }
}

fn extent_of(key: &Key, value: &[u8]) -> Result<Extent> {
    let slice: Slice = decode(key, value)?;
    let [_ino, end] = key.numbers()?;
    let start = end.checked_sub(slice.len.into()).ok_or_else(|| malformed(key))?;
    Ok(Extent { start, slice })
}
