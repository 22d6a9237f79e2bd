//! The threads that commit and apply by the clock. With nothing to do they sleep without a timeout.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Store;
use crate::error::{Context, Result};
use crate::threads::Signal;

/// Leaves four of the promised five seconds for encoding and syncing.
const COMMIT_AFTER: Duration = Duration::from_secs(1);
const APPLY_AFTER: Duration = Duration::from_secs(2);
/// A trickle is encoded at once, so it can leave less: several times what the last records took.
const COMMIT_TRICKLE_AFTER: Duration = Duration::from_millis(3500);
/// While a trickle waits for its commit, the timer looks this often whether more has come.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const APPLY_TRICKLE_AFTER: Duration = Duration::from_secs(600);

/// Dropping it stops the threads.
pub struct Timers {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl Timers {
    pub fn start(store: &Arc<Store>) -> Result<Self> {
        let mut timers = Self { store: Arc::clone(store), threads: Vec::new() };
        timers.spawn("commit", commit_by_the_clock)?;
        timers.spawn("apply", apply_by_the_clock)?;
        Ok(timers)
    }

    fn spawn(&mut self, name: &str, run: fn(&Store)) -> Result<()> {
        let store = Arc::clone(&self.store);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || run(&store));
        self.threads.push(thread.context("cannot start a thread")?);
        Ok(())
    }
}

impl Drop for Timers {
    fn drop(&mut self) {
        self.store.signals.commit_is_due.close();
        self.store.signals.apply_is_due.close();
        self.store.signals.timer_has_committed.close();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

fn commit_by_the_clock(store: &Store) {
    let signal = &store.signals.commit_is_due;
    let mut retries = Retries::default();
    let trickle = store.metadata.trickle();
    while signal.wait(COMMIT_AFTER, None) {
        let latest = Instant::now() + (COMMIT_TRICKLE_AFTER - COMMIT_AFTER);
        while trickle.is_disk_quick() && store.commit_may_wait() && Instant::now() < latest {
            trickle.set_commit_late(true);
            signal.raise();
            if !signal.wait(LOOK_EVERY.min(latest - Instant::now()), None) {
                return;
            }
        }
        retries.attempt(store, signal, commit);
        trickle.set_commit_late(false);
    }
}

fn apply_by_the_clock(store: &Store) {
    let signal = &store.signals.apply_is_due;
    let mut retries = Retries::default();
    let mut latest: Option<Instant> = None;
    while signal.wait(APPLY_AFTER, latest) {
        let is_overdue = latest.is_some_and(|latest| Instant::now() >= latest);
        if !is_overdue && store.apply_may_wait().unwrap_or(false) {
            latest.get_or_insert_with(|| Instant::now() + APPLY_TRICKLE_AFTER);
            // An apply would have done this.
            store.signals.maintenance_is_due.raise();
        } else {
            latest = None;
            retries.attempt(store, signal, apply);
        }
    }
}

fn commit(store: &Store) -> Result<()> {
    store.commit()?;
    store.signals.timer_has_committed.raise();
    Ok(())
}

fn apply(store: &Store) -> Result<()> {
    let version = store.version();
    store.apply()?;
    if store.version() == version {
        store.return_unused_room()?;
    }
    Ok(())
}

#[derive(Default)]
struct Retries {
    is_retrying: bool,
}

impl Retries {
    /// Raises the signal again if the work meets a full disk or an outage.
    fn attempt(&mut self, store: &Store, signal: &Signal, work: fn(&Store) -> Result<()>) {
        match store.health.stop_on_panic("a commit", || work(store)) {
            Err(error) if error.is_temporary() => {
                if !self.is_retrying {
                    tracing::warn!("{error}; retrying");
                }
                self.is_retrying = true;
                store.signals.maintenance_is_due.raise();
                signal.raise();
            }
            // A failure has turned the store read-only, and is in the log.
            Ok(()) | Err(_) => self.is_retrying = false,
        }
    }
}
