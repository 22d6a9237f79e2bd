//! Recompresses, repacks and deduplicates a tree on request.

mod turn;

use std::cell::{Cell, RefCell};
use std::time::Instant;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use self::turn::Turn;
use super::compact::Effort;
use super::drafts::{Mode, Target};
use super::rewrite::Rewriter;
use super::walk::{Step, walk};
use super::{Progress, Watch, extents, reclaim};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::{Caller, Fs};
use crate::meta::{Chunk, Ino, Inode, Kind};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    /// The files that had work to do, and the logical bytes of that work.
    pub files: u64,
    pub bytes: u64,
    pub deduplicated_bytes: u64,
    /// In a dry run these two are predictions.
    pub saved_bytes: u64,
    pub seconds: f64,
    /// Files and directories that are not the caller's to change.
    pub denied: u64,
    pub damaged: Vec<String>,
}

/// Whether rewriting a chunk under this policy would only repeat work.
pub fn is_done(chunk: &Chunk, policy: &Policy) -> bool {
    match policy {
        Policy::Profile(wanted) if *wanted >= Profile::Balanced => {
            (chunk.optimized && wanted.is_met_by(&chunk.policy)) || wanted.is_met_by(&chunk.tried)
        }
        _ => [&chunk.policy, &chunk.tried].contains(&&policy.to_string()),
    }
}

/// A file's policy, but at least `small`. `off` and `fast` stay where they were set on purpose.
fn default_policy(fs: &Fs, ino: Ino, inode: &Inode) -> Result<Policy> {
    let (policy, set_on) = fs.policy_in(&fs.meta(), ino, inode)?;
    Ok(match *policy {
        Policy::Profile(profile) if profile >= Profile::Balanced || set_on.is_none() => {
            Policy::Profile(profile.max(Profile::Small))
        }
        _ => Policy::clone(&policy),
    })
}

pub fn optimize(
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    policy: Option<&Policy>,
    dry_run: bool,
    watch: Watch,
) -> Result<Report> {
    if !caller.owns(&fs.meta().inode(root)?) {
        return Err(Errno::PERM.into());
    }
    if !dry_run {
        fs.check_writable()?;
    }
    let mut turn = Turn::take(fs, watch)?;
    let (began, mut report) = (Instant::now(), Report::default());
    let each_file = |denied: &mut u64, work: &mut dyn FnMut(Ino, &Inode, Policy) -> Result<()>| {
        walk(fs, caller, root, |visit| match visit.step {
            Step::Denied => {
                *denied += 1;
                Ok(())
            }
            Step::Leaf if visit.inode.kind == Kind::File && !caller.owns(visit.inode) => {
                *denied += 1;
                Ok(())
            }
            Step::Leaf if visit.inode.mapped > 0 => work(
                visit.ino,
                visit.inode,
                policy.cloned().map_or_else(|| default_policy(fs, visit.ino, visit.inode), Ok)?,
            ),
            _ => Ok(()),
        })
    };
    each_file(&mut report.denied, &mut |ino, _, policy| {
        let before = report.bytes;
        for extent in extents(fs, ino) {
            let slice = extent?.slice;
            let is_due = fs
                .meta()
                .find_chunk(slice.chunk)?
                .is_some_and(|chunk| !chunk.lost && !is_done(&chunk, &policy));
            report.bytes += if is_due { slice.len.into() } else { 0 };
        }
        report.files += u64::from(report.bytes > before);
        watch(Progress::default())
    })?;
    let total = report.bytes;
    let last = Cell::new(Progress::default());
    let watch = RefCell::new(watch);
    let mut watch_waiting = |_| (watch.borrow_mut())(last.get());
    if total > 0 {
        let mut with_total = |progress: Progress| {
            last.set(Progress { total, done: progress.done.min(total), ..progress });
            (watch.borrow_mut())(last.get())
        };
        let mode = if dry_run { Mode::Dry } else { Mode::Foreground };
        let mut rewriter = Rewriter::new(fs, mode, &mut with_total);
        each_file(&mut 0, &mut |ino, inode, policy| {
            let target = Target { policy, optimized: true, forced: false };
            let mut length = turn::LENGTH;
            loop {
                // A dry run marks nothing as done, so it could not go on in the middle of a file.
                let is_cut_short = Cell::new(false);
                rewriter.file(ino, inode, &target, &|_, chunk| {
                    let is_due = !is_done(chunk, &target.policy);
                    if is_due && !dry_run && turn.is_over(length) {
                        is_cut_short.set(true);
                    }
                    is_due && !is_cut_short.get()
                })?;
                if is_cut_short.get() || turn.is_over(length) {
                    rewriter.finish()?;
                    turn.give_way(&mut watch_waiting)?;
                }
                if !is_cut_short.get() {
                    return Ok(());
                }
                // Damaged chunks are tried again in each turn, and must not fill every one of them.
                length += turn::LENGTH / 8;
            }
        })?;
        let outcome = rewriter.finish()?;
        report.damaged = rewriter.damaged.iter().take(1000).map(|ino| fs.describe(*ino)).collect();
        report.deduplicated_bytes = outcome.deduplicated;
        (report.saved_bytes, report.seconds) = (outcome.saved as u64, outcome.seconds_more);
    }
    if !dry_run {
        // Others may tidy only at the usual pace: it is work on files that are not theirs.
        if caller.uid == 0 {
            reclaim::reclaim_locked(fs, Effort::Thorough, Mode::Foreground, &mut watch_waiting)?;
        }
        fs.commit()?;
    }
    report.seconds += began.elapsed().as_secs_f64();
    Ok(report)
}
