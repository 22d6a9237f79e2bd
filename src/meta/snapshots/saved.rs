//! The rows that are saved for snapshots: their keys, and typed reads. All inode numbers here are the live tree's.

use std::ops::Range;

use rangemap::RangeSet;

use super::SnapshotId;
use crate::error::Result;
use crate::meta::encoding::{Row, Value};
use crate::meta::key::{take_descending, take_number};
use crate::meta::overlay::{decode, malformed};
use crate::meta::{Entry, Ino, Inode, Key, Meta, Origin, Table};

/// Saved ranges are cut at multiples of this. One scan then finds all that matter to a read, whatever their tags.
pub const STRETCH: u64 = 1 << 20;
/// Passing over more rows than these would take longer than asking the database again.
const MAX_PASSED: usize = 32;

/// An inode as it was.
#[derive(Clone)]
pub struct SavedInode {
    pub tag: SnapshotId,
    /// `None` if repair has found it beyond saving.
    pub inode: Option<Inode>,
}

/// An entry that was removed, or made to lead elsewhere.
#[derive(Clone)]
pub struct SavedEntry {
    pub tag: SnapshotId,
    pub entry: Entry,
}

#[derive(Clone)]
pub struct SavedXattr {
    pub tag: SnapshotId,
    pub name: Vec<u8>,
    /// `None` if there was no such xattr.
    pub value: Option<Vec<u8>>,
}

/// A range of a file, within one stretch, that has been changed. Those of one tag do not overlap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SavedRange {
    pub tag: SnapshotId,
    pub range: Range<u64>,
    /// The inode that has its former extents, at the same offsets. `None` if it was a hole.
    pub shadow: Option<Ino>,
}

/// Says that an inode has saved rows with a tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Changed {
    pub tag: SnapshotId,
    pub ino: Ino,
    pub shadow: Option<Ino>,
}

/// What some tags have saved of a range.
#[derive(Default)]
pub struct SavedParts {
    /// Where several have saved a byte, only the earliest is here.
    pub parts: Vec<SavedRange>,
    pub covered: RangeSet<u64>,
}

pub fn inode_key(ino: Ino, tag: SnapshotId) -> Key {
    Table::SavedInodes.key().number(ino.0).number(tag.0)
}

fn entry_prefix(directory: Ino, serial: u64) -> Key {
    Table::SavedEntries.key().number(directory.0).descending(serial)
}

pub fn entry_key(directory: Ino, serial: u64, tag: SnapshotId) -> Key {
    entry_prefix(directory, serial).number(tag.0)
}

/// No name has a zero byte, so these keys sort as the names do.
fn xattr_prefix(ino: Ino, name: &[u8]) -> Key {
    Table::SavedXattrs.key().number(ino.0).bytes(name).bytes(&[0])
}

pub fn xattr_key(ino: Ino, name: &[u8], tag: SnapshotId) -> Key {
    xattr_prefix(ino, name).number(tag.0)
}

fn stretch_prefix(ino: Ino, offset: u64) -> Key {
    Table::SavedRanges.key().number(ino.0).number(offset / STRETCH)
}

/// A range is keyed by its last byte, so the first key from an offset on is the first range to reach it.
pub fn range_key(ino: Ino, tag: SnapshotId, last_byte: u64) -> Key {
    stretch_prefix(ino, last_byte).number(tag.0).number(last_byte % STRETCH)
}

pub fn changed_key(tag: SnapshotId, ino: Ino) -> Key {
    Table::Changed.key().number(tag.0).number(ino.0)
}

/// Of the stretch that an offset lies in.
pub fn start_of_stretch(offset: u64) -> u64 {
    offset - offset % STRETCH
}

pub fn end_of_stretch(offset: u64) -> u64 {
    start_of_stretch(offset).saturating_add(STRETCH)
}

/// Cuts a range where stretches end.
pub fn cut_into_stretches(
    Range { mut start, end }: Range<u64>,
) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let part = start..end.min(end_of_stretch(start));
        start = part.end;
        (!part.is_empty()).then_some(part)
    })
}

pub fn shadow_value(shadow: Option<Ino>) -> Value {
    shadow.unwrap_or_default().0.encode()
}

fn take_shadow(key: &Key, value: &[u8]) -> Result<Option<Ino>> {
    let number: u64 = decode(key, value)?;
    Ok((number != 0).then_some(Ino(number)))
}

impl SavedInode {
    pub fn of_row(key: &Key, value: &[u8]) -> Result<Self> {
        let [_ino, tag] = key.numbers()?;
        let inode = if value.is_empty() { None } else { Some(decode(key, value)?) };
        Ok(Self { tag: SnapshotId(tag), inode })
    }
}

impl SavedEntry {
    pub fn of_row(key: &Key, value: &[u8]) -> Result<Self> {
        let mut fields = key.rest();
        let serial = take_descending(&mut fields).ok_or_else(|| malformed(key))?;
        let tag = take_number(&mut fields).ok_or_else(|| malformed(key))?;
        Ok(Self { tag: SnapshotId(tag), entry: Entry { serial, ..decode(key, value)? } })
    }
}

impl SavedXattr {
    pub fn of_row(key: &Key, value: &[u8]) -> Result<Self> {
        let fields = key.rest();
        let len = memchr::memchr(0, fields).ok_or_else(|| malformed(key))?;
        let tag = take_number(&mut &fields[len + 1..]).ok_or_else(|| malformed(key))?;
        let value = value.get(1..).map(<[u8]>::to_vec);
        Ok(Self { tag: SnapshotId(tag), name: fields[..len].to_vec(), value })
    }

    /// A byte in front tells an empty value from none.
    pub fn encode(value: Option<&[u8]>) -> Value {
        value.map_or_else(Value::new, |value| Value::from_vec([&[1], value].concat()))
    }
}

impl SavedRange {
    pub fn of_row(key: &Key, mut value: &[u8]) -> Result<Self> {
        let [_ino, stretch, tag, last_byte] = key.numbers()?;
        let len = u64::take(&mut value).ok_or_else(|| malformed(key))?;
        if stretch >= u64::MAX / STRETCH || last_byte >= STRETCH || len == 0 || len > last_byte + 1
        {
            return Err(malformed(key));
        }
        let end = stretch * STRETCH + last_byte + 1;
        Ok(Self { tag: SnapshotId(tag), range: end - len..end, shadow: take_shadow(key, value)? })
    }

    pub fn key(&self, ino: Ino) -> Key {
        range_key(ino, self.tag, self.range.end - 1)
    }

    pub fn value(&self) -> Value {
        let mut value = (self.range.end - self.range.start).encode();
        value.extend(shadow_value(self.shadow));
        value
    }
}

impl Changed {
    fn of_row(key: &Key, value: &[u8]) -> Result<Self> {
        let [tag, ino] = key.numbers()?;
        Ok(Self { tag: SnapshotId(tag), ino: Ino(ino), shadow: take_shadow(key, value)? })
    }
}

/// A row of any of the four tables whose keys begin with an inode and have a tag.
#[derive(Clone)]
pub enum Saved {
    Inode(Box<SavedInode>),
    Entry(SavedEntry),
    Xattr(SavedXattr),
    Range(SavedRange),
}

impl Saved {
    pub const TABLES: [Table; 4] =
        [Table::SavedInodes, Table::SavedEntries, Table::SavedXattrs, Table::SavedRanges];

    pub fn of_row(key: &Key, value: &[u8]) -> Result<Self> {
        match key.table() {
            Table::SavedInodes => Ok(Self::Inode(Box::new(SavedInode::of_row(key, value)?))),
            Table::SavedEntries => SavedEntry::of_row(key, value).map(Self::Entry),
            Table::SavedXattrs => SavedXattr::of_row(key, value).map(Self::Xattr),
            Table::SavedRanges => SavedRange::of_row(key, value).map(Self::Range),
            _ => Err(malformed(key)),
        }
    }

    pub fn tag(&self) -> SnapshotId {
        match self {
            Self::Inode(saved) => saved.tag,
            Self::Entry(saved) => saved.tag,
            Self::Xattr(saved) => saved.tag,
            Self::Range(saved) => saved.tag,
        }
    }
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

    /// Of every tag, from the highest serial below `before` down.
    pub(super) fn saved_entries(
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
    pub(super) fn saved_serials(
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
    pub(super) fn saved_xattrs(&self, ino: Ino) -> impl Iterator<Item = Result<SavedXattr>> {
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

    /// The first range in the offset's stretch with the tag `from` or a later one, or else any of the next stretch
    /// that has some.
    pub(super) fn next_saved_range(
        &self,
        ino: Ino,
        offset: u64,
        from: SnapshotId,
    ) -> Result<Option<SavedRange>> {
        let prefix = Table::SavedRanges.key().number(ino.0);
        let from = stretch_prefix(ino, offset).number(from.0);
        self.parsed(&prefix, from, SavedRange::of_row).next().transpose()
    }

    /// The start of the first stretch, from that of `offset` on, in which a file has changed since a snapshot.
    pub fn next_changed_stretch(
        &self,
        ino: Ino,
        since: SnapshotId,
        mut offset: u64,
    ) -> Result<Option<u64>> {
        while let Some(saved) = self.next_saved_range(ino, offset, since)? {
            offset = start_of_stretch(saved.range.start);
            if saved.tag >= since {
                return Ok(Some(offset));
            }
        }
        Ok(None)
    }

    /// `wanted` lies within one stretch.
    pub fn saved_parts(
        &self,
        ino: Ino,
        tags: Range<SnapshotId>,
        wanted: Range<u64>,
    ) -> Result<SavedParts> {
        let mut found = SavedParts::default();
        let mut resume = Some(tags.start).filter(|first| *first < tags.end);
        while let Some(first) = resume {
            resume = self.add_saved_parts(&mut found, ino, first..tags.end, &wanted)?;
        }
        Ok(found)
    }

    /// Gives the tag with which to go on, once it has met many rows that lie elsewhere in the stretch.
    fn add_saved_parts(
        &self,
        found: &mut SavedParts,
        ino: Ino,
        tags: Range<SnapshotId>,
        wanted: &Range<u64>,
    ) -> Result<Option<SnapshotId>> {
        let from = range_key(ino, tags.start, wanted.start);
        let mut passed = 0;
        for saved in self.parsed(&stretch_prefix(ino, wanted.start), from, SavedRange::of_row) {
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
            if found.covered.gaps(wanted).next().is_none() {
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
        for part in cut_into_stretches(range) {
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
