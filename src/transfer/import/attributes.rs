//! Gives an inode of the store the owner, mode, times and extended attributes of its source.

use std::os::fd::BorrowedFd;

use super::{Folder, Owners};
use crate::error::{Error, Result};
use crate::fs::{Caller, Changes, Fs, XattrMode};
use crate::meta::Ino;
use crate::text::escape;
use crate::transfer::host::{self, ACLS, Status};

const CAPABILITIES: &[u8] = b"security.capability";

/// Gives the reason if an extended attribute could not be kept; all the rest is then still done.
pub fn copy(
    fs: &Fs,
    fd: BorrowedFd,
    source: &Status,
    owners: &Owners,
    ino: Ino,
) -> Result<Option<Error>> {
    let stored = fs.meta().inode(ino)?;
    if stored.protection.is_set() {
        // An earlier run has finished it, unless the source differs in this.
        let is_finished = host::protection(fd, source.kind) == stored.protection;
        let text = "it is immutable or append-only in the store, and keeps its attributes";
        return Ok(if is_finished { None } else { Some(Error::Refused(text.into())) });
    }
    let status = &owners.of_copy(source);
    let set = |name, value| fs.set_xattr(&Caller::default(), ino, name, value, XattrMode::Any);
    let (mut xattrs, mut shortfall) = match host::xattrs(fd, status.kind) {
        Ok(xattrs) => (xattrs, None),
        Err(error) => {
            (Vec::new(), Some(Error::Refused(format!("its xattrs cannot be read: {error}"))))
        }
    };
    if status.uid != source.uid {
        // Like setuid, these were granted to a file that its new owner could not change.
        xattrs.retain(|(name, _)| name != CAPABILITIES);
    }
    if stored.has_xattrs {
        // A new inode inherits these from its directory, whether or not its source has them.
        let absent = |acl: &&[u8]| xattrs.iter().all(|(name, _)| name != acl);
        ACLS.into_iter().filter(absent).try_for_each(|acl| set(acl, None))?;
    }
    for (name, value) in &xattrs {
        match set(name, Some(value)) {
            Err(error @ Error::Posix(_)) => {
                let text = format!("its xattr {} cannot be stored: {error}", escape(name));
                shortfall = Some(Error::Refused(text));
            }
            result => result?,
        }
    }
    let changes = Changes {
        mode: Some(status.mode),
        uid: Some(status.uid),
        gid: Some(status.gid),
        ..times(status)
    };
    fs.set_attributes(ino, &changes).map(|_| shortfall)
}

/// Undoes what adding names has done to a directory's times, unless it is protected.
pub fn restore_times(fs: &Fs, folder: &Folder) -> Result<()> {
    let is_protected = fs.meta().inode(folder.ino)?.protection.is_set();
    if !is_protected {
        fs.set_attributes(folder.ino, &times(&folder.status))?;
    }
    Ok(())
}

fn times(status: &Status) -> Changes {
    Changes { atime: Some(status.atime), mtime: Some(status.mtime), ..Changes::default() }
}
