//! Brings a file or a tree back from a snapshot, by sharing its chunks.
//!
//! 1. `plan` compares both trees, and lists the names and the inodes that must change.
//! 2. `copies` makes what the new names will lead to, in many transactions. These copies are orphans, so a crash or a
//!    failure leaves only something to delete.
//! 3. `switch` takes a snapshot and carries the plan out, in one transaction.
//! 4. What has lost its name is deleted, as any orphan is.
//!
//! Programs may go on working meanwhile. A change of theirs that the switch undoes is in its snapshot, and any other
//! stands as if it had come afterwards.

mod copies;
mod plan;
mod refusals;
mod steps;
mod switch;

use std::collections::BTreeSet;

use self::copies::Copies;
use super::Fs;
use super::snapshots::require_room_for_snapshot;
use crate::error::Result;
use crate::meta::{Ino, Snapshot};
use crate::store::{KeepGoing, Need};

pub struct Restore<'a> {
    pub snapshot: &'a Snapshot,
    /// The names that lead from the root to what is restored.
    pub path: &'a [&'a [u8]],
    /// Refuses to change what is immutable or append-only.
    pub heeds_protection: bool,
    /// The kernel keeps sizes and times itself, and accepts writes without asking. So no file can be reset in its inode,
    /// and none can be protected.
    pub kernel_caches_writes: bool,
    /// Paths from the root on which something is mounted. The kernel would detach that if its name went.
    pub mount_points: &'a [Vec<u8>],
    /// Comes last before the switch.
    pub fetch_dirty_pages: &'a dyn Fn() -> Result<()>,
    /// About how many names and extents the switch may change. Beyond that, whole directories are replaced by copies.
    pub budget: usize,
}

impl<'a> Restore<'a> {
    pub const USUAL_BUDGET: usize = 20_000;

    /// For a store that is not mounted.
    pub fn new(snapshot: &'a Snapshot, path: &'a [&'a [u8]]) -> Self {
        Self {
            snapshot,
            path,
            heeds_protection: false,
            kernel_caches_writes: false,
            mount_points: &[],
            fetch_dirty_pages: &|| Ok(()),
            budget: Self::USUAL_BUDGET,
        }
    }
}

/// What the switch has done.
pub struct Restored {
    /// The snapshot of what it replaced.
    pub before: Snapshot,
    /// The names that lead elsewhere now, each with its directory.
    pub names: Vec<(Ino, Vec<u8>)>,
    pub inodes: BTreeSet<Ino>,
    /// The files that have kept their inode and got another size, each with its path.
    pub resized: Vec<(Ino, Vec<u8>)>,
    /// The files that came back as copies, although the live file has kept some name.
    pub parted_links: usize,
    orphans: Vec<Ino>,
}

impl Fs {
    /// Calls `announce` as soon as the tree has changed. The change is durable when this returns.
    pub fn restore(
        &self,
        request: &Restore,
        keep_going: KeepGoing,
        announce: impl FnOnce(&Restored),
    ) -> Result<Restored> {
        self.store.check_writable()?;
        require_room_for_snapshot(&self.meta())?;
        let plan = plan::make(self, request, keep_going)?;
        refusals::check(self, request, &plan, keep_going)?;
        let mut copies = Copies::new(self, request, &plan);
        let switched = copies.make(keep_going).and_then(|()| {
            (request.fetch_dirty_pages)()?;
            self.store.change(Need::Grow, |txn| self.switch(txn, request, &plan, &copies))
        });
        if let Ok(restored) = &switched {
            announce(restored);
        }
        let copied_with_links = copies.release();
        let mut restored = switched.inspect_err(|_| self.store.request_maintenance())?;
        self.commit()
            .map_err(|error| error.within("it is restored, but a crash would undo that"))?;
        for &orphan in &restored.orphans {
            // Whatever is left has a chore.
            if self.empty_removed_directory(orphan, keep_going).is_err() {
                self.delete_after_last_hold(orphan);
            } else {
                self.delete_once_released(orphan);
            }
        }
        self.store.request_maintenance();
        let has_a_name = |ino: &&Ino| {
            let found = self.meta().find_inode(**ino);
            matches!(found, Ok(Some(inode)) if inode.nlink > 0)
        };
        restored.parted_links = copied_with_links.iter().filter(has_a_name).count();
        Ok(restored)
    }
}
