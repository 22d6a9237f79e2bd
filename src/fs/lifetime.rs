//! Keeps an orphan, an inode with no link, alive while the kernel holds it, and deletes it afterwards.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::Fs;
use crate::error::Result;
use crate::meta::{Chore, Ino, Inode, Txn};
use crate::threads::blocking;

/// The orphans that are listed under one hold of the lock.
const ORPHANS_AT_ONCE: usize = 256;

#[derive(Default)]
pub(super) struct Holds(Mutex<HashMap<Ino, Held>>);

/// The number of holds and two flags, in one word, as there may be millions.
#[derive(Default)]
struct Held(u64);

impl Held {
    const IS_ORPHAN: u64 = 1 << 63;
    const KERNEL_HAS_OLD_SIZE: u64 = 1 << 62;

    fn count(&self) -> u64 {
        self.0 & !(Self::IS_ORPHAN | Self::KERNEL_HAS_OLD_SIZE)
    }

    fn is_orphan(&self) -> bool {
        self.0 & Self::IS_ORPHAN != 0
    }
}

impl Fs {
    /// A snapshot cannot be held.
    pub fn hold(&self, ino: Ino) {
        if ino.is_live() {
            self.holds.0.lock().entry(ino).or_default().0 += 1;
        }
    }

    pub fn held_inodes(&self) -> Vec<Ino> {
        self.holds.0.lock().keys().copied().collect()
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.holds.0.lock().contains_key(&ino)
    }

    pub fn release(&self, ino: Ino, count: u64) -> Result<()> {
        let mut holds = self.holds.0.lock();
        let Entry::Occupied(mut entry) = holds.entry(ino) else { return Ok(()) };
        if entry.get().count() > count {
            entry.get_mut().0 -= count;
            return Ok(());
        }
        let is_orphan = entry.remove().is_orphan();
        drop(holds);
        if is_orphan { self.delete_orphan(ino) } else { Ok(()) }
    }

    /// In the transaction that gives a file a size which the kernel has not asked for.
    pub(super) fn note_resized_behind_kernel(&self, ino: Ino) {
        if let Some(held) = self.holds.0.lock().get_mut(&ino) {
            held.0 |= Held::KERNEL_HAS_OLD_SIZE;
        }
    }

    /// The kernel is about to take the file's size, and keeps writes to it out until then.
    pub fn note_size_is_known(&self, ino: Ino) {
        if let Some(held) = self.holds.0.lock().get_mut(&ino) {
            held.0 &= !Held::KERNEL_HAS_OLD_SIZE;
        }
    }

    /// In the transaction of an append. Whether the kernel took `offset` for the end because it has missed such a change.
    pub(super) fn is_end_outdated(&self, ino: Ino, offset: u64, size: u64) -> bool {
        let mut holds = self.holds.0.lock();
        let Some(held) = holds.get_mut(&ino) else { return false };
        if offset == size {
            held.0 &= !Held::KERNEL_HAS_OLD_SIZE;
        }
        held.0 & Held::KERNEL_HAS_OLD_SIZE != 0
    }

    /// Lets go of everything, as an unmount does without telling.
    pub fn release_all(&self) -> Result<()> {
        self.holds.0.lock().clear();
        self.delete_orphans()
    }

    /// An orphan that nobody holds may be half deleted, and must not be read, written or linked.
    pub(super) fn require_not_deleted(&self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.nlink == 0 && !self.is_held(ino) { Err(Errno::STALE.into()) } else { Ok(()) }
    }

    /// Has an inode deleted when its last hold goes. False if it has none.
    pub(super) fn delete_after_last_hold(&self, ino: Ino) -> bool {
        match self.holds.0.lock().get_mut(&ino) {
            Some(held) => {
                held.0 |= Held::IS_ORPHAN;
                true
            }
            None => false,
        }
    }

    /// For an inode that has lost its last link. If deleting fails, its chore remains for later.
    pub(super) fn delete_once_released(&self, ino: Ino) {
        if !self.delete_after_last_hold(ino) {
            let _ = self.delete_orphan(ino);
        }
    }

    /// Deletes the orphans that a crash or a full disk left.
    pub fn delete_orphans(&self) -> Result<()> {
        let mut from = 0;
        loop {
            let meta = self.meta();
            let batch: Vec<_> =
                meta.chores(Chore::Orphan, from).take(ORPHANS_AT_ONCE).collect::<Result<_>>()?;
            drop(meta);
            let Some(last) = batch.last() else { return Ok(()) };
            from = last + 1;
            for ino in batch.into_iter().map(Ino) {
                if !self.is_held(ino) {
                    self.unless_kept_for_snapshots(ino, self.delete_orphan(ino))?;
                }
            }
        }
    }

    fn delete_orphan(&self, ino: Ino) -> Result<()> {
        let meta = self.meta();
        let need = Self::need_of_deletion(&meta, ino)?;
        let may_be_a_tree = meta.snapshots.has_ever_had_any();
        drop(meta);
        if may_be_a_tree && !self.is_held(ino) {
            self.empty_removed_directory(ino, &mut || Ok(()))?;
        }
        let mut from = 0;
        while let Some(resume) =
            self.store.change(need, |txn| self.deletion_step(txn, ino, from))?
        {
            blocking::announce();
            from = resume;
        }
        Ok(())
    }

    /// Gives the file offset at which to go on. Once deleting has begun nothing can hold or link the inode again,
    /// since no name leads to it.
    fn deletion_step(&self, txn: &mut Txn, ino: Ino, from: u64) -> Result<Option<u64>> {
        let Some(before) = txn.find_inode(ino)? else { return Ok(None) };
        if before.nlink > 0 || before.entries > 0 || self.is_held(ino) {
            return Ok(None);
        }
        let mut after = before.clone();
        if before.mapped > 0
            && let Some(resume) = after.unmap_step(txn, ino, from, u64::MAX)?
        {
            txn.replace_inode(ino, &before, Some(&after))?;
            return Ok(Some(resume));
        }
        if before.has_xattrs {
            let names: Vec<_> =
                txn.xattrs(ino).map(|xattr| Ok(xattr?.name)).collect::<Result<_>>()?;
            for name in names {
                txn.set_xattr(ino, &name, None)?;
            }
        }
        if before.is_trimming {
            txn.remove_chore(Chore::Trim, ino.0);
        }
        txn.remove_chore(Chore::Orphan, ino.0);
        txn.replace_inode(ino, &before, None)?;
        Ok(None)
    }
}
