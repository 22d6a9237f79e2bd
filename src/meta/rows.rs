//! What the rows mean.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::SnapshotId;
use crate::segments::{ChunkId, ChunkOffset, Place, Slice};

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// A mode's permission bits, with suid, sgid and sticky. The file type lies above them.
pub(super) const PERMISSION_BITS: u16 = 0o7777;
pub(super) const KIND_SHIFT: u32 = 12;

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
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            secs: nanos.div_euclid(NANOS_PER_SECOND) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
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
            .find(|kind| kind.bits() == mode & !u32::from(PERMISSION_BITS))
    }

    pub fn bits(self) -> u32 {
        (self as u32) << KIND_SHIFT
    }
}

/// What `chattr +i` and `+a` set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Protection {
    pub is_immutable: bool,
    pub is_append_only: bool,
}

impl Protection {
    pub fn is_set(self) -> bool {
        self.is_immutable || self.is_append_only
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
    /// `None` if the first release made it, or has changed it since.
    pub birth: Option<Time>,
    pub has_xattrs: bool,
    /// It has often been read or overwritten at random, so it keeps small chunks.
    pub random_reads: bool,
    /// Extents remain beyond its size.
    pub is_trimming: bool,
    pub protection: Protection,
    pub target: Vec<u8>,
    /// Empty if inherited.
    pub policy: String,
    /// Set in a shadow, which has no name and only holds extents for snapshots.
    pub shadow_of: Option<Origin>,
}

/// The file whose former extents a shadow holds, and the tag under which they were saved.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub ino: Ino,
    pub tag: SnapshotId,
}

impl Inode {
    /// Every other field is zero or empty.
    pub fn blank(kind: Kind) -> Self {
        Self {
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink: 0,
            rdev: 0,
            size: 0,
            mapped: 0,
            entries: 0,
            next_serial: 0,
            parent: Ino::default(),
            atime: Time::default(),
            mtime: Time::default(),
            ctime: Time::default(),
            birth: None,
            has_xattrs: false,
            random_reads: false,
            is_trimming: false,
            protection: Protection::default(),
            target: Vec::new(),
            policy: String::new(),
            shadow_of: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Listings run from the highest down, so that one never meets entries made after it began.
    pub serial: u64,
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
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
        let start = self.start.max(from);
        let end = self.end().min(to);
        if start >= end {
            return None;
        }
        let slice = self.slice.part((start - self.start) as u32, (end - start) as u32);
        Some(Self { start, slice })
    }

    /// Joins all that can be joined. They are in the order of the file.
    pub fn join_all(mut extents: Vec<Self>) -> Vec<Self> {
        extents.dedup_by(|next, previous| {
            let joined = previous.join(*next);
            *previous = joined.unwrap_or(*previous);
            joined.is_some()
        });
        extents
    }

    /// Both as one extent, if `next` follows this one in the file and in the chunk.
    pub(super) fn join(self, next: Self) -> Option<Self> {
        let follows = self.end() == next.start
            && self.slice.chunk == next.slice.chunk
            && self.slice.end() == next.slice.offset;
        if !follows {
            return None;
        }
        let slice = Slice { len: self.slice.len + next.slice.len, ..self.slice };
        Some(Self { start: self.start, slice })
    }
}

/// Where the content with some hash begins. Whoever looks the hash up knows the length.
#[derive(Debug, Clone, Copy)]
pub(super) struct HashedStart {
    pub chunk: ChunkId,
    pub offset: ChunkOffset,
}

/// An extent, as seen from its chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub ino: Ino,
    pub extent: Extent,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Chunk {
    /// The lengths of all extents that name it, added up. The row goes when this reaches zero, unless
    /// it is a base.
    pub referenced_bytes: u64,
    /// Other chunks, its dependents, are coded against it.
    pub is_base: bool,
    pub owner: u32,
    /// When its data was last written, in seconds since 1970.
    pub written: u64,
    pub policy: String,
    /// Made by optimize, so its content is in the hash index.
    pub optimized: bool,
    /// A policy under which optimize found nothing smaller; empty if none.
    pub no_gain_under: String,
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
    /// The chunk that it is coded against, which is older and has no base itself.
    pub base: Option<ChunkId>,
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

/// Work that was put off; kept in the store so that it outlives a crash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    /// An inode with no links, to delete once nobody holds it.
    Orphan = 0,
    /// A file with extents beyond its size.
    Trim = 1,
    /// A file whose chunks may belong to its former owner.
    NewOwner = 2,
    /// A chunk that may be partly dead.
    PartlyDead = 3,
    /// A chunk that holds scattered overwrites.
    Scattered = 4,
    /// A chunk that may hold the data of several owners.
    Mixed = 5,
    /// A file that is read at random, and may have large chunks.
    Split = 6,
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
    /// Decoded bytes of optimized chunks.
    pub hashed: u64,
    /// Decoded bytes of the chunks that have died since the hash index was last swept.
    pub hashed_dead: u64,
    /// The background pass is done with every chunk below this id.
    pub cold_mark: u64,
}
