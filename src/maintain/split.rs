//! Gives small chunks back to the files that have come to be read at random.
//!
//! It encodes as quickly as a write does, since a program is waiting. The cold pass takes the new chunks up later.

use super::rewrite::{Mode, Rewriter, Target};
use super::{Maintenance, Watch, rows};
use crate::error::{Error, Result};
use crate::fs::policy_for_splitting;
use crate::meta::{Chore, Chunk, Ino};

impl Maintenance {
    pub fn has_files_to_split(&self) -> Result<bool> {
        Ok(self.fs.meta().chores(Chore::Split, 0).next().transpose()?.is_some())
    }

    /// It takes no lock, so that it waits neither for the cold pass nor for reclaim.
    pub fn split_chunks(&self, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        for ino in rows::chores(store, Chore::Split) {
            let ino = Ino(ino?);
            // Small chunks take more space. If there is none, further reads will ask again.
            self.split_file(ino, watch).or_else(Error::ignore_no_space)?;
            store.transact(|txn| {
                txn.remove_chore(Chore::Split, ino.0);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn split_file(&self, ino: Ino, watch: Watch) -> Result<()> {
        let fs = &*self.fs;
        let Some(inode) = fs.meta().find_inode(ino)? else { return Ok(()) };
        let in_force = fs.policy_in(&fs.meta(), ino, &inode)?;
        let Some(policy) = policy_for_splitting(&in_force.policy) else { return Ok(()) };
        if !inode.random_reads || fs.store().segments().is_short_of_space()? {
            return Ok(());
        }
        let target = Target { may_grow: true, ..Target::new(policy) };
        let wanted = |_, chunk: &Chunk| chunk.is_worth_splitting();
        let mut rewriter = Rewriter::new(fs, Mode::BulkIfRoom, watch);
        rewriter.add_file(ino, &inode, &target, &wanted)?;
        rewriter.finish()?;
        Ok(())
    }
}
