//! Keeps an unlinked inode alive while the kernel holds it, and deletes it afterwards.

use std::collections::hash_map::Entry;

use rustix::io::Errno;

use super::{Fs, Need};
use crate::error::Result;
use crate::meta::{Chore, Ino, Inode, Txn};
use crate::threads::blocking;

/// Twice the number of holds, plus one if the inode has no links; packed, as there may be millions.
#[derive(Default)]
pub(super) struct Held(u64);

impl Fs {
    pub fn hold(&self, ino: Ino) {
        self.held.lock().entry(ino).or_default().0 += 2;
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.held.lock().contains_key(&ino)
    }

    pub fn release(&self, ino: Ino, count: u64) -> Result<()> {
        let mut held = self.held.lock();
        let Entry::Occupied(mut entry) = held.entry(ino) else { return Ok(()) };
        if entry.get().0 / 2 > count {
            entry.get_mut().0 -= 2 * count;
            return Ok(());
        }
        let is_orphan = entry.remove().0 % 2 == 1;
        drop(held);
        if is_orphan { self.reap(ino) } else { Ok(()) }
    }

    /// An unlinked inode that nobody holds may be half deleted, and must not be read, written or linked.
    pub(super) fn require_whole(&self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.nlink == 0 && !self.is_held(ino) { Err(Errno::STALE.into()) } else { Ok(()) }
    }

    /// Lets go of everything, as an unmount does without telling.
    pub fn release_all(&self) -> Result<()> {
        self.held.lock().clear();
        self.reap_orphans()
    }

    /// Called when an inode has lost its last link. If deleting fails, its chore remains for later.
    pub(super) fn orphaned(&self, ino: Ino) {
        let is_held = self.held.lock().get_mut(&ino).map(|held| held.0 |= 1).is_some();
        if !is_held {
            let _ = self.reap(ino);
        }
    }

    /// Deletes the orphans that a crash or a full disk left.
    pub fn reap_orphans(&self) -> Result<()> {
        let mut from = 0;
        loop {
            let batch: Vec<_> =
                self.meta().chores(Chore::Orphan, from).take(256).collect::<Result<_>>()?;
            let Some(last) = batch.last() else { return Ok(()) };
            from = last + 1;
            batch
                .into_iter()
                .map(Ino)
                .filter(|ino| !self.is_held(*ino))
                .try_for_each(|ino| self.reap(ino))?;
        }
    }

    fn reap(&self, ino: Ino) -> Result<()> {
        let mut from = 0;
        while let Some(resume) = self.change(Need::Free, |txn| self.reap_step(txn, ino, from))? {
            blocking::announce();
            from = resume;
        }
        Ok(())
    }

    /// Once this has begun nothing can hold or link the inode again, since no name leads to it.
    fn reap_step(&self, txn: &mut Txn, ino: Ino, from: u64) -> Result<Option<u64>> {
        let found = txn.find_inode(ino)?;
        let Some(before) = found.filter(|inode| inode.nlink == 0 && !self.is_held(ino)) else {
            return Ok(None);
        };
        let mut after = before.clone();
        if before.mapped > 0
            && let Some(resume) = after.unmap(txn, ino, from, u64::MAX)?
        {
            txn.replace_inode(ino, Some(&before), Some(&after));
            return Ok(Some(resume));
        }
        if before.has_xattrs {
            let names: Vec<_> = txn.xattrs(ino).map(|xattr| Ok(xattr?.0)).collect::<Result<_>>()?;
            names.iter().for_each(|name| txn.set_xattr(ino, name, None));
        }
        if before.is_trimming {
            txn.remove_chore(Chore::Trim, ino.0);
        }
        txn.remove_chore(Chore::Orphan, ino.0);
        txn.replace_inode(ino, Some(&before), None);
        Ok(None)
    }
}
