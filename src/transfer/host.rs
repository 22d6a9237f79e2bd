//! One open file of the host, of any kind: its status, its data, and its extended attributes.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{
    self as sys, AtFlags, IFlags, Mode, OFlags, SeekFrom, Stat, Timespec, Timestamps,
};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::meta::{Kind, Protection, Time};

pub const ACLS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];
/// The kernel's limit on a value, and on a list of names.
const MAX_XATTR: usize = 65_536;

pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(u64, u64);

impl Identity {
    pub fn of(stat: &Stat) -> Self {
        Self(stat.st_dev, stat.st_ino)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Status {
    pub identity: Identity,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u64,
    pub rdev: u32,
    pub size: u64,
    /// The bytes of its blocks.
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Status {
    pub fn of(fd: impl AsFd) -> Result<Self> {
        Self::new(&sys::fstat(fd)?)
    }

    pub fn at(directory: BorrowedFd, name: &[u8]) -> Result<Self> {
        Self::new(&sys::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn new(stat: &Stat) -> Result<Self> {
        Ok(Self {
            identity: Identity::of(stat),
            kind: Kind::of_mode(stat.st_mode).ok_or(Errno::OPNOTSUPP)?,
            mode: stat.st_mode & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            links: stat.st_nlink as _,
            // Linux has 32 bits of device number, and they lie here as FUSE wants them.
            rdev: stat.st_rdev as u32,
            size: stat.st_size as u64,
            allocated: (stat.st_blocks as u64).saturating_mul(512),
            atime: Time { secs: stat.st_atime as _, nanos: stat.st_atime_nsec as u32 },
            mtime: Time { secs: stat.st_mtime as _, nanos: stat.st_mtime_nsec as u32 },
            ctime: Time { secs: stat.st_ctime as _, nanos: stat.st_ctime_nsec as u32 },
        })
    }

    /// Whether it is the same file as `earlier`, with nothing done to it since.
    pub fn is_unchanged(&self, earlier: &Self) -> bool {
        let stamp = |status: &Self| (status.identity, status.size, status.mtime, status.ctime);
        stamp(self) == stamp(earlier)
    }
}

pub fn timestamps(atime: Time, mtime: Time) -> Timestamps {
    let convert = |time: Time| Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
    Timestamps { last_access: convert(atime), last_modification: convert(mtime) }
}

/// A symlink or special file cannot safely be opened, so its descriptor only names it. Most calls refuse
/// such a descriptor, but take this path, which leads to the file itself and never on through a symlink.
pub fn path_of(fd: BorrowedFd, kind: Kind) -> Option<String> {
    (!matches!(kind, Kind::File | Kind::Directory))
        .then(|| format!("/proc/self/fd/{}", fd.as_raw_fd()))
}

/// None for a kind of file or a filesystem that has no flags.
pub fn protection(fd: BorrowedFd, kind: Kind) -> Protection {
    if !matches!(kind, Kind::File | Kind::Directory) {
        return Protection::default();
    }
    let flags = sys::ioctl_getflags(fd).unwrap_or(IFlags::empty());
    Protection {
        is_immutable: flags.contains(IFlags::IMMUTABLE),
        is_append_only: flags.contains(IFlags::APPEND),
    }
}

pub fn add_protection(fd: BorrowedFd, protection: Protection) -> rustix::io::Result<()> {
    let mut flags = sys::ioctl_getflags(fd)?;
    if protection.is_immutable {
        flags |= IFlags::IMMUTABLE;
    }
    if protection.is_append_only {
        flags |= IFlags::APPEND;
    }
    sys::ioctl_setflags(fd, flags)
}

pub fn changed() -> Error {
    Error::Refused("it changed while it was being read".into())
}

/// Anything but a directory.
pub struct Node {
    pub fd: OwnedFd,
    pub status: Status,
}

impl Node {
    /// `kind` is what the name was last seen to be.
    pub fn open(directory: BorrowedFd, name: &[u8], kind: Kind) -> Result<Self> {
        let open = |flags: OFlags| {
            sys::openat(directory, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
        };
        // It may have become a pipe or a terminal since.
        let reading = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
        let fd = match kind {
            Kind::File => open(reading | OFlags::NOATIME).or_else(|_| open(reading))?,
            _ => open(OFlags::PATH)?,
        };
        let status = Status::of(&fd)?;
        if status.kind == kind { Ok(Self { fd, status }) } else { Err(changed()) }
    }

    /// Empty unless it is a symlink.
    pub fn target(&self) -> Result<Vec<u8>> {
        if self.status.kind != Kind::Symlink {
            return Ok(Vec::new());
        }
        Ok(sys::readlinkat(&self.fd, "", Vec::new())?.into_bytes())
    }

    /// The first run of data from `offset` on.
    pub fn data_from(&self, offset: u64) -> Option<Range<u64>> {
        let mut run = offset..self.status.size;
        if self.status.allocated < self.status.size && !run.is_empty() {
            match sys::seek(&self.fd, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => return None,
                // A filesystem that cannot tell has only data.
                start => run.start = start.unwrap_or(offset).max(offset),
            }
            let hole = sys::seek(&self.fd, SeekFrom::Hole(run.start)).ok();
            run.end = hole.filter(|hole| *hole > run.start).unwrap_or(run.end).min(run.end);
        }
        (!run.is_empty()).then_some(run)
    }

    /// Fills all of `buffer`.
    pub fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let len =
                rustix::io::retry_on_intr(|| rustix::io::pread(&self.fd, &mut *buffer, offset))?;
            if len == 0 {
                return Err(changed());
            }
            offset += len as u64;
            buffer = &mut buffer[len..];
        }
        Ok(())
    }
}

pub fn xattrs(fd: BorrowedFd, kind: Kind) -> Result<Xattrs> {
    let path = path_of(fd, kind);
    let list = |buffer: &mut [u8]| match &path {
        Some(path) => sys::listxattr(path, buffer),
        None => sys::flistxattr(fd, buffer),
    };
    // Most files have none, and only an empty list fits in one byte.
    if let Ok(0) | Err(Errno::OPNOTSUPP) = list(&mut [0]) {
        return Ok(Vec::new());
    }
    let (mut names, mut value, mut all) = (vec![0; MAX_XATTR], vec![0; MAX_XATTR], Vec::new());
    let len = list(&mut names)?;
    for name in names[..len].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let found = match &path {
            Some(path) => sys::getxattr(path, name, &mut value[..]),
            None => sys::fgetxattr(fd, name, &mut value[..]),
        };
        match found {
            Err(Errno::NODATA) => {}
            len => all.push((name.to_vec(), value[..len?].to_vec())),
        }
    }
    Ok(all)
}
