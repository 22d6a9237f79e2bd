//! Recompresses, repacks and deduplicates a tree on request.

mod turn;

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use self::turn::Turn;
use super::rewrite::{Added, Mode, Rewriter, Target};
use super::snapshots::prune::prune;
use super::snapshots::shadows;
use super::walk::{Step, walk};
use super::{Maintenance, Progress, Watch, cold, rows};
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::{Caller, Fs};
use crate::meta::{Chunk, Ino, Inode, Kind};
use crate::store::Effort;

const MAX_DAMAGED_NAMED: usize = 1000;
/// Each turn at one file is this much longer than the last. Damaged chunks are tried again in each, and must not
/// fill every one of them.
const TURN_EXTENSION: Duration = Duration::from_millis(250);

pub struct Request<'a> {
    pub caller: &'a Caller,
    pub root: Ino,
    /// `None` goes by each file's own policy.
    pub policy: Option<&'a Policy>,
    pub dry_run: bool,
}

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
///
/// From `balanced` up a profile asks for a size, which a stronger one meets too, but only with deduplication. `off`,
/// `fast` and a pipeline ask for that very encoding.
pub(super) fn is_done(chunk: &Chunk, policy: &Policy) -> bool {
    match policy {
        Policy::Profile(wanted) if *wanted >= Profile::Balanced => {
            (chunk.optimized && wanted.is_met_by(&chunk.policy))
                || wanted.is_met_by(&chunk.no_gain_under)
        }
        _ => {
            let policy = policy.to_string();
            chunk.policy == policy || chunk.no_gain_under == policy
        }
    }
}

/// A file's policy, but at least the cold profile. `off` and `fast` stay where they were set on purpose.
fn default_target(fs: &Fs, ino: Ino, inode: &Inode, cold_profile: Profile) -> Result<Target> {
    let in_force = fs.policy_in(&fs.meta(), ino, inode)?;
    Ok(match *in_force.policy {
        Policy::Profile(profile) if profile >= Profile::Balanced || in_force.set_on.is_none() => {
            cold::raise(profile, cold_profile, inode)
        }
        _ => Target::new(Policy::clone(&in_force.policy)),
    })
}

/// Passes the rewriter's progress on, and repeats the last of it while the run waits or tidies.
struct Reporter<'a> {
    watch: RefCell<Watch<'a>>,
    last: Cell<Progress>,
}

impl Reporter<'_> {
    fn report(&self, progress: Progress, total: u64) -> Result<()> {
        self.last.set(Progress { total, done: progress.done.min(total), saved: progress.saved });
        self.repeat()
    }

    fn repeat(&self) -> Result<()> {
        (self.watch.borrow_mut())(self.last.get())
    }
}

struct Job<'a> {
    fs: &'a Fs,
    request: &'a Request<'a>,
    cold_profile: Profile,
    reporter: Reporter<'a>,
}

impl Maintenance {
    pub fn optimize(&self, request: &Request, watch: Watch) -> Result<Report> {
        let fs = &*self.fs;
        if !request.caller.owns(&fs.meta().inode(request.root)?) {
            return Err(Errno::PERM.into());
        }
        if !request.dry_run {
            fs.store().check_writable()?;
        }
        if !request.dry_run && request.caller.uid == 0 {
            // No time should go into data that is about to be freed.
            prune(fs.store(), watch)?;
        }
        let mut turn = Turn::take(self, watch)?;
        let began = Instant::now();
        let reporter = Reporter { watch: RefCell::new(watch), last: Cell::default() };
        let job = Job { fs, request, cold_profile: self.cold_profile, reporter };
        let mut report = job.count_work()?;
        if report.bytes > 0 {
            job.rewrite_tree(&mut turn, &mut report)?;
        }
        if !request.dry_run {
            // Others may tidy only at the usual pace: it is work on files that are not theirs.
            if request.caller.uid == 0 {
                let mut watch = |_| job.reporter.repeat();
                self.reclaim_locked(Effort::Thorough, Mode::Foreground, &mut watch)?;
            }
            fs.commit()?;
        }
        report.seconds += began.elapsed().as_secs_f64();
        Ok(report)
    }
}

impl Job<'_> {
    /// Visits each of the caller's files that has data, and then what snapshots keep of them. Gives the number of files
    /// and directories that it may not.
    fn for_each_file(
        &self,
        mut work: impl FnMut(Ino, &Inode, Target) -> Result<()>,
    ) -> Result<u64> {
        let Request { caller, root, .. } = *self.request;
        let mut denied = 0;
        walk(self.fs.store(), caller, root, |visit| {
            let is_file = visit.step == Step::Leaf && visit.inode.kind == Kind::File;
            if visit.step == Step::Denied || (is_file && !caller.owns(visit.inode)) {
                denied += 1;
            } else if is_file && visit.inode.mapped > 0 {
                work(visit.ino, visit.inode, self.target_of(visit.ino, visit.inode)?)?;
            }
            Ok(())
        })?;
        for shadow in shadows::all(self.fs.store()) {
            let shadow = shadow?;
            if shadow.inode.mapped > 0
                && caller.owns(&shadow.inode)
                && shadow.is_within(&self.fs.meta(), root)?
            {
                work(shadow.ino, &shadow.inode, self.target_of(shadow.ino, &shadow.inode)?)?;
            }
        }
        Ok(denied)
    }

    fn target_of(&self, ino: Ino, inode: &Inode) -> Result<Target> {
        match self.request.policy {
            Some(policy) => Ok(Target::new(policy.clone())),
            None => default_target(self.fs, ino, inode, self.cold_profile),
        }
    }

    fn count_work(&self) -> Result<Report> {
        let mut report = Report::default();
        report.denied = self.for_each_file(|ino, _, target| {
            let bytes = self.bytes_to_do(ino, &target.policy)?;
            if bytes > 0 {
                report.files += 1;
                report.bytes += bytes;
            }
            self.reporter.repeat()
        })?;
        Ok(report)
    }

    fn bytes_to_do(&self, ino: Ino, policy: &Policy) -> Result<u64> {
        let mut bytes = 0;
        for extent in rows::extents(self.fs.store(), ino) {
            let slice = extent?.slice;
            let chunk = self.fs.meta().find_chunk(slice.chunk)?;
            if chunk.is_some_and(|chunk| !chunk.lost && !is_done(&chunk, policy)) {
                bytes += u64::from(slice.len);
            }
        }
        Ok(bytes)
    }

    fn rewrite_tree(&self, turn: &mut Turn, report: &mut Report) -> Result<()> {
        let total = report.bytes;
        let mut watch = |progress| self.reporter.report(progress, total);
        let mode = if self.request.dry_run { Mode::DryRun } else { Mode::Foreground };
        let mut rewriter = Rewriter::new(self.fs, mode, &mut watch);
        self.for_each_file(|ino, inode, target| {
            self.rewrite_file(&mut rewriter, turn, ino, inode, &target)
        })?;
        let outcome = rewriter.finish()?;
        let damaged = rewriter.damaged_files().iter().take(MAX_DAMAGED_NAMED);
        report.damaged = damaged.map(|ino| self.fs.describe(*ino)).collect();
        report.deduplicated_bytes = outcome.deduplicated;
        report.saved_bytes = outcome.saved as u64;
        report.seconds = outcome.seconds_more;
        Ok(())
    }

    /// Takes as many turns as the file needs. Each goes through it from the start, and passes over what is done.
    fn rewrite_file(
        &self,
        rewriter: &mut Rewriter,
        turn: &mut Turn,
        ino: Ino,
        inode: &Inode,
        target: &Target,
    ) -> Result<()> {
        let mut length = turn::LENGTH;
        loop {
            let is_wanted = |_, chunk: &Chunk| !is_done(chunk, &target.policy);
            // A dry run marks nothing as done, so it could not go on in the middle of a file.
            let must_stop = || !self.request.dry_run && turn.is_over(length);
            let added = rewriter.add_file_until(ino, inode, target, &is_wanted, &must_stop)?;
            if added == Added::Partly || turn.is_over(length) {
                rewriter.finish()?;
                turn.give_way(&mut |_| self.reporter.repeat())?;
            }
            if added == Added::Whole {
                return Ok(());
            }
            length += TURN_EXTENSION;
        }
    }
}
