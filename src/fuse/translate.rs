//! Between fuser's types and ours.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo, Owner, RenameFlags, Request, TimeOrNow};
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Attributes, Caller, NewNode, RenameMode, XattrMode};
use crate::meta::{Ino, Kind, Time};
use crate::text::escape;

/// Every change passes through this kernel, so what it has cached stays right.
pub const TTL: Duration = Duration::from_secs(86_400);
/// Inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);
const FILE_BLOCK: u32 = 128 << 10;
const DIRECTORY_SIZE: u32 = 4096;
/// The unit of `st_blocks`.
const STAT_BLOCK: u64 = 512;

impl From<INodeNo> for Ino {
    fn from(ino: INodeNo) -> Self {
        Self(ino.0)
    }
}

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

pub fn file_attr(Attributes { ino, inode, stored }: &Attributes) -> FileAttr {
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
        blksize: if is_file { FILE_BLOCK } else { DIRECTORY_SIZE },
        flags: 0,
    }
}

/// Inode zero, which the kernel caches as "no such name".
pub fn absent() -> FileAttr {
    let inode = NewNode::new(Kind::File, 0, 0, 0).inode(Ino(0));
    file_attr(&Attributes { ino: Ino(0), inode, stored: 0 })
}

pub fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode {
    NewNode { umask: umask as u16, ..NewNode::new(kind, mode, owner.uid, owner.gid) }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn xattr_mode(flags: i32) -> XattrMode {
    match flags {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Any,
    }
}

/// A field of the calling process's `status` file. `None` if that is hidden from us.
pub fn process_status(request: &Request, field: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
    for line in String::from_utf8_lossy(&status).lines() {
        if let Some((name, value)) = line.split_once(':')
            && name == field
        {
            return Some(value.trim().into());
        }
    }
    None
}

/// The caller with only its primary group, which is all that a request names.
pub fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid().unwrap_or(u32::MAX), groups: request.gid().into_iter().collect() }
}

pub fn caller_with_all_groups(request: &Request) -> Caller {
    let mut caller = caller(request);
    for group in process_status(request, "Groups").unwrap_or_default().split_whitespace() {
        if let Ok(group) = group.parse() {
            caller.groups.push(group);
        }
    }
    caller
}

/// Setting an ACL can change the mode, and whether set-gid stays then depends on the caller's groups.
pub fn caller_for_xattr(request: &Request, name: &OsStr) -> Caller {
    if name.as_bytes().starts_with(b"system.") && request.uid() != Some(0) {
        caller_with_all_groups(request)
    } else {
        caller(request)
    }
}

/// A name in the debug log. It is escaped only if the line is written.
pub struct Quoted<'a>(pub &'a OsStr);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "\"{}\"", escape(self.0.as_bytes()).replace('"', "\\x22"))
    }
}
