//! The bytes of each kind of row. docs/format.md describes the same layout.
//!
//! It is written out by hand, and not derived with serde, so that no change to a struct or to a crate can change
//! the stored format, and so that an inode's many zero fields take no bytes.

use smallvec::SmallVec;

use super::rows::{HashedStart, KIND_SHIFT, PERMISSION_BITS};
use super::{
    Chunk, Entry, Ino, Inode, Kind, Origin, Protection, Snapshot, SnapshotId, Stored, Time, Totals,
    Usage,
};
use crate::codec::varint;
use crate::segments::{ChunkId, ChunkOffset, Place, Position, SegmentId, Slice};

/// Most values are this short, and then need no allocation.
const INLINE_LEN: usize = 40;

/// The fields of an inode that are left out where they are zero.
const OPTIONAL_FIELDS: usize = 10;
/// The link count is stored xor this, which makes the usual one zero.
const USUAL_NLINK: u32 = 1;
const INODE_HAS_XATTRS: u64 = 1;
const INODE_RANDOM_READS: u64 = 2;
const INODE_IS_TRIMMING: u64 = 4;
const INODE_IS_IMMUTABLE: u64 = 8;
const INODE_IS_APPEND_ONLY: u64 = 16;
const INODE_IS_SHADOW: u64 = 32;
const CHUNK_OPTIMIZED: u64 = 1;
const CHUNK_LOST: u64 = 2;
const CHUNK_IS_BASE: u64 = 4;

const SNAPSHOT_IS_AUTOMATIC: u64 = 1;
const SNAPSHOT_IS_DELETED: u64 = 2;
/// An entry has the file type in this many bits, below the inode number.
const ENTRY_KIND_BITS: u32 = 4;

pub type Value = SmallVec<[u8; INLINE_LEN]>;

/// A value that can stand in a row.
pub trait Row: Sized {
    fn put(&self, out: &mut Value);
    fn take(input: &mut &[u8]) -> Option<Self>;

    fn encode(&self) -> Value {
        let mut out = Value::new();
        self.put(&mut out);
        out
    }
}

fn put_all<const N: usize>(out: &mut Value, numbers: [u64; N]) {
    for number in numbers {
        varint::put(out, number);
    }
}

fn take_all<const N: usize>(input: &mut &[u8]) -> Option<[u64; N]> {
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = varint::take(input)?;
    }
    Some(numbers)
}

fn put_bytes(out: &mut Value, bytes: &[u8]) {
    varint::put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

fn take_bytes(input: &mut &[u8]) -> Option<Vec<u8>> {
    let len = usize::try_from(varint::take(input)?).ok()?;
    input.split_off(..len).map(<[u8]>::to_vec)
}

fn take_text(input: &mut &[u8]) -> Option<String> {
    String::from_utf8(take_bytes(input)?).ok()
}

fn flag(is_set: bool, bit: u64) -> u64 {
    if is_set { bit } else { 0 }
}

/// Maps 0, -1, 1, -2 and so on to 0, 1, 2, 3, so that a small number is short whatever its sign.
fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

/// The times of an inode lie close together, so each is stored as its distance from the one before.
fn put_time(out: &mut Value, time: Time, previous: Time) {
    put_all(out, [zigzag(time.secs.wrapping_sub(previous.secs)), time.nanos.into()]);
}

fn take_time(input: &mut &[u8], previous: Time) -> Option<Time> {
    let [distance, nanos] = take_all(input)?;
    Some(Time { secs: previous.secs.wrapping_add(unzigzag(distance)), nanos: nanos as u32 })
}

/// Most files are born in the tick of their ctime, and this then makes the nanoseconds zero.
fn xor_nanos(birth: Time, ctime: Time) -> Time {
    Time { secs: birth.secs, nanos: birth.nanos ^ ctime.nanos }
}

/// A mask with a bit for each field that is not zero, then those fields.
fn put_optional(out: &mut Value, fields: [u64; OPTIONAL_FIELDS]) {
    let mut mask = 0;
    for (bit, field) in fields.into_iter().enumerate() {
        mask |= flag(field != 0, 1 << bit);
    }
    varint::put(out, mask);
    for field in fields {
        if field != 0 {
            varint::put(out, field);
        }
    }
}

fn take_optional(input: &mut &[u8]) -> Option<[u64; OPTIONAL_FIELDS]> {
    let mask = varint::take(input)?;
    let mut fields = [0; OPTIONAL_FIELDS];
    for (bit, field) in fields.iter_mut().enumerate() {
        if mask & (1 << bit) != 0 {
            *field = varint::take(input)?;
        }
    }
    Some(fields)
}

impl Row for u64 {
    fn put(&self, out: &mut Value) {
        varint::put(out, *self);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        varint::take(input)
    }
}

impl Row for Inode {
    fn put(&self, out: &mut Value) {
        let flags = flag(self.has_xattrs, INODE_HAS_XATTRS)
            | flag(self.random_reads, INODE_RANDOM_READS)
            | flag(self.is_trimming, INODE_IS_TRIMMING)
            | flag(self.protection.is_immutable, INODE_IS_IMMUTABLE)
            | flag(self.protection.is_append_only, INODE_IS_APPEND_ONLY)
            | flag(self.shadow_of.is_some(), INODE_IS_SHADOW);
        let optional = [
            self.uid.into(),
            self.gid.into(),
            u64::from(self.nlink ^ USUAL_NLINK),
            self.size ^ self.mapped,
            self.entries,
            self.next_serial,
            flags,
            self.rdev.into(),
            self.target.len() as u64,
            self.policy.len() as u64,
        ];
        out.extend_from_slice(&(self.kind.bits() as u16 | self.mode).to_le_bytes());
        put_all(out, [self.size, self.parent.0]);
        put_optional(out, optional);
        put_time(out, self.mtime, Time::default());
        put_time(out, self.ctime, self.mtime);
        put_time(out, self.atime, self.ctime);
        out.extend_from_slice(&self.target);
        out.extend_from_slice(self.policy.as_bytes());
        if let Some(Origin { ino, tag }) = self.shadow_of {
            put_all(out, [ino.0, tag.0]);
        }
        if let Some(birth) = self.birth {
            put_time(out, xor_nanos(birth, self.ctime), self.ctime);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mode = u16::from_le_bytes(input.split_off(..2)?.try_into().ok()?);
        let [size, parent] = take_all(input)?;
        let [uid, gid, nlink, unmapped, entries, next_serial, flags, rdev, target_len, policy_len] =
            take_optional(input)?;
        let mtime = take_time(input, Time::default())?;
        let ctime = take_time(input, mtime)?;
        let atime = take_time(input, ctime)?;
        let target = input.split_off(..target_len as usize)?.to_vec();
        let policy = String::from_utf8(input.split_off(..policy_len as usize)?.to_vec()).ok()?;
        let mut shadow_of = None;
        if flags & INODE_IS_SHADOW != 0 {
            let [ino, tag] = take_all(input)?;
            shadow_of = Some(Origin { ino: Ino(ino), tag: SnapshotId(tag) });
        }
        let mut birth = None;
        if !input.is_empty() {
            birth = Some(xor_nanos(take_time(input, ctime)?, ctime));
        }
        Some(Self {
            kind: Kind::of_mode(mode.into())?,
            mode: mode & PERMISSION_BITS,
            uid: uid as u32,
            gid: gid as u32,
            nlink: nlink as u32 ^ USUAL_NLINK,
            rdev: rdev as u32,
            size,
            mapped: size ^ unmapped,
            entries,
            next_serial,
            parent: Ino(parent),
            atime,
            mtime,
            ctime,
            birth,
            has_xattrs: flags & INODE_HAS_XATTRS != 0,
            random_reads: flags & INODE_RANDOM_READS != 0,
            is_trimming: flags & INODE_IS_TRIMMING != 0,
            protection: Protection {
                is_immutable: flags & INODE_IS_IMMUTABLE != 0,
                is_append_only: flags & INODE_IS_APPEND_ONLY != 0,
            },
            target,
            policy,
            shadow_of,
        })
    }
}

/// The serial is in the key.
impl Row for Entry {
    fn put(&self, out: &mut Value) {
        varint::put(out, self.ino.0 << ENTRY_KIND_BITS | self.kind as u64);
        out.extend_from_slice(&self.name);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let ino_and_kind = varint::take(input)?;
        let ino = Ino(ino_and_kind >> ENTRY_KIND_BITS);
        let kind = Kind::of_mode((ino_and_kind as u32 % (1 << ENTRY_KIND_BITS)) << KIND_SHIFT)?;
        Some(Self { serial: 0, name: std::mem::take(input).to_vec(), ino, kind })
    }
}

/// The id is in the key.
impl Row for Snapshot {
    fn put(&self, out: &mut Value) {
        let flags = flag(self.is_automatic, SNAPSHOT_IS_AUTOMATIC)
            | flag(self.is_deleted, SNAPSHOT_IS_DELETED);
        put_all(out, [flags, self.next_ino]);
        put_time(out, self.time, Time::default());
        out.extend_from_slice(&self.name);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [flags, next_ino] = take_all(input)?;
        Some(Self {
            id: SnapshotId(0),
            time: take_time(input, Time::default())?,
            name: std::mem::take(input).to_vec(),
            next_ino,
            is_automatic: flags & SNAPSHOT_IS_AUTOMATIC != 0,
            is_deleted: flags & SNAPSHOT_IS_DELETED != 0,
        })
    }
}

impl Row for Slice {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.chunk.0, self.offset.0.into(), self.len.into()]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [chunk, offset, len] = take_all(input)?;
        // `Slice::end` must not overflow.
        u32::try_from(offset.checked_add(len)?).ok()?;
        Some(Self { chunk: ChunkId(chunk), offset: ChunkOffset(offset as u32), len: len as u32 })
    }
}

/// The third number is always zero, and means nothing.
impl Row for HashedStart {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.chunk.0, self.offset.0.into(), 0]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [chunk, offset, _] = take_all(input)?;
        Some(Self { chunk: ChunkId(chunk), offset: ChunkOffset(offset.try_into().ok()?) })
    }
}

impl Row for Chunk {
    fn put(&self, out: &mut Value) {
        let flags = flag(self.optimized, CHUNK_OPTIMIZED)
            | flag(self.lost, CHUNK_LOST)
            | flag(self.is_base, CHUNK_IS_BASE);
        put_all(out, [self.referenced_bytes, self.owner.into(), self.written, flags]);
        put_bytes(out, self.policy.as_bytes());
        put_bytes(out, self.no_gain_under.as_bytes());
        if let Some(Stored { place, len, codec, reason, base }) = &self.stored {
            put_all(out, [place.segment.0, place.offset, place.size.into(), (*len).into()]);
            put_bytes(out, codec.as_bytes());
            put_bytes(out, reason);
            if let Some(base) = base {
                varint::put(out, base.0);
            }
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [referenced_bytes, owner, written, flags] = take_all(input)?;
        let policy = take_text(input)?;
        let no_gain_under = take_text(input)?;
        let mut stored = None;
        if !input.is_empty() {
            let [segment, offset, size, len] = take_all(input)?;
            let place = Place { segment: SegmentId(segment), offset, size: size as u32 };
            stored = Some(Stored {
                place,
                len: len as u32,
                codec: take_text(input)?,
                reason: take_bytes(input)?,
                base: if input.is_empty() { None } else { Some(ChunkId(varint::take(input)?)) },
            });
        }
        Some(Self {
            referenced_bytes,
            is_base: flags & CHUNK_IS_BASE != 0,
            owner: owner as u32,
            written,
            policy,
            optimized: flags & CHUNK_OPTIMIZED != 0,
            no_gain_under,
            lost: flags & CHUNK_LOST != 0,
            stored,
        })
    }
}

impl Row for Usage {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.logical, self.unique, self.stored]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_all(input).map(|[logical, unique, stored]| Self { logical, unique, stored })
    }
}

impl Row for Position {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.commit, self.segment.0, self.offset]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_all(input).map(|[commit, segment, offset]| Self {
            commit,
            segment: SegmentId(segment),
            offset,
        })
    }
}

impl Row for Totals {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.next_ino, self.next_chunk, self.inodes, self.files]);
        put_all(out, [self.logical as u64, (self.logical >> 64) as u64]);
        put_all(out, [self.policies, self.waiting, self.hashed, self.hashed_dead, self.cold_mark]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [next_ino, next_chunk, inodes, files] = take_all(input)?;
        let [low, high] = take_all(input)?;
        let [policies, waiting, hashed, hashed_dead, cold_mark] = take_all(input)?;
        let logical = u128::from(high) << 64 | u128::from(low);
        Some(Self {
            next_ino,
            next_chunk,
            inodes,
            files,
            logical,
            policies,
            waiting,
            hashed,
            hashed_dead,
            cold_mark,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::NewNode;

    /// The first release reads a row only as far as it knows it.
    #[test]
    fn a_birth_time_follows_the_row_of_the_first_release() {
        let mut inode = NewNode::new(Kind::Symlink, 0o777, 7, 8).inode(Ino::ROOT);
        inode.target = b"target".into();
        inode.policy = "small".into();
        let older = Inode { birth: None, ..inode.clone() };
        assert_eq!(Inode::take(&mut &older.encode()[..]).as_ref(), Some(&older));
        assert_eq!(inode.encode()[..], [&older.encode()[..], &[0, 0]].concat());
        for birth in [Time::default(), Time { secs: i64::MIN, nanos: 999_999_999 }] {
            inode.birth = Some(birth);
            assert!(inode.encode().starts_with(&older.encode()));
            assert_eq!(Inode::take(&mut &inode.encode()[..]).as_ref(), Some(&inode));
        }
    }
}
