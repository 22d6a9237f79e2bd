//! The cold pass: optimizes, in the background, data that has not been written for a while.
//!
//! Chunk ids follow the order of writing, so one stored mark says how far the pass has come, and it never
//! walks the tree.

use std::collections::BTreeSet;
use std::time::Duration;

use super::optimize::is_done;
use super::rewrite::{Mode, Outcome, Rewriter, Target};
use super::{Maintenance, Progress, Watch, lock_watched, rows};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chunk, Ino, Time};
use crate::segments::ChunkId;
use crate::store::Store;

/// One round takes at most this much, and then moves the mark.
const ROUND_BYTES: u64 = 512 << 20;
const ROUND_FILES: usize = 1 << 17;
/// The pass waits longer by one part in this many, so that data that was written together is packed together.
const EXTRA_WAIT: u32 = 4;
/// A chunk that was written this many seconds in the future is from a wrong clock, and must not block the mark.
const WRONG_CLOCK: i64 = 86_400;

struct Round {
    files: BTreeSet<Ino>,
    /// Where the mark goes afterwards.
    next_mark: u64,
}

fn age(chunk: &Chunk) -> Duration {
    // Both times are whole seconds, rounded down.
    let seconds = Time::now().secs - chunk.written as i64 - 1;
    if seconds < -WRONG_CLOCK { Duration::MAX } else { Duration::from_secs(seconds.max(0) as u64) }
}

impl Maintenance {
    /// How long until the cold pass has work; `None` if there is none to come.
    pub fn cold_pass_due_in(&self, cold_after: Duration) -> Result<Option<Duration>> {
        let meta = self.fs.meta();
        let Some(row) = meta.chunks(ChunkId(meta.totals.cold_mark)).next() else { return Ok(None) };
        let (_, oldest) = row?;
        Ok(Some(cold_after.saturating_add(cold_after / EXTRA_WAIT).saturating_sub(age(&oldest))))
    }

    /// Optimizes all that is cold now, and gives how much that was and saved.
    pub fn optimize_cold(&self, cold_after: Duration, watch: Watch) -> Result<Progress> {
        let _optimizing = lock_watched(&self.optimizing, watch)?;
        let store = self.fs.store();
        let mut progress = Progress { total: store.meta().totals.waiting, ..Progress::default() };
        loop {
            let mark = store.meta().totals.cold_mark;
            let policy_changes = self.fs.policy_changes();
            let round = find_round(store, mark, cold_after, &mut |_| watch(progress))?;
            if round.next_mark == mark {
                return Ok(progress);
            }
            let outcome = rewrite(&self.fs, round.files, cold_after, &mut |of_round| {
                watch(Progress {
                    done: (progress.done + of_round.done).min(progress.total),
                    total: progress.total,
                    saved: progress.saved + of_round.saved,
                })
            })?;
            progress.done += outcome.done;
            progress.saved += outcome.saved as u64;
            store.transact(|txn| {
                // A policy that was set meanwhile has put the mark back on purpose.
                let is_set_back = self.fs.policy_changes() != policy_changes;
                txn.totals_mut().cold_mark = if is_set_back { 0 } else { round.next_mark };
                Ok(())
            })?;
        }
    }
}

/// The files of the cold chunks from the mark on.
fn find_round(store: &Store, mark: u64, cold_after: Duration, watch: Watch) -> Result<Round> {
    let mut round = Round { files: BTreeSet::new(), next_mark: mark };
    let mut bytes = 0;
    for row in rows::chunks_from(store, ChunkId(mark)) {
        let (id, chunk) = row?;
        let is_buffered = chunk.stored.is_none() && !chunk.lost;
        let is_full = bytes >= ROUND_BYTES || round.files.len() >= ROUND_FILES;
        if is_buffered || is_full || age(&chunk) < cold_after {
            break;
        }
        if !is_done(&chunk, &Policy::Profile(Profile::Archive)) {
            bytes += chunk.usage().unique;
            for reference in rows::references(store, id) {
                round.files.insert(reference?.ino);
            }
        }
        round.next_mark = id.0 + 1;
        watch(Progress::default())?;
    }
    Ok(round)
}

fn rewrite(fs: &Fs, files: BTreeSet<Ino>, cold_after: Duration, watch: Watch) -> Result<Outcome> {
    let mut rewriter = Rewriter::new(fs, Mode::Idle, watch);
    for ino in files {
        let Some(inode) = fs.meta().find_inode(ino)? else { continue };
        let in_force = fs.policy_in(&fs.meta(), ino, &inode)?;
        let Some(policy) = cold_policy(&in_force.policy) else { continue };
        let target = Target { policy, deduplicate: true, may_grow: false };
        let wanted = |_, chunk: &Chunk| {
            age(chunk) >= cold_after
                && !is_done(chunk, &target.policy)
                && !chunk.has_codec_chosen_by_hand()
        };
        rewriter.add_file(ino, &inode, &target, &wanted)?;
    }
    rewriter.finish()
}

/// `None` for a policy that asks for speed or names a codec.
fn cold_policy(policy: &Policy) -> Option<Policy> {
    match policy {
        Policy::Profile(Profile::Balanced | Profile::Small) => {
            Some(Policy::Profile(Profile::Small))
        }
        Policy::Profile(Profile::Archive) => Some(Policy::Profile(Profile::Archive)),
        _ => None,
    }
}
