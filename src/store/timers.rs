//! The threads that commit and apply by the clock. With nothing to do they sleep without a timeout.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Store;
use crate::error::{Context, Result};
use crate::threads::Signal;

/// Leaves four of the promised five seconds for encoding and syncing.
const COMMIT_AFTER: Duration = Duration::from_secs(1);
const APPLY_AFTER: Duration = Duration::from_secs(2);

/// Dropping it stops the threads.
pub struct Timers {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl Timers {
    pub fn start(store: &Arc<Store>) -> Result<Self> {
        let mut timers = Self { store: Arc::clone(store), threads: Vec::new() };
        timers.spawn("commit", |store| {
            repeat(store, &store.signals.commit_is_due, COMMIT_AFTER, commit);
        })?;
        timers.spawn("apply", |store| {
            repeat(store, &store.signals.apply_is_due, APPLY_AFTER, apply);
        })?;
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

/// Does the work a `delay` after each signal, and again for as long as it meets a full disk or an outage.
fn repeat(store: &Store, signal: &Signal, delay: Duration, work: fn(&Store) -> Result<()>) {
    let mut is_retrying = false;
    while signal.wait(delay, None) {
        match store.health.stop_on_panic("a commit", || work(store)) {
            Err(error) if error.is_temporary() => {
                if !is_retrying {
                    tracing::warn!("{error}; retrying");
                }
                is_retrying = true;
                store.signals.maintenance_is_due.raise();
                signal.raise();
            }
            // A failure has turned the store read-only, and is in the log.
            Ok(()) | Err(_) => is_retrying = false,
        }
    }
}
