//! Between fuser's types and ours.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo, Owner, TimeOrNow};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::fs::{Attributes, NewNode, XattrMode};
use crate::meta::{Ino, Kind, Time};
use crate::text::escape;

/// Every change passes through this kernel or is announced to it, so what it has cached stays right.
pub const TTL: Duration = Duration::from_secs(86_400);
const FILE_BLOCK: u32 = 128 << 10;
const SMALL_BLOCK: u32 = 4096;
const DIRECTORY_SIZE: u32 = 4096;
/// The unit of `st_blocks`.
const STAT_BLOCK: u64 = 512;

impl From<TimeOrNow> for Time {
    fn from(time: TimeOrNow) -> Self {
        match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => Self::now(),
        }
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

pub fn file_attr(Attributes { ino, inode, stored, has_edges }: &Attributes) -> FileAttr {
    let is_file = inode.kind == Kind::File;
    FileAttr {
        ino: INodeNo(ino.0),
        size: if inode.kind == Kind::Directory { DIRECTORY_SIZE.into() } else { inode.size },
        // The kernel may hold data that we have not seen, and tar takes a file of no blocks for one hole.
        blocks: stored.div_ceil(STAT_BLOCK).max(if is_file { 1 } else { 0 }),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: std::time::UNIX_EPOCH,
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        // Programs size their buffers by this, and a large one would reach past an edge.
        blksize: if is_file && !has_edges { FILE_BLOCK } else { SMALL_BLOCK },
        flags: 0,
    }
}

/// A file handle is an inode number and these 32 bits. A crash takes back the numbers that were not committed,
/// so a handle could otherwise lead to a later file. The kernel wants zero for the root.
pub fn generation(Attributes { ino, inode, .. }: &Attributes) -> Generation {
    match inode.birth {
        Some(birth) if *ino != Ino::ROOT => {
            let hash = xxh3_64_with_seed(&birth.secs.to_le_bytes(), birth.nanos.into());
            Generation((hash as u32).max(1).into())
        }
        _ => Generation(0),
    }
}

/// Inode zero, which the kernel caches as "no such name".
pub fn absent() -> FileAttr {
    let inode = NewNode::new(Kind::File, 0, 0, 0).inode(Ino(0));
    file_attr(&Attributes { ino: Ino(0), inode, stored: 0, has_edges: false })
}

pub fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode {
    NewNode { umask: umask as u16, ..NewNode::new(kind, mode, owner.uid, owner.gid) }
}

pub fn xattr_mode(flags: i32) -> XattrMode {
    match flags {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Any,
    }
}

/// A name in the debug log. It is escaped only if the line is written.
pub struct Quoted<'a>(pub &'a OsStr);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "\"{}\"", escape(self.0.as_bytes()).replace('"', "\\x22"))
    }
}
