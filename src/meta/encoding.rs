//! The bytes of each kind of row. docs/format.md describes the same layout.

use smallvec::SmallVec;

use super::{Chunk, Entry, Ino, Inode, Kind, Stored, Time, Totals, Usage};
use crate::codec::varint;
use crate::segments::{ChunkId, ChunkOffset, Place, Position, SegmentId, Slice};

pub type Value = SmallVec<[u8; 40]>;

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
    numbers.into_iter().for_each(|number| varint::put(out, number));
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
        // Most of these are zero in most inodes, so a mask says which are present.
        let rare = [
            self.uid.into(),
            self.gid.into(),
            u64::from(self.nlink ^ 1),
            self.size ^ self.mapped,
            self.entries,
            self.next_serial,
            u64::from(self.has_xattrs)
                | u64::from(self.random_reads) << 1
                | u64::from(self.is_trimming) << 2,
            self.rdev.into(),
            self.target.len() as u64,
            self.policy.len() as u64,
        ];
        let mask = rare.iter().rev().fold(0, |mask, field| mask << 1 | u64::from(*field != 0));
        out.extend_from_slice(&(self.kind.bits() as u16 | self.mode).to_le_bytes());
        put_all(out, [self.size, self.parent.0, mask]);
        rare.into_iter().filter(|field| *field != 0).for_each(|field| varint::put(out, field));
        let mut previous = 0;
        for time in [self.mtime, self.ctime, self.atime] {
            let step = time.secs.wrapping_sub(std::mem::replace(&mut previous, time.secs));
            put_all(out, [(step << 1 ^ step >> 63) as u64, time.nanos.into()]);
        }
        out.extend_from_slice(&self.target);
        out.extend_from_slice(self.policy.as_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mode = u16::from_le_bytes(input.split_off(..2)?.try_into().ok()?);
        let [size, parent, mask] = take_all(input)?;
        let mut rare = [0; 10];
        for (bit, field) in rare.iter_mut().enumerate() {
            *field = if mask >> bit & 1 != 0 { varint::take(input)? } else { 0 };
        }
        let [uid, gid, nlink, unmapped, entries, next_serial, flags, rdev, target_len, policy_len] =
            rare;
        let mut secs = 0i64;
        let mut time = || {
            let [step, nanos] = take_all(input)?;
            secs = secs.wrapping_add((step >> 1) as i64 ^ -((step & 1) as i64));
            Some(Time { secs, nanos: nanos as u32 })
        };
        let (mtime, ctime, atime) = (time()?, time()?, time()?);
        Some(Self {
            kind: Kind::of_mode(mode.into())?,
            mode: mode & 0o7777,
            uid: uid as u32,
            gid: gid as u32,
            nlink: nlink as u32 ^ 1,
            rdev: rdev as u32,
            size,
            mapped: size ^ unmapped,
            entries,
            next_serial,
            parent: Ino(parent),
            atime,
            mtime,
            ctime,
            has_xattrs: flags & 1 != 0,
            random_reads: flags & 2 != 0,
            is_trimming: flags & 4 != 0,
            target: input.split_off(..target_len as usize)?.to_vec(),
            policy: String::from_utf8(input.split_off(..policy_len as usize)?.to_vec()).ok()?,
        })
    }
}

/// The serial is in the key.
impl Row for Entry {
    fn put(&self, out: &mut Value) {
        varint::put(out, self.ino.0 << 4 | self.kind as u64);
        out.extend_from_slice(&self.name);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let both = varint::take(input)?;
        let kind = Kind::of_mode((both as u32 & 15) << 12)?;
        Some(Self { serial: 0, name: std::mem::take(input).to_vec(), ino: Ino(both >> 4), kind })
    }
}

impl Row for Slice {
    fn put(&self, out: &mut Value) {
        put_all(out, [self.chunk.0, self.offset.0.into(), self.len.into()]);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [chunk, offset, len] = take_all(input)?;
        u32::try_from(offset.checked_add(len)?).ok()?;
        Some(Self { chunk: ChunkId(chunk), offset: ChunkOffset(offset as u32), len: len as u32 })
    }
}

impl Row for Chunk {
    fn put(&self, out: &mut Value) {
        let flags = u64::from(self.optimized) | u64::from(self.lost) << 1;
        put_all(out, [self.refs, self.owner.into(), self.written, flags]);
        put_bytes(out, self.policy.as_bytes());
        put_bytes(out, self.tried.as_bytes());
        if let Some(Stored { place, len, codec, reason }) = &self.stored {
            put_all(out, [place.segment.0, place.offset, place.size.into(), (*len).into()]);
            put_bytes(out, codec.as_bytes());
            put_bytes(out, reason);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [refs, owner, written, flags] = take_all(input)?;
        let (policy, tried) = (take_text(input)?, take_text(input)?);
        let mut stored = None;
        if !input.is_empty() {
            let [segment, offset, size, len] = take_all(input)?;
            let place = Place { segment: SegmentId(segment), offset, size: size as u32 };
            stored = Some(Stored {
                place,
                len: len as u32,
                codec: take_text(input)?,
                reason: take_bytes(input)?,
            });
        }
        Some(Self {
            refs,
            owner: owner as u32,
            written,
            policy,
            optimized: flags & 1 != 0,
            tried,
            lost: flags & 2 != 0,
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
        let [
            next_ino,
            next_chunk,
            inodes,
            files,
            low,
            high,
            policies,
            waiting,
            hashed,
            hashed_dead,
            cold_mark,
        ] = take_all(input)?;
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
