//! The requests that look up, make and move names. Each inode in an answer is held from then on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Owner, RenameFlags};
use rustix::io::Errno;

use super::Handler;
use super::replies::Entry;
use crate::error::{Error, Result};
use crate::fs::{Attributes, Name, NewNode, RenameMode, Whiteout};
use crate::meta::Ino;

impl Handler {
    /// The kernel asks for `.` and `..` only to open a file handle. It calls the handle stale if they are absent.
    pub fn look_up(&self, directory: Ino, name: &[u8]) -> Result<Entry> {
        let found = match name {
            b"." if !directory.is_live() => Some(self.attributes(directory)?),
            b"." => self.fs.find_and_hold(directory)?,
            b".." => {
                let parent = self.fs.meta().inode(directory)?.parent;
                self.fs.find_and_hold(parent)?
            }
            _ => match self.fs.lookup_and_hold(directory, name)? {
                None => self.look_up_unlisted(directory, name)?,
                found => found,
            },
        };
        Ok(Entry(found))
    }

    pub fn held_entry(&self, attributes: Attributes) -> Entry {
        self.fs.hold(attributes.ino);
        Entry(Some(attributes))
    }

    pub fn create_entry(&self, directory: Ino, name: &OsStr, node: &NewNode) -> Result<Entry> {
        Ok(self.held_entry(self.fs.create(directory, Some(name.as_bytes()), node)?))
    }

    pub fn unlink_entry(&self, directory: Ino, name: &[u8]) -> Result<()> {
        let result = self.fs.unlink(directory, name);
        if matches!(result, Err(Error::Posix(Errno::NOENT)))
            && self.look_up_unlisted(directory, name)?.is_some()
        {
            return Err(Errno::ROFS.into());
        }
        result
    }

    /// `owner` is that of the whiteout, if the flags ask for one.
    pub fn rename_entry(
        &self,
        from: Name,
        to: Name,
        flags: RenameFlags,
        owner: Option<Owner>,
    ) -> Result<()> {
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Errno::INVAL.into()),
        };
        if flags.bits() & libc::RENAME_WHITEOUT == 0 {
            return self.fs.rename(from, to, mode);
        }
        let Owner { uid, gid } = owner.ok_or(Errno::OVERFLOW)?;
        self.fs.rename_leaving(from, to, mode, Some(Whiteout { uid, gid }))
    }
}
