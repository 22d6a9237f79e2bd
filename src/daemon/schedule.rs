//! The background threads: when to reclaim, when to optimize cold data, and when to step aside.
//!
//! The cold pass has a thread of its own, because on a busy machine it may wait for its encoders without end.
//! So has splitting, for which a reader is waiting.

mod pass_log;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::pass_log::PassLog;
use super::process;
use crate::error::{Error, Result};
use crate::fuse::Connection;
use crate::maintain::{Maintenance, Progress};
use crate::store::{Effort, Store};
use crate::threads::{Signal, priority, release_free_heap};

/// A mount with no change for this long is quiet.
const QUIET: Duration = Duration::from_secs(1);
/// A mount that is never quiet is still gets a full reclaim this often.
const AT_LEAST_EVERY: Duration = Duration::from_secs(60);
/// The wait after a failure.
const RETRY: Duration = Duration::from_secs(30);
/// How often that wait looks for a reason to end early.
const RETRY_POLL: Duration = Duration::from_millis(250);
/// While requests come in, work goes in slices with pauses between.
const SLICE: Duration = Duration::from_millis(5);
const PAUSE: Duration = Duration::from_millis(45);

/// What the admin channel shares with the background threads.
#[derive(Default)]
pub struct Status {
    pub stopping: AtomicBool,
    /// Jobs that users have started, which go first.
    pub jobs: AtomicUsize,
    pub progress: Mutex<Option<Progress>>,
}

/// Dropping it stops the threads.
pub struct Schedule {
    shared: Arc<Shared>,
    pub status: Arc<Status>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    maintenance: Arc<Maintenance>,
    connection: Arc<Connection>,
    status: Arc<Status>,
    cold_is_due: Signal,
    split_is_due: Signal,
    /// The progress that is shown is then the cold pass's.
    cold_is_running: AtomicBool,
    pass_log: Mutex<PassLog>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    /// Reclaim that repacks nothing, and so can run beside a user's job.
    LightReclaim,
    FullReclaim,
    ColdPass,
    Split,
}

impl Schedule {
    pub fn start(
        maintenance: &Arc<Maintenance>,
        connection: &Arc<Connection>,
        cold_after: Option<Duration>,
    ) -> Result<Self> {
        let status = Arc::new(Status::default());
        let shared = Arc::new(Shared {
            maintenance: Arc::clone(maintenance),
            connection: Arc::clone(connection),
            status: Arc::clone(&status),
            cold_is_due: Signal::default(),
            split_is_due: Signal::default(),
            cold_is_running: AtomicBool::new(false),
            pass_log: Mutex::default(),
        });
        let mut schedule = Self { shared: Arc::clone(&shared), status, threads: Vec::new() };
        let reclaimer = Reclaimer::new(Arc::clone(&shared), cold_after);
        schedule.threads.push(process::spawn("maintain", || reclaimer.run())?);
        let splitter = Arc::clone(&shared);
        schedule.threads.push(process::spawn("split", move || splitter.run_splits())?);
        if let Some(cold_after) = cold_after {
            let thread = process::spawn("cold", move || shared.run_cold_passes(cold_after))?;
            schedule.threads.push(thread);
        }
        Ok(schedule)
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        self.status.stopping.store(true, Relaxed);
        self.shared.store().stop_maintenance();
        self.shared.cold_is_due.close();
        self.shared.split_is_due.close();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        self.shared.pass_log.lock().write_all_lines();
    }
}

/// Hears of the progress of one piece of work. It shows that progress, and pauses or interrupts the work.
struct Throttle<'a> {
    shared: &'a Shared,
    work: Work,
    slice_began: Instant,
    requests_before_slice: u64,
    last_progress: Progress,
}

impl<'a> Throttle<'a> {
    fn new(shared: &'a Shared, work: Work) -> Self {
        Self {
            shared,
            work,
            slice_began: Instant::now(),
            requests_before_slice: shared.connection.requests(),
            last_progress: Progress::default(),
        }
    }

    fn step(&mut self, progress: Progress) -> Result<()> {
        let shared = self.shared;
        self.last_progress = progress;
        let must_yield = self.work != Work::LightReclaim && shared.has_user_jobs();
        if shared.status.stopping.load(Relaxed) || must_yield {
            return Err(Error::Interrupted);
        }
        if self.slice_began.elapsed() <= SLICE {
            return Ok(());
        }
        shared.show(self.work, Some(progress));
        // A writer that finds the disk full waits for reclaim.
        let frees_space = matches!(self.work, Work::LightReclaim | Work::FullReclaim);
        let is_urgent = frees_space && shared.store().segments().is_short_of_space()?;
        if shared.connection.requests() != self.requests_before_slice && !is_urgent {
            std::thread::sleep(PAUSE);
        }
        self.requests_before_slice = shared.connection.requests();
        self.slice_began = Instant::now();
        Ok(())
    }
}

impl Shared {
    fn store(&self) -> &Store {
        self.maintenance.fs().store()
    }

    fn has_user_jobs(&self) -> bool {
        self.status.jobs.load(Relaxed) > 0
    }

    fn show(&self, work: Work, progress: Option<Progress>) {
        if work == Work::ColdPass || !self.cold_is_running.load(Relaxed) {
            *self.status.progress.lock() = progress;
        }
    }

    /// Gives `None` if the work was interrupted or has failed. A failure is logged, and waited out.
    fn attempt<T>(&self, work: Work, run: impl FnOnce() -> Result<T>) -> Option<T> {
        let changes_before = self.store().user_changes();
        let result = catch_unwind(AssertUnwindSafe(run));
        self.show(work, None);
        match result.unwrap_or_else(|_| Err(Error::Panicked("its thread"))) {
            Ok(value) => return Some(value),
            Err(Error::Interrupted) => return None,
            Err(error) => tracing::warn!("background work has stopped for now: {error}"),
        }
        // The work's own changes would wake it again at once. Only a user's are worth another try.
        let began = Instant::now();
        while began.elapsed() < RETRY && !self.status.stopping.load(Relaxed) {
            std::thread::sleep(RETRY_POLL);
            if self.store().user_changes() != changes_before {
                break;
            }
        }
        None
    }

    fn run_cold_passes(&self, cold_after: Duration) {
        priority::yield_disk();
        while self.cold_is_due.wait(Duration::ZERO, None) {
            let finished = self.attempt(Work::ColdPass, || self.run_cold_pass(cold_after));
            self.cold_is_running.store(false, Relaxed);
            // A pass that was cut short may have left dead chunks too.
            if finished.is_none_or(|progress| progress.done > 0) {
                self.store().request_maintenance();
            }
        }
    }

    fn run_splits(&self) {
        while self.split_is_due.wait(Duration::ZERO, None) {
            let mut throttle = Throttle::new(self, Work::Split);
            self.attempt(Work::Split, || {
                self.maintenance.split_chunks(&mut |progress| throttle.step(progress))
            });
            self.store().request_maintenance();
        }
    }

    fn run_cold_pass(&self, cold_after: Duration) -> Result<Progress> {
        if self.maintenance.cold_pass_due_in(cold_after)? != Some(Duration::ZERO) {
            return Ok(Progress::default());
        }
        self.cold_is_running.store(true, Relaxed);
        let began = Instant::now();
        let mut throttle = Throttle::new(self, Work::ColdPass);
        let result =
            self.maintenance.optimize_cold(cold_after, &mut |progress| throttle.step(progress));
        let reached = *result.as_ref().unwrap_or(&throttle.last_progress);
        self.pass_log.lock().add_cold_pass(began.elapsed(), reached);
        result
    }

    fn run_reclaim(&self, work: Work) -> Result<()> {
        let effort = if work == Work::FullReclaim { Effort::Quiet } else { Effort::Busy };
        let began = Instant::now();
        let before = self.store().segments().sizes();
        let mut throttle = Throttle::new(self, work);
        let result = self.maintenance.reclaim(effort, &mut |progress| throttle.step(progress));
        let after = self.store().segments().sizes();
        self.pass_log.lock().add_reclaim(began.elapsed(), &before, &after);
        result
    }
}

struct Reclaimer {
    shared: Arc<Shared>,
    cold_after: Option<Duration>,
    /// The count of users' changes when this thread last looked, and when it last saw that grow.
    changes_seen: u64,
    last_change_at: Instant,
    /// The count of users' changes before the last full reclaim, and when that ended.
    changes_reclaimed: Option<u64>,
    last_full_reclaim_at: Instant,
}

/// When the reclaimer runs again if nothing changes.
enum NextRound {
    After(Duration),
    Never,
}

impl Reclaimer {
    fn new(shared: Arc<Shared>, cold_after: Option<Duration>) -> Self {
        Self {
            changes_seen: shared.store().user_changes(),
            shared,
            cold_after,
            last_change_at: Instant::now(),
            changes_reclaimed: None,
            last_full_reclaim_at: Instant::now(),
        }
    }

    fn run(mut self) {
        priority::yield_disk();
        let shared = Arc::clone(&self.shared);
        let mut next = NextRound::After(QUIET);
        while shared.store().wait_for_maintenance(self.deadline(next))
            && shared.store().check_writable().is_ok()
        {
            shared.pass_log.lock().write_due_lines();
            let work = self.choose_work();
            next = shared.attempt(work, || self.round(work)).unwrap_or(NextRound::After(QUIET));
        }
    }

    /// This thread also wakes for a line that the log is owed.
    fn deadline(&self, next: NextRound) -> Option<Instant> {
        let line_in = self.shared.pass_log.lock().next_line_in();
        let wait = match next {
            NextRound::After(wait) => wait.min(line_in.unwrap_or(Duration::MAX)),
            NextRound::Never => line_in?,
        };
        Instant::now().checked_add(wait)
    }

    fn choose_work(&mut self) -> Work {
        let changes = self.shared.store().user_changes();
        if changes != self.changes_seen {
            self.changes_seen = changes;
            self.last_change_at = Instant::now();
        }
        let is_quiet = self.last_change_at.elapsed() >= QUIET;
        let is_overdue = self.last_full_reclaim_at.elapsed() >= AT_LEAST_EVERY;
        if (is_quiet || is_overdue) && !self.shared.has_user_jobs() {
            Work::FullReclaim
        } else {
            Work::LightReclaim
        }
    }

    fn round(&mut self, work: Work) -> Result<NextRound> {
        // After a user's job this comes again, since a round beside that job is a light one.
        if !self.shared.has_user_jobs() && self.shared.maintenance.has_files_to_split()? {
            self.shared.split_is_due.raise();
        }
        let changes = self.shared.store().user_changes();
        if self.changes_reclaimed != Some(changes) {
            self.shared.run_reclaim(work)?;
            if work == Work::LightReclaim {
                return Ok(NextRound::After(QUIET));
            }
            self.changes_reclaimed = Some(changes);
            self.last_full_reclaim_at = Instant::now();
            release_free_heap();
        }
        self.wake_cold_pass_if_due()
    }

    fn wake_cold_pass_if_due(&self) -> Result<NextRound> {
        let Some(cold_after) = self.cold_after else { return Ok(NextRound::Never) };
        let Some(due_in) = self.shared.maintenance.cold_pass_due_in(cold_after)? else {
            return Ok(NextRound::Never);
        };
        if due_in.is_zero() && !self.shared.has_user_jobs() {
            self.shared.cold_is_due.raise();
        }
        Ok(NextRound::After(due_in.max(QUIET)))
    }
}
