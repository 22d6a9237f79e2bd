//! Does the chores that changes leave behind, sweeps the hash index, and then returns the dead space.

use std::time::{Duration, Instant};

use super::repack::Repacker;
use super::rewrite::Mode;
use super::rows::PAGE;
use super::snapshots::prune::prune;
use super::{Maintenance, Progress, Watch, lock_watched, prepare_step};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Txn};
use crate::store::{Effort, Store};

/// The hash index is swept once the live chunks are less than this many times those that have died since.
const LIVE_PER_DEAD_HASH: u64 = 4;
/// An unmount leaves the rest to the next mount.
const PRUNING_AT_CLOSE: Duration = Duration::from_secs(5);

/// Repacking waits for a quiet moment, since more of a chunk may be about to die.
fn repacks(effort: Effort) -> bool {
    matches!(effort, Effort::Quiet | Effort::Thorough)
}

impl Maintenance {
    /// One round of everything.
    pub fn reclaim(&self, effort: Effort, watch: Watch) -> Result<()> {
        let _repacking =
            if repacks(effort) { Some(lock_watched(&self.repacking, watch)?) } else { None };
        self.reclaim_locked(effort, Mode::Bulk, watch)
    }

    /// The caller holds `repacking`, if the effort repacks.
    pub(super) fn reclaim_locked(&self, effort: Effort, mode: Mode, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        match self.reclaim_once(effort, mode, watch) {
            Err(Error::NoSpace) => {
                store.free_at_once();
                self.reclaim_once(effort, mode, watch)?;
            }
            result => result?,
        }
        // On a nearly full disk even a little dead space is worth returning.
        if effort != Effort::Closing && store.segments().is_short_of_space()? {
            store.free_at_once();
        }
        Ok(())
    }

    fn reclaim_once(&self, effort: Effort, mode: Mode, watch: Watch) -> Result<()> {
        let store = self.fs.store();
        prune_snapshots(store, effort, watch)?;
        self.fs.finish_trims()?;
        self.fs.delete_orphans()?;
        store.remove_empty_segments().or_else(Error::ignore_no_space)?;
        if repacks(effort) {
            // Repacking passes over chunks that are still in buffers.
            if !store.commit_may_wait() || store.meta().has_any_chore()? {
                store.commit()?;
            }
            Repacker { fs: &self.fs, effort, mode }.run(watch)?;
            sweep_hashes(store, watch)?;
        }
        store.compact_segments(effort, &mut || watch(Progress::default()))?;
        if effort == Effort::Thorough {
            store.compact_metadata()?;
        }
        if repacks(effort) {
            // The reserve follows the store's size, and no commit need come after this round.
            store.return_unused_room()?;
        }
        Ok(())
    }
}

fn prune_snapshots(store: &Store, effort: Effort, watch: Watch) -> Result<()> {
    if effort != Effort::Closing {
        return prune(store, watch);
    }
    let began = Instant::now();
    let mut watch_the_time = |progress| {
        if began.elapsed() > PRUNING_AT_CLOSE { Err(Error::Interrupted) } else { watch(progress) }
    };
    match prune(store, &mut watch_the_time) {
        Err(Error::Interrupted) => Ok(()),
        result => result,
    }
}

/// Drops the hashes and fingerprints of dead chunks. On a full disk that waits, since it takes room first.
fn sweep_hashes(store: &Store, watch: Watch) -> Result<()> {
    let dead = store.meta().totals.hashed_dead;
    let live: u64 = store.meta().usage().map(|row| Ok(row?.1.unique)).sum::<Result<_>>()?;
    if dead <= live / LIVE_PER_DEAD_HASH || store.segments().is_short_of_space()? {
        return Ok(());
    }
    let mut resume = Some(Table::Hashes.key());
    while let Some(from) = resume {
        prepare_step(store, watch)?;
        resume = store.transact(|txn| sweeping_step(txn, from))?;
    }
    store.transact(|txn| {
        txn.totals_mut().hashed_dead = txn.totals.hashed_dead.saturating_sub(dead);
        Ok(())
    })
}

/// Gives the key at which to go on.
fn sweeping_step(txn: &mut Txn, from: Key) -> Result<Option<Key>> {
    let page: Vec<_> = txn.hashes(from).take(PAGE).collect::<Result<_>>()?;
    let resume = page.get(PAGE - 1).map(|(last, _)| last.successor());
    for (key, id) in page {
        if txn.find_chunk(id)?.is_none() {
            txn.delete_row(key);
        }
    }
    Ok(resume)
}
