//! The rows that are saved for snapshots: their keys and their values. All inode numbers here are the live tree's.

mod finding;

use std::ops::Range;

use super::SnapshotId;
use crate::error::Result;
use crate::meta::encoding::{Row, Value};
use crate::meta::key::{take_descending, take_number};
use crate::meta::overlay::{decode, malformed};
use crate::meta::{Entry, Ino, Inode, Key, Table};

/// Saved ranges are cut at multiples of this. One scan then finds all that matter to a read, whatever their tags.
pub const REGION: u64 = 1 << 20;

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

/// A range of a file, within one region, that has been changed. Those of one tag do not overlap.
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

fn region_prefix(ino: Ino, offset: u64) -> Key {
    Table::SavedRanges.key().number(ino.0).number(offset / REGION)
}

/// A range is keyed by its last byte, so the first key from an offset on is the first range to reach it.
pub fn range_key(ino: Ino, tag: SnapshotId, last_byte: u64) -> Key {
    region_prefix(ino, last_byte).number(tag.0).number(last_byte % REGION)
}

pub fn changed_key(tag: SnapshotId, ino: Ino) -> Key {
    Table::Changed.key().number(tag.0).number(ino.0)
}

/// Of the region that an offset lies in.
pub fn start_of_region(offset: u64) -> u64 {
    offset - offset % REGION
}

pub fn end_of_region(offset: u64) -> u64 {
    start_of_region(offset).saturating_add(REGION)
}

/// Cuts a range where regions end.
pub fn cut_into_regions(Range { mut start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let part = start..end.min(end_of_region(start));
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
        let [_ino, region, tag, last_byte] = key.numbers()?;
        let len = u64::take(&mut value).ok_or_else(|| malformed(key))?;
        if region >= u64::MAX / REGION || last_byte >= REGION || len == 0 || len > last_byte + 1 {
            return Err(malformed(key));
        }
        let end = region * REGION + last_byte + 1;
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
