//! Removes a directory with all that is in it: its name goes at once, and it is emptied afterwards, as an orphan.

use super::{Expected, drop_link};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Chore, Entry, Ino, Kind, Meta, Time, Txn};
use crate::store::KeepGoing;
use crate::threads::blocking;

/// The entries that one transaction removes.
const STEP: usize = 64;
/// Opening a store takes at most this many steps, and leaves the rest to reclaim.
const STEPS_AT_OPENING: usize = 2000;

/// As `drop_link`, and takes a directory that is not empty too.
pub(in crate::fs) fn drop_link_or_tree(txn: &mut Txn, entry: &Entry) -> Result<Option<Ino>> {
    if entry.kind != Kind::Directory {
        return drop_link(txn, entry, Expected::NoDirectory);
    }
    txn.update_inode(entry.ino, |_, inode| {
        inode.nlink = 0;
        inode.ctime = Time::now();
        Ok(())
    })?;
    txn.add_chore(Chore::Orphan, entry.ino.0);
    Ok(Some(entry.ino))
}

/// The entries that a step has removed, by what has become of their inodes.
#[derive(Default)]
struct Removed {
    directories: Vec<Ino>,
    other_orphans: Vec<Ino>,
    still_linked: Vec<Ino>,
}

fn has_entries_to_remove(meta: &Meta, ino: Ino) -> Result<bool> {
    Ok(meta.find_inode(ino)?.is_some_and(|inode| inode.nlink == 0 && inode.entries > 0))
}

impl Fs {
    /// Does nothing for any other inode. What was in it is deleted once nobody holds that.
    pub(in crate::fs) fn empty_removed_directory(
        &self,
        top: Ino,
        keep_going: KeepGoing,
    ) -> Result<()> {
        let mut unfinished = vec![top];
        while let Some(&directory) = unfinished.last() {
            if !has_entries_to_remove(&self.meta(), directory)? {
                unfinished.pop();
                if directory != top {
                    self.delete_once_released(directory);
                }
                continue;
            }
            blocking::announce();
            keep_going()?;
            let need = Self::need_of_removal(&self.meta(), directory);
            let removed = self.store.change(need, |txn| emptying_step(txn, directory))?;
            unfinished.extend(removed.directories);
            for ino in removed.other_orphans {
                self.delete_once_released(ino);
            }
            for ino in removed.still_linked {
                self.mark_size_stale(ino);
            }
        }
        Ok(())
    }

    /// For a crash during a restore. Until these are empty, their files' other names show too many links.
    pub(in crate::fs) fn empty_removed_directories(&self) -> Result<()> {
        if !self.meta().snapshots.has_ever_had_any() {
            return Ok(());
        }
        let mut steps = 0..STEPS_AT_OPENING;
        let mut keep_going = || steps.next().map(drop).ok_or(Error::Interrupted);
        let orphans: Vec<_> =
            self.meta().chores(Chore::Orphan, 0).take(STEPS_AT_OPENING).collect::<Result<_>>()?;
        for ino in orphans {
            match self.empty_removed_directory(Ino(ino), &mut keep_going) {
                Err(Error::Interrupted | Error::NoSpace) => break,
                result => result?,
            }
        }
        Ok(())
    }
}

fn emptying_step(txn: &mut Txn, directory: Ino) -> Result<Removed> {
    let mut removed = Removed::default();
    if !has_entries_to_remove(txn, directory)? {
        return Ok(removed);
    }
    let entries: Vec<_> = txn.entries(directory, u64::MAX).take(STEP).collect::<Result<_>>()?;
    for entry in &entries {
        txn.remove_entry(directory, entry)?;
        match drop_link_or_tree(txn, entry)? {
            Some(ino) if entry.kind == Kind::Directory => removed.directories.push(ino),
            Some(ino) => removed.other_orphans.push(ino),
            None => removed.still_linked.push(entry.ino),
        }
    }
    txn.update_inode(directory, |_, inode| {
        let left = inode.entries.saturating_sub(STEP as u64);
        inode.entries = if entries.len() < STEP { 0 } else { left };
        Ok(())
    })?;
    Ok(removed)
}
