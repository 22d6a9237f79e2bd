//! Between fuser's types and ours, and the frame in which every request runs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fuser::*;

use super::Handler;
use crate::error::{Error, Result};
use crate::fs::{Attributes, Caller, Fs};
use crate::meta::{Ino, Kind, Time};

/// Every change passes through this kernel, so what it has cached stays right.
pub const TTL: Duration = Duration::from_secs(86_400);
/// Inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);
const FILE_BLOCK: u32 = 128 << 10;
const DIRECTORY_SIZE: u32 = 4096;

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
        blocks: stored.div_ceil(512).max(is_file.into()),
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
    let inode = crate::fs::NewNode::new(Kind::File, 0, 0, 0).inode(Ino(0));
    file_attr(&Attributes { ino: Ino(0), inode, stored: 0 })
}

/// The caller's `status` file; empty if it is hidden from us.
pub fn process_status(request: &Request) -> String {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    String::from_utf8_lossy(&status).into_owned()
}

/// A request names only the primary group; the others are read from the process if `all_groups`.
pub fn caller(request: &Request, all_groups: bool) -> Caller {
    let uid = request.uid().unwrap_or(u32::MAX);
    let status = if all_groups { process_status(request) } else { String::new() };
    let others = status
        .lines()
        .filter_map(|line| line.strip_prefix("Groups:"))
        .flat_map(str::split_whitespace);
    Caller {
        uid,
        groups: others.filter_map(|group| group.parse().ok()).chain(request.gid()).collect(),
    }
}

/// Turns a panic into EIO, and logs the errors that the caller sees only as EIO.
pub fn contain<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Errno> {
    let result =
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::Panicked("a request")));
    result.map_err(|error| {
        if error.is_failure() || matches!(error, Error::Unavailable { .. }) {
            tracing::error!("{error}");
        }
        Errno::from_i32(error.errno().raw_os_error())
    })
}

pub trait Fail {
    fn fail(self, errno: Errno);
}

macro_rules! can_fail {
    ($($reply:ty),*) => {$(
        impl Fail for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

can_fail!(
    ReplyAttr,
    ReplyBmap,
    ReplyCreate,
    ReplyData,
    ReplyEmpty,
    ReplyEntry,
    ReplyIoctl,
    ReplyOpen,
    ReplyPoll,
    ReplyStatfs,
    ReplyStatx,
    ReplyWrite,
    ReplyXattr
);

impl Handler {
    pub fn serve<R: Fail, T>(
        &self,
        request: &Request,
        reply: R,
        work: impl FnOnce(&Fs) -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        let _turn = self.turns.take(request.pid());
        match contain(|| work(&self.fs)) {
            Ok(value) => send(reply, value),
            Err(errno) => reply.fail(errno),
        }
    }

    /// ENOSYS ends requests of this kind for good.
    pub fn decline(&self, request: &Request, reply: impl Fail) {
        let _turn = self.turns.take(request.pid());
        reply.fail(Errno::ENOSYS);
    }

    pub fn serve_empty(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        work: impl FnOnce(&Fs) -> Result<()>,
    ) {
        self.serve(request, reply, work, |reply, ()| reply.ok());
    }

    pub fn serve_attr(
        &self,
        request: &Request,
        reply: ReplyAttr,
        work: impl FnOnce(&Fs) -> Result<Attributes>,
    ) {
        self.serve(request, reply, work, |reply, attributes| {
            reply.attr(&TTL, &file_attr(&attributes))
        });
    }

    /// The kernel holds the inode from the reply until it says to forget it.
    pub fn serve_entry(
        &self,
        request: &Request,
        reply: ReplyEntry,
        work: impl FnOnce(&Fs) -> Result<Attributes>,
    ) {
        self.serve(request, reply, work, |reply, made| {
            self.fs.hold(made.ino);
            reply.entry(&TTL, &file_attr(&made), GENERATION);
        });
    }

    /// A `size` of zero asks only for the length.
    pub fn serve_xattr(
        &self,
        request: &Request,
        reply: ReplyXattr,
        size: u32,
        work: impl FnOnce(&Fs) -> Result<Vec<u8>>,
    ) {
        self.serve(request, reply, work, |reply, value| match size as usize {
            0 => reply.size(value.len() as u32),
            size if size < value.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&value),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_a_request_becomes_eio() {
        assert_eq!(contain::<()>(|| panic!("on purpose")).unwrap_err().code(), libc::EIO);
    }
}
