//! Immutable and append-only inodes. The kernel knows of neither on a FUSE mount, so each change asks here.

use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;

use super::Fs;
use crate::disk::headers::Feature;
use crate::error::Result;
use crate::meta::{Ino, Kind, Meta, Protection, Time};
use crate::store::Need;

/// What a change does to an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// Takes nothing away, as a new name in a directory does. An append-only inode allows it.
    Adds,
    Alters,
}

impl Fs {
    pub(super) fn enforces_protection(&self) -> bool {
        self.enforces_protection.load(SeqCst)
    }

    pub(super) fn permit(&self, meta: &Meta, ino: Ino, effect: Effect) -> Result<()> {
        if !self.enforces_protection() {
            return Ok(());
        }
        let Protection { is_immutable, is_append_only } = meta.inode(ino)?.protection;
        if is_immutable || (is_append_only && effect == Effect::Alters) {
            return Err(Errno::PERM.into());
        }
        Ok(())
    }

    /// `Fs::write` does not ask, so whoever writes to a file that may be protected calls this first.
    pub fn permit_write(&self, ino: Ino, offset: u64) -> Result<()> {
        if !self.enforces_protection() {
            return Ok(());
        }
        let meta = self.meta();
        let effect = if offset == meta.inode(ino)?.size { Effect::Adds } else { Effect::Alters };
        self.permit(&meta, ino, effect)
    }

    /// Whether the caller may is the caller's to check.
    pub fn set_protection(&self, ino: Ino, protection: Protection) -> Result<()> {
        if protection.is_set() {
            self.store.add_feature(Feature::Protection)?;
            self.enforces_protection.store(true, SeqCst);
        }
        // A file must lose its protection before it can be deleted from a full disk.
        let need = if protection.is_set() {
            Need::Keep
        } else {
            Self::need_of_deletion(&self.meta(), ino)?
        };
        self.store.change(need, |txn| {
            txn.update_inode(ino, |_, inode| {
                inode.protection = protection;
                inode.ctime = Time::now();
                Ok(())
            })
        })?;
        Ok(())
    }

    /// Directories do not count. In a store that has ever had protection, this may read every inode under the lock.
    pub fn has_protected_files(&self) -> Result<bool> {
        if !self.enforces_protection() {
            return Ok(false);
        }
        for row in self.meta().inodes(Ino::ROOT) {
            let (_, inode) = row?;
            if inode.kind == Kind::File && inode.protection.is_set() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
