//! The background thread: when to reclaim, when to optimize cold data, and when to step aside.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{heap, process};
use crate::chunks::priority;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fuse::Turns;
use crate::maintain::reclaim::{self, Effort};
use crate::maintain::{Progress, cold};

/// A mount with no change for this long is quiet.
const QUIET: Duration = Duration::from_secs(1);
/// A mount that is never quiet is still tidied this often.
const AT_LEAST_EVERY: Duration = Duration::from_secs(60);
/// The wait after a failure.
const RETRY: Duration = Duration::from_secs(30);
/// While requests come in, work goes in slices with pauses between.
const SLICE: Duration = Duration::from_millis(5);
const PAUSE: Duration = Duration::from_millis(45);

/// What the admin channel shares with the background thread.
#[derive(Default)]
pub struct Status {
    pub stopping: AtomicBool,
    /// Jobs that users have started, which go first.
    pub jobs: AtomicUsize,
    pub progress: Mutex<Option<Progress>>,
}

/// Dropping it stops the thread.
pub struct Schedule {
    fs: Arc<Fs>,
    pub status: Arc<Status>,
    thread: Option<JoinHandle<()>>,
}

struct Worker {
    fs: Arc<Fs>,
    turns: Arc<Turns>,
    status: Arc<Status>,
    cold_after: Option<Duration>,
    /// The count of changes when it was last tidied, and the time.
    tidied: (Option<u64>, Instant),
}

impl Schedule {
    pub fn start(fs: &Arc<Fs>, turns: &Arc<Turns>, cold_after: Option<Duration>) -> Result<Self> {
        let status = Arc::new(Status::default());
        let worker = Worker {
            fs: Arc::clone(fs),
            turns: Arc::clone(turns),
            status: Arc::clone(&status),
            cold_after,
            tidied: (None, Instant::now()),
        };
        Ok(Self {
            fs: Arc::clone(fs),
            status,
            thread: Some(process::spawn("maintain", || worker.run())?),
        })
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        self.status.stopping.store(true, Relaxed);
        self.fs.applied.close();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Worker {
    fn run(mut self) {
        priority::yield_disk();
        let (mut wait, mut last_change) = (Some(QUIET), (self.fs.admitted(), Instant::now()));
        loop {
            let deadline = wait.and_then(|wait| Instant::now().checked_add(wait));
            if !self.fs.applied.wait(Duration::ZERO, deadline) || self.fs.check_writable().is_err()
            {
                return;
            }
            if self.fs.admitted() != last_change.0 {
                last_change = (self.fs.admitted(), Instant::now());
            }
            let is_quiet = last_change.1.elapsed() >= QUIET;
            let result = catch_unwind(AssertUnwindSafe(|| self.round(is_quiet)));
            *self.status.progress.lock() = None;
            wait = match result.unwrap_or_else(|_| Err(Error::Io("it panicked".into()))) {
                Ok(wait) => wait,
                Err(Error::Interrupted) => Some(QUIET),
                Err(error) => {
                    log::warn!("background work has stopped for now: {error}");
                    // Its own changes would wake it again at once; only a user's are worth another try.
                    let (before, began) = (self.fs.admitted(), Instant::now());
                    while self.fs.admitted() == before
                        && began.elapsed() < RETRY
                        && !self.status.stopping.load(Relaxed)
                    {
                        std::thread::sleep(QUIET / 4);
                    }
                    Some(QUIET)
                }
            };
        }
    }

    /// Gives the time until it should run again if nothing changes.
    fn round(&mut self, is_quiet: bool) -> Result<Option<Duration>> {
        let (fs, status, turns) = (&*self.fs, &*self.status, &*self.turns);
        let (mut served, mut slice) = (turns.served(), Instant::now());
        let mut watch = |progress: Progress| {
            if status.stopping.load(Relaxed) || status.jobs.load(Relaxed) > 0 {
                return Err(Error::Interrupted);
            }
            if slice.elapsed() > SLICE {
                *status.progress.lock() = Some(progress);
                if turns.served() != served {
                    std::thread::sleep(PAUSE);
                }
                (served, slice) = (turns.served(), Instant::now());
            }
            Ok(())
        };
        let admitted = fs.admitted();
        if self.tidied.0 != Some(admitted) {
            if !is_quiet && self.tidied.1.elapsed() < AT_LEAST_EVERY {
                return reclaim::reclaim(fs, Effort::Busy, &mut watch).map(|()| Some(QUIET));
            }
            reclaim::reclaim(fs, Effort::Quiet, &mut watch)?;
            self.tidied = (Some(admitted), Instant::now());
            heap::release();
        }
        let Some(cold_after) = self.cold_after else { return Ok(None) };
        if cold::due_in(fs, cold_after)? == Some(Duration::ZERO)
            && cold::optimize_cold(fs, cold_after, &mut watch)?
        {
            self.tidied.0 = None;
            return Ok(Some(QUIET));
        }
        Ok(cold::due_in(fs, cold_after)?.map(|due| due.max(QUIET)))
    }
}
