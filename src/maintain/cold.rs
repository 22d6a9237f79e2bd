//! The background pass: optimizes data that has not been written for a while.
//!
//! Chunk ids follow the order of writing, so one stored mark says how far the pass has come, and it never
//! walks the tree.

use std::collections::BTreeSet;
use std::time::Duration;

use super::drafts::{Mode, Target};
use super::optimize::is_done;
use super::rewrite::Rewriter;
use super::{Progress, Watch, chunks, reclaim, references};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chunk, Time};

/// One round takes at most this much, and then moves the mark.
const ROUND_BYTES: u64 = 512 << 20;
const ROUND_FILES: usize = 1 << 17;

fn age(chunk: &Chunk) -> Duration {
    // Times are whole seconds, rounded down. One far in the future is from a wrong clock, and must not block the mark.
    match Time::now().secs - chunk.written as i64 - 1 {
        ..-86_400 => Duration::MAX,
        seconds => Duration::from_secs(seconds.max(0) as u64),
    }
}

/// How long until there is work; `None` if there is none to come. Waiting a quarter longer than
/// `cold_after` lets data that was written together be packed together.
pub fn due_in(fs: &Fs, cold_after: Duration) -> Result<Option<Duration>> {
    let meta = fs.meta();
    let oldest = meta.chunks(crate::segments::ChunkId(meta.totals.cold_mark)).next().transpose()?;
    Ok(oldest
        .map(|(_, chunk)| cold_after.saturating_add(cold_after / 4).saturating_sub(age(&chunk))))
}

/// Optimizes all that is cold now; true if it rewrote anything.
pub fn optimize_cold(fs: &Fs, cold_after: Duration, watch: Watch) -> Result<bool> {
    let _rewriting = reclaim::lock(&fs.rewriting, watch)?;
    let (total, mut before) = (fs.meta().totals.waiting, Progress::default());
    loop {
        let (mark, policies) = (fs.meta().totals.cold_mark, fs.policy_changes());
        let (mut files, mut bytes, mut reached) = (BTreeSet::new(), 0, mark);
        for row in chunks(fs, mark) {
            let (id, chunk) = row?;
            let is_buffered = chunk.stored.is_none() && !chunk.lost;
            if is_buffered
                || age(&chunk) < cold_after
                || bytes >= ROUND_BYTES
                || files.len() >= ROUND_FILES
            {
                break;
            }
            if !is_done(&chunk, &Policy::Profile(Profile::Archive)) {
                bytes += chunk.usage().unique;
                references(fs, id).try_for_each(|reference| {
                    reference.map(|reference| _ = files.insert(reference.ino))
                })?;
            }
            reached = id.0 + 1;
            watch(Progress { total, ..before })?;
        }
        if reached == mark {
            return Ok(before.done > 0);
        }
        let mut onward = |now: Progress| {
            watch(Progress {
                done: (before.done + now.done).min(total),
                total,
                saved: before.saved + now.saved,
            })
        };
        let mut rewriter = Rewriter::new(fs, Mode::Idle, &mut onward);
        for ino in files {
            let Some(inode) = fs.meta().find_inode(ino)? else { continue };
            let policy = fs.policy_in(&fs.meta(), ino, &inode)?.0;
            let Policy::Profile(profile @ (Profile::Balanced | Profile::Small | Profile::Archive)) =
                *policy
            else {
                continue;
            };
            let target = Target {
                policy: Policy::Profile(profile.max(Profile::Small)),
                optimized: true,
                forced: false,
            };
            let was_chosen_by_hand =
                |chunk: &Chunk| chunk.optimized && chunk.policy.parse::<Profile>().is_err();
            let wanted = |_, chunk: &Chunk| {
                age(chunk) >= cold_after
                    && !is_done(chunk, &target.policy)
                    && !was_chosen_by_hand(chunk)
            };
            rewriter.file(ino, &inode, &target, &wanted)?;
        }
        let outcome = rewriter.finish()?;
        drop(rewriter);
        before = Progress {
            done: before.done + outcome.done,
            total,
            saved: before.saved + outcome.saved as u64,
        };
        // A policy that was set meanwhile has put the mark back on purpose.
        fs.record(|txn| {
            txn.totals_mut().cold_mark = if fs.policy_changes() == policies { reached } else { 0 };
            Ok(())
        })?;
    }
}
