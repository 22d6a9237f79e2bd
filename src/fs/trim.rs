//! Drops the extents that a truncation left beyond a file's size.
//!
//! The truncating request and the background may both be at it, and the file may grow and shrink again between
//! any two steps. So each step reads the size and the mark afresh, and nothing grows a file that is still marked.

use super::Fs;
use crate::error::Result;
use crate::meta::{Chore, Ino, Inode, Txn};
use crate::threads::blocking;

impl Inode {
    /// Must precede any growth in the same transaction, or data that was truncated away would show again.
    /// `Fs::trim` beforehand keeps this short.
    pub(super) fn finish_trim(&mut self, txn: &mut Txn, ino: Ino) -> Result<()> {
        let mut resume = Some(0);
        while let Some(hint) = resume {
            resume = self.trim_step(txn, ino, hint)?;
        }
        Ok(())
    }

    /// `hint` is where the last step ended, and only saves searching. Gives the next one, or `None` when done.
    fn trim_step(&mut self, txn: &mut Txn, ino: Ino, hint: u64) -> Result<Option<u64>> {
        if !self.is_trimming {
            return Ok(None);
        }
        if let Some(resume) = self.unmap_step(txn, ino, hint.max(self.size), u64::MAX)? {
            return Ok(Some(resume));
        }
        if hint > self.size {
            // Another truncation may have left extents before the hint.
            return Ok(Some(0));
        }
        self.is_trimming = false;
        txn.remove_chore(Chore::Trim, ino.0);
        Ok(None)
    }
}

impl Fs {
    /// Does nothing if the file is gone or has no such extents.
    pub(super) fn trim(&self, ino: Ino) -> Result<()> {
        let is_due = self.meta().find_inode(ino)?.is_some_and(|inode| inode.is_trimming);
        if !is_due {
            return Ok(());
        }
        let mut resume = Some(0);
        while let Some(hint) = resume {
            blocking::announce();
            let need = Self::need_of_deletion(&self.meta(), ino)?;
            resume = self.store.change(need, |txn| {
                let Some(before) = txn.find_inode(ino)? else { return Ok(None) };
                let mut after = before.clone();
                let resume = after.trim_step(txn, ino, hint)?;
                txn.replace_inode(ino, &before, Some(&after))?;
                Ok(resume)
            })?;
        }
        Ok(())
    }

    /// Finishes the truncations that a crash or a full disk cut short.
    pub fn finish_trims(&self) -> Result<()> {
        let files: Vec<_> = self.meta().chores(Chore::Trim, 0).collect::<Result<_>>()?;
        for ino in files {
            self.unless_kept_for_snapshots(Ino(ino), self.trim(Ino(ino)))?;
        }
        Ok(())
    }
}
