//! What the rows mean, and their bytes. docs/format.md describes the same layout.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::chunks::{ChunkId, ChunkOffset, Place, Position, SegmentId, Slice};
use crate::codec::{Profile, varint};

pub type Value = SmallVec<[u8; 40]>;

/// Never given out twice in one store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
}

/// As in a timespec, the nanoseconds count forward even before 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    /// By the coarse clock that the kernel stamps files with, so that no later write gets an earlier time.
    pub fn now() -> Self {
        let mut now = libc::timespec::default();
        // SAFETY: the pointer is to a live timespec, and this clock always exists.
        unsafe { libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut now) };
        Self { secs: now.tv_sec, nanos: now.tv_nsec as u32 }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|e| -(e.duration().as_nanos() as i128), |d| d.as_nanos() as i128);
        Self {
            secs: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// The values are the file type bits of a mode, shifted down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    pub fn of_mode(mode: u32) -> Option<Self> {
        use Kind::*;
        [File, Directory, Symlink, Fifo, CharDevice, BlockDevice, Socket]
            .into_iter()
            .find(|kind| kind.bits() == mode & !0o7777)
    }

    pub fn bits(self) -> u32 {
        (self as u32) << 12
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inode {
    pub kind: Kind,
    /// The permission bits, with suid, sgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    /// The bytes that extents cover.
    pub mapped: u64,
    /// In a directory: how many entries there are, and the serial of the next.
    pub entries: u64,
    pub next_serial: u64,
    /// The directory that holds it; for a file with several links, the one linked last.
    pub parent: Ino,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub has_xattrs: bool,
    /// It has often been read at random, so it keeps small chunks.
    pub random_reads: bool,
    /// Extents remain beyond its size.
    pub is_trimming: bool,
    pub target: Vec<u8>,
    /// Empty if inherited.
    pub policy: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Listings run from the highest down, so that one never meets entries made after it began.
    pub serial: u64,
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub slice: Slice,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.slice.len)
    }

    /// The part inside `from..to`, if any.
    pub fn clip(&self, from: u64, to: u64) -> Option<Self> {
        let (start, end) = (self.start.max(from), self.end().min(to));
        (start < end).then(|| Self {
            start,
            slice: self.slice.part((start - self.start) as u32, (end - start) as u32),
        })
    }
}

/// An extent, as seen from its chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub ino: Ino,
    pub extent: Extent,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Chunk {
    /// The lengths of all extents that name it, added up. The row goes when this reaches zero.
    pub refs: u64,
    pub owner: u32,
    /// When its data was last written, in seconds since 1970.
    pub written: u64,
    pub policy: String,
    /// Made by optimize, so its content is in the hash index.
    pub optimized: bool,
    /// A policy under which optimize found nothing smaller; empty if none.
    pub tried: String,
    /// Repair found it unreadable.
    pub lost: bool,
    /// `None` while it is still in a write buffer.
    pub stored: Option<Stored>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Stored {
    pub place: Place,
    /// Decoded.
    pub len: u32,
    pub codec: String,
    pub reason: Vec<u8>,
}

impl Stored {
    /// The codec without its parameters, as usage is counted.
    pub fn codec_name(&self) -> String {
        self.codec
            .split('+')
            .filter_map(|stage| stage.split(':').next())
            .collect::<Vec<_>>()
            .join("+")
    }
}

impl Chunk {
    /// The stored bytes that `len` referenced bytes account for; over all its extents, no more than the chunk.
    pub fn share(&self, len: u64) -> Option<f64> {
        let stored = self.stored.as_ref()?;
        Some(
            len as f64 * f64::from(stored.place.size)
                / self.refs.max(stored.len.into()).max(1) as f64,
        )
    }

    /// Whether it was written under a profile that the background pass improves on, and still is as written.
    pub fn is_waiting(&self) -> bool {
        let strong = |policy: &str, least: Profile| {
            Profile::ALL.iter().any(|p| *p >= least && p.name() == policy)
        };
        strong(&self.policy, Profile::Balanced)
            && !(self.optimized && strong(&self.policy, Profile::Small))
            && self.tried.is_empty()
    }
}

/// Work that was put off; kept in the store so that it outlives a crash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    /// An inode with no links, to delete once nobody holds it.
    Orphan = 0,
    /// A file with extents beyond its size.
    Trim = 1,
    /// A file whose chunks may belong to its former owner.
    Rehome = 2,
    /// A chunk that may be partly dead.
    Sparse = 3,
    /// A chunk that holds scattered overwrites.
    Scattered = 4,
    /// A chunk that may hold the data of several owners.
    Mixed = 5,
}

/// What one codec holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical: u64,
    /// Shared bytes counted once.
    pub unique: u64,
    pub stored: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub next_ino: u64,
    pub next_chunk: u64,
    pub inodes: u64,
    /// Regular files, and the sum of their sizes.
    pub files: u64,
    pub logical: u128,
    /// Inodes that have a policy of their own.
    pub policies: u64,
    /// Decoded bytes in chunks that wait for the background pass.
    pub waiting: u64,
    /// Decoded bytes of optimized chunks: alive, and dead since the hash index was last swept.
    pub hashed: u64,
    pub hashed_dead: u64,
    /// The background pass is done with every chunk below this id.
    pub cold_mark: u64,
}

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
