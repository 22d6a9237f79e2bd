//! Gives a file of the host the owner, mode, times and extended attributes of a stored inode.

use std::os::fd::BorrowedFd;

use rustix::fs::{self as sys, AtFlags, CWD, Gid, Mode, Uid, XattrFlags};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Ino, Inode, Kind, Xattr};
use crate::text::escape;
use crate::transfer::host::{self, ACLS, Status};

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;

/// Restores all that it can, and gives the first failure. What takes a privilege that the user lacks is
/// passed over. `has_acls` says that the file may have inherited some from the destination.
pub fn restore(fs: &Fs, ino: Ino, inode: &Inode, fd: BorrowedFd, has_acls: bool) -> Result<()> {
    let path = host::path_of(fd, inode.kind);
    if has_acls {
        for acl in ACLS {
            // Mostly there is none to remove.
            let _ = match &path {
                Some(path) => sys::removexattr(path, acl),
                None => sys::fremovexattr(fd, acl),
            };
        }
    }
    // In this order: a change of owner clears suid and capabilities, and the mode may forbid xattrs.
    let mode = Mode::from_raw_mode(restore_owner(inode, fd)?.into());
    let xattrs = restore_xattrs(fs, ino, inode, fd);
    let times = host::timestamps(inode.atime, inode.mtime);
    let (mode, times) = match &path {
        None => (sys::fchmod(fd, mode), sys::futimens(fd, &times)),
        Some(path) => (
            if inode.kind == Kind::Symlink { Ok(()) } else { sys::chmod(path, mode) },
            sys::utimensat(CWD, path, &times, AtFlags::empty()),
        ),
    };
    xattrs.and(mode.map_err(unset("mode"))).and(times.map_err(unset("times")))
}

fn unset(what: &str) -> impl Fn(Errno) -> Error {
    move |errno| Error::Refused(format!("cannot restore its {what}: {}", Error::from(errno)))
}

/// Gives the mode to set: suid and sgid must not pass to another owner.
fn restore_owner(inode: &Inode, fd: BorrowedFd) -> Result<u16> {
    // To the kernel, the highest id means no change.
    let valid = |id: u32| Some(id).filter(|id| *id != u32::MAX);
    let (uid, gid) = (valid(inode.uid).map(Uid::from_raw), valid(inode.gid).map(Gid::from_raw));
    let chown = |uid| sys::chownat(fd, "", uid, gid, AtFlags::EMPTY_PATH);
    match chown(uid).or_else(|_| chown(None)) {
        Ok(()) | Err(Errno::PERM | Errno::INVAL | Errno::OPNOTSUPP) => {}
        Err(errno) => return Err(unset("owner")(errno)),
    }
    if inode.mode & (SET_UID | SET_GID) == 0 {
        return Ok(inode.mode);
    }
    let now = Status::of(fd)?;
    let lost = |is_kept: bool, bit: u16| if is_kept { 0 } else { bit };
    Ok(inode.mode & !lost(now.uid == inode.uid, SET_UID) & !lost(now.gid == inode.gid, SET_GID))
}

fn restore_xattrs(fs: &Fs, ino: Ino, inode: &Inode, fd: BorrowedFd) -> Result<()> {
    if !inode.has_xattrs {
        return Ok(());
    }
    let mut xattrs: Vec<Xattr> = fs.meta().xattrs(ino).collect::<Result<_>>()?;
    // An ACL sets the mode.
    xattrs.sort_by_key(|xattr| ACLS.contains(&&xattr.name[..]));
    let (path, mut outcome) = (host::path_of(fd, inode.kind), Ok(()));
    for Xattr { name, value } in &xattrs {
        let result = match &path {
            Some(path) => sys::setxattr(path, &name[..], value, XattrFlags::empty()),
            None => sys::fsetxattr(fd, &name[..], value, XattrFlags::empty()),
        };
        let is_privileged = name.starts_with(b"trusted.") || name.starts_with(b"security.");
        if !(is_privileged && result == Err(Errno::PERM)) {
            outcome = outcome.and(result.map_err(unset(&format!("xattr {}", escape(name)))));
        }
    }
    outcome
}
