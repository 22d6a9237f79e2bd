//! The cold pass: optimizes, in the background, data that has not been written for a while.
//!
//! Chunk ids follow the order of writing, so one stored mark says how far the pass has come, and it never
//! walks the tree. The mark does not say which profile the pass aimed for. So a mount with a cold profile above
//! `small` also reads the chunk rows below the mark once, and keeps its place among those only in memory.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::optimize::is_done;
use super::rewrite::{Mode, Outcome, Rewriter, Target};
use super::{Maintenance, Progress, Watch, lock_watched, rows};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::meta::{Chunk, Ino, Inode, Time};
use crate::segments::ChunkId;

/// One round takes at most this much, and then moves the mark.
const ROUND_BYTES: u64 = 512 << 20;
const ROUND_FILES: usize = 1 << 17;
/// The pass waits longer by one part in this many, so that data that was written together is packed together.
const EXTRA_WAIT: u32 = 4;
/// A chunk that was written this many seconds in the future is from a wrong clock, and must not block the mark.
const WRONG_CLOCK: i64 = 86_400;

struct Round {
    files: BTreeSet<Ino>,
    /// The chunks that it has looked at.
    chunk_ids: Range<u64>,
}

fn age(chunk: &Chunk) -> Duration {
    // Both times are whole seconds, rounded down.
    let seconds = Time::now().secs - chunk.written as i64 - 1;
    if seconds < -WRONG_CLOCK { Duration::MAX } else { Duration::from_secs(seconds.max(0) as u64) }
}

impl Maintenance {
    /// How long until the cold pass has chunks to look at; `None` if there are none to come.
    pub fn cold_pass_due_in(&self, cold_after: Duration) -> Result<Option<Duration>> {
        let meta = self.fs.meta();
        let first = self.first_to_look_at(meta.totals.cold_mark);
        let Some(row) = meta.chunks(first).next() else { return Ok(None) };
        let (_, oldest) = row?;
        Ok(Some(cold_after.saturating_add(cold_after / EXTRA_WAIT).saturating_sub(age(&oldest))))
    }

    /// Optimizes all that is cold now, and gives how much that was and saved.
    pub fn optimize_cold(&self, cold_after: Duration, watch: Watch) -> Result<Progress> {
        let _optimizing = lock_watched(&self.optimizing, watch)?;
        let store = self.fs.store();
        let waiting = store.meta().totals.waiting;
        let total = waiting.saturating_add(self.bytes_to_raise(cold_after, watch)?);
        let mut progress = Progress { total, ..Progress::default() };
        loop {
            let policy_changes = self.fs.policy_changes();
            let mark = store.meta().totals.cold_mark;
            let round = self.find_round(mark, cold_after, &mut |_| watch(progress))?;
            if round.chunk_ids.is_empty() {
                return Ok(progress);
            }
            let outcome = self.rewrite_cold(&round, cold_after, &mut |of_round| {
                watch(Progress {
                    done: (progress.done + of_round.done).min(progress.total),
                    total: progress.total,
                    saved: progress.saved + of_round.saved,
                })
            })?;
            progress.done += outcome.done;
            progress.saved += outcome.saved as u64;
            let next_mark = round.chunk_ids.end;
            self.cold_reviewed_to.store(next_mark, Relaxed);
            if next_mark > mark {
                store.transact(|txn| {
                    // A policy that was set meanwhile has put the mark back on purpose.
                    let is_set_back = self.fs.policy_changes() != policy_changes;
                    txn.totals_mut().cold_mark = if is_set_back { 0 } else { next_mark };
                    Ok(())
                })?;
            }
        }
    }

    fn first_to_look_at(&self, mark: u64) -> ChunkId {
        if self.cold_profile == Profile::Small {
            return ChunkId(mark);
        }
        ChunkId(mark.min(self.cold_reviewed_to.load(Relaxed)))
    }

    /// Whether it is done for `small`, and not for the cold profile.
    fn can_be_raised(&self, chunk: &Chunk) -> bool {
        is_done(chunk, &Policy::Profile(Profile::Small))
            && !is_done(chunk, &Policy::Profile(self.cold_profile))
    }

    /// The work that `totals.waiting` leaves out, since that counts only what has never been optimized.
    fn bytes_to_raise(&self, cold_after: Duration, watch: Watch) -> Result<u64> {
        if self.cold_profile == Profile::Small {
            return Ok(0);
        }
        let mark = self.fs.meta().totals.cold_mark;
        let mut bytes = 0;
        for row in rows::chunks_from(self.fs.store(), self.first_to_look_at(mark)) {
            let (_, chunk) = row?;
            if age(&chunk) < cold_after {
                break;
            }
            if self.can_be_raised(&chunk) {
                bytes += chunk.usage().unique;
            }
            watch(Progress::default())?;
        }
        Ok(bytes)
    }

    /// The next cold chunks, and the files that have data in those of them that may need work.
    fn find_round(&self, mark: u64, cold_after: Duration, watch: Watch) -> Result<Round> {
        let store = self.fs.store();
        let first = self.first_to_look_at(mark);
        let mut round = Round { files: BTreeSet::new(), chunk_ids: first.0..first.0 };
        let mut bytes = 0;
        for row in rows::chunks_from(store, first) {
            let (id, chunk) = row?;
            let is_buffered = chunk.stored.is_none() && !chunk.lost;
            let is_full = bytes >= ROUND_BYTES || round.files.len() >= ROUND_FILES;
            if is_buffered || is_full || age(&chunk) < cold_after {
                break;
            }
            let may_need_work = if id.0 < mark {
                // What an earlier pass did not even take to `small`, it left alone on purpose.
                self.can_be_raised(&chunk)
            } else {
                !is_done(&chunk, &Policy::Profile(Profile::Archive))
            };
            if may_need_work {
                bytes += chunk.usage().unique;
                for reference in rows::references(store, id) {
                    round.files.insert(reference?.ino);
                }
            }
            round.chunk_ids.end = id.0 + 1;
            watch(Progress::default())?;
        }
        Ok(round)
    }

    fn rewrite_cold(&self, round: &Round, cold_after: Duration, watch: Watch) -> Result<Outcome> {
        let mut rewriter = Rewriter::new(&self.fs, Mode::Idle, watch);
        self.add_cold_files(&mut rewriter, &round.files, cold_after)?;
        rewriter.finish()?;
        self.add_cold_files(&mut rewriter, &self.shadows_missed_by(round)?, cold_after)?;
        rewriter.finish()
    }

    /// Those that have got data of the round's chunks since its files were listed. The mark is about to pass them.
    fn shadows_missed_by(&self, round: &Round) -> Result<BTreeSet<Ino>> {
        let store = self.fs.store();
        let mut shadows = BTreeSet::new();
        if store.meta().snapshots.all().len() == 0 {
            return Ok(shadows);
        }
        for row in rows::chunks_from(store, ChunkId(round.chunk_ids.start)) {
            let (id, chunk) = row?;
            if id.0 >= round.chunk_ids.end {
                break;
            }
            if !chunk.is_waiting() {
                continue;
            }
            for reference in rows::references(store, id) {
                let ino = reference?.ino;
                let is_shadow =
                    store.meta().find_inode(ino)?.is_some_and(|inode| inode.shadow_of.is_some());
                if is_shadow {
                    shadows.insert(ino);
                }
            }
        }
        Ok(shadows)
    }

    fn add_cold_files(
        &self,
        rewriter: &mut Rewriter,
        files: &BTreeSet<Ino>,
        cold_after: Duration,
    ) -> Result<()> {
        let fs = &*self.fs;
        for &ino in files {
            let Some(inode) = fs.meta().find_inode(ino)? else { continue };
            let in_force = fs.policy_in(&fs.meta(), ino, &inode)?;
            let Some(target) = self.cold_target(&in_force.policy, &inode) else { continue };
            let wanted = |_, chunk: &Chunk| {
                age(chunk) >= cold_after
                    && !is_done(chunk, &target.policy)
                    && !chunk.has_codec_chosen_by_hand()
            };
            rewriter.add_file(ino, &inode, &target, &wanted)?;
        }
        Ok(())
    }

    /// `None` for a policy that asks for speed or names a codec.
    fn cold_target(&self, policy: &Policy, inode: &Inode) -> Option<Target> {
        match *policy {
            Policy::Profile(own) if own >= Profile::Balanced => {
                Some(raise(own, self.cold_profile, inode))
            }
            _ => None,
        }
    }
}

/// The stronger of a file's own profile and the cold one. A file that is used at random is raised only to `small`:
/// its readers would have slower chunks split again, and the two would undo each other's work for ever.
/// The same goes for a file that shares its data, so only a file's own `archive` overrules the need for small chunks.
pub(super) fn raise(own: Profile, cold_profile: Profile, inode: &Inode) -> Target {
    let profile = own.max(if inode.random_reads { Profile::Small } else { cold_profile });
    Target { heeds_headers: own != Profile::Archive, ..Target::new(Policy::Profile(profile)) }
}
