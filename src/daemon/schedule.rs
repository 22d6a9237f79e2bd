//! The background threads: when to reclaim, when to optimize cold data, and when to step aside.
//!
//! The cold pass has a thread of its own, because on a busy machine it may wait for its encoders without end.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{heap, process};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fuse::Turns;
use crate::maintain::Maintenance;
use crate::maintain::Progress;
use crate::store::Effort;
use crate::threads::Signal;
use crate::threads::priority;

/// A mount with no change for this long is quiet.
const QUIET: Duration = Duration::from_secs(1);
/// A mount that is never quiet is still tidied this often.
const AT_LEAST_EVERY: Duration = Duration::from_secs(60);
/// The wait after a failure.
const RETRY: Duration = Duration::from_secs(30);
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
    fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    turns: Arc<Turns>,
    status: Arc<Status>,
    cold_is_due: Signal,
    /// The progress that is shown is then the cold pass's.
    cold_is_running: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    /// Reclaim that repacks nothing, and so can run beside a user's job.
    Freeing,
    Tidying,
    ColdPass,
}

impl Schedule {
    pub fn start(
        maintenance: &Arc<Maintenance>,
        turns: &Arc<Turns>,
        cold_after: Option<Duration>,
    ) -> Result<Self> {
        let status = Arc::new(Status::default());
        let shared = Arc::new(Shared {
            fs: Arc::clone(maintenance.fs()),
            maintenance: Arc::clone(maintenance),
            turns: Arc::clone(turns),
            status: Arc::clone(&status),
            cold_is_due: Signal::default(),
            cold_is_running: AtomicBool::new(false),
        });
        let mut schedule = Self { shared: Arc::clone(&shared), status, threads: Vec::new() };
        let reclaimer = Reclaimer {
            shared: Arc::clone(&shared),
            cold_after,
            tidied_up_to: None,
            tidied_at: Instant::now(),
        };
        schedule.threads.push(process::spawn("maintain", || reclaimer.run())?);
        if let Some(cold_after) = cold_after {
            schedule
                .threads
                .push(process::spawn("cold", move || shared.run_cold_passes(cold_after))?);
        }
        Ok(schedule)
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        self.status.stopping.store(true, Relaxed);
        self.shared.fs.store().stop_maintenance();
        self.shared.cold_is_due.close();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    /// What a piece of work calls as it goes: it shows the progress, pauses, and interrupts.
    fn watch(&self, work: Work) -> impl FnMut(Progress) -> Result<()> {
        let (mut served, mut slice) = (self.turns.served(), Instant::now());
        move |progress| {
            let must_yield = work != Work::Freeing && self.status.jobs.load(Relaxed) > 0;
            if self.status.stopping.load(Relaxed) || must_yield {
                return Err(Error::Interrupted);
            }
            if slice.elapsed() > SLICE {
                self.show(work, Some(progress));
                // A writer that finds the disk full waits for reclaim.
                let is_urgent =
                    work != Work::ColdPass && self.fs.store().segments().is_short_of_space()?;
                if self.turns.served() != served && !is_urgent {
                    std::thread::sleep(PAUSE);
                }
                (served, slice) = (self.turns.served(), Instant::now());
            }
            Ok(())
        }
    }

    fn show(&self, work: Work, progress: Option<Progress>) {
        if work == Work::ColdPass || !self.cold_is_running.load(Relaxed) {
            *self.status.progress.lock() = progress;
        }
    }

    /// Gives `None` if the work was interrupted or has failed. A failure is logged, and waited out.
    fn attempt<T>(&self, work: Work, run: impl FnOnce() -> Result<T>) -> Option<T> {
        let before = self.fs.store().user_changes();
        let result = catch_unwind(AssertUnwindSafe(run));
        self.show(work, None);
        match result.unwrap_or_else(|_| Err(Error::Panicked("its thread"))) {
            Ok(value) => return Some(value),
            Err(Error::Interrupted) => return None,
            Err(error) => tracing::warn!("background work has stopped for now: {error}"),
        }
        // Its own changes would wake it again at once; only a user's are worth another try.
        let began = Instant::now();
        while began.elapsed() < RETRY && !self.status.stopping.load(Relaxed) {
            std::thread::sleep(QUIET / 4);
            if self.fs.store().user_changes() != before {
                break;
            }
        }
        None
    }

    fn run_cold_passes(&self, cold_after: Duration) {
        priority::yield_disk();
        while self.cold_is_due.wait(Duration::ZERO, None) {
            let has_rewritten = self.attempt(Work::ColdPass, || {
                if self.maintenance.cold_pass_due_in(cold_after)? != Some(Duration::ZERO) {
                    return Ok(false);
                }
                self.cold_is_running.store(true, Relaxed);
                let progress =
                    self.maintenance.optimize_cold(cold_after, &mut self.watch(Work::ColdPass))?;
                Ok(progress.done > 0)
            });
            self.cold_is_running.store(false, Relaxed);
            if has_rewritten != Some(false) {
                self.fs.store().request_maintenance();
            }
        }
    }
}

struct Reclaimer {
    shared: Arc<Shared>,
    cold_after: Option<Duration>,
    /// The count of changes when the store was last tidied.
    tidied_up_to: Option<u64>,
    tidied_at: Instant,
}

impl Reclaimer {
    fn run(mut self) {
        priority::yield_disk();
        let shared = Arc::clone(&self.shared);
        let fs = &shared.fs;
        let (mut wait, mut changes, mut changed_at) =
            (Some(QUIET), fs.store().user_changes(), Instant::now());
        loop {
            let deadline = wait.and_then(|wait| Instant::now().checked_add(wait));
            if !fs.store().wait_for_maintenance(deadline) || fs.store().check_writable().is_err() {
                return;
            }
            if fs.store().user_changes() != changes {
                (changes, changed_at) = (fs.store().user_changes(), Instant::now());
            }
            let is_due =
                changed_at.elapsed() >= QUIET || self.tidied_at.elapsed() >= AT_LEAST_EVERY;
            let work = if is_due && shared.status.jobs.load(Relaxed) == 0 {
                Work::Tidying
            } else {
                Work::Freeing
            };
            wait = shared.attempt(work, || self.round(work)).unwrap_or(Some(QUIET));
        }
    }

    /// Gives the time until it should run again if nothing changes.
    fn round(&mut self, work: Work) -> Result<Option<Duration>> {
        let (fs, mut watch) = (&*self.shared.fs, self.shared.watch(work));
        let admitted = fs.store().user_changes();
        if self.tidied_up_to != Some(admitted) {
            if work == Work::Freeing {
                return self
                    .shared
                    .maintenance
                    .reclaim(Effort::Busy, &mut watch)
                    .map(|()| Some(QUIET));
            }
            self.shared.maintenance.reclaim(Effort::Quiet, &mut watch)?;
            self.tidied_up_to = Some(admitted);
            self.tidied_at = Instant::now();
            heap::release();
        }
        let Some(cold_after) = self.cold_after else { return Ok(None) };
        let due = self.shared.maintenance.cold_pass_due_in(cold_after)?;
        if due == Some(Duration::ZERO) && self.shared.status.jobs.load(Relaxed) == 0 {
            self.shared.cold_is_due.raise();
        }
        Ok(due.map(|due| due.max(QUIET)))
    }
}
