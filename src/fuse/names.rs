//! The requests that make and move names. Each inode in an answer is held from then on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, Owner, RenameFlags};
use rustix::io::Errno;

use super::Handler;
use super::replies::Entry;
use crate::error::Result;
use crate::fs::{Attributes, Name, NewNode, RenameMode, Whiteout};

impl Handler {
    pub fn held_entry(&self, attributes: Attributes) -> Entry {
        self.fs.hold(attributes.ino);
        Entry(Some(attributes))
    }

    pub fn create_entry(&self, directory: INodeNo, name: &OsStr, node: &NewNode) -> Result<Entry> {
        Ok(self.held_entry(self.fs.create(directory.into(), Some(name.as_bytes()), node)?))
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
