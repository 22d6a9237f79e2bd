//! The threads that commit and apply by the clock. With nothing to do they sleep without a timeout.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Fs;
use crate::error::{Context, Error, Result};
use crate::threads::Signal;

/// Leaves four of the promised five seconds for encoding and syncing.
const COMMIT_AFTER: Duration = Duration::from_secs(1);
const APPLY_AFTER: Duration = Duration::from_secs(2);

/// Dropping it stops the threads.
pub struct Timers {
    fs: Arc<Fs>,
    threads: Vec<JoinHandle<()>>,
}

impl Timers {
    pub fn start(fs: &Arc<Fs>) -> Result<Self> {
        let mut timers = Self { fs: Arc::clone(fs), threads: Vec::new() };
        timers.spawn(
            "commit",
            |fs| &fs.changed,
            COMMIT_AFTER,
            |fs| fs.commit().map(|()| fs.publish_sizes()),
        )?;
        timers.spawn(
            "apply",
            |fs| &fs.committed,
            APPLY_AFTER,
            |fs| {
                let version = fs.version();
                fs.apply()?;
                if fs.version() == version { fs.guard(fs.segments.trim()) } else { Ok(()) }
            },
        )?;
        Ok(timers)
    }

    fn spawn(
        &mut self,
        name: &str,
        signal: fn(&Fs) -> &Signal,
        delay: Duration,
        work: fn(&Fs) -> Result<()>,
    ) -> Result<()> {
        let fs = Arc::clone(&self.fs);
        let run = move || {
            let mut was_full = false;
            while signal(&fs).wait(delay, None) {
                let panicked = |_| fs.guard(Err(Error::Panicked("a commit")));
                let is_full = matches!(
                    catch_unwind(AssertUnwindSafe(|| work(&fs))).unwrap_or_else(panicked),
                    Err(Error::NoSpace)
                );
                if is_full {
                    if !was_full {
                        tracing::warn!("{}; retrying", Error::NoSpace);
                    }
                    fs.applied.raise();
                    signal(&fs).raise();
                }
                was_full = is_full;
            }
        };
        self.threads.push(
            std::thread::Builder::new()
                .name(name.into())
                .spawn(run)
                .context("cannot start a thread")?,
        );
        Ok(())
    }
}

impl Drop for Timers {
    fn drop(&mut self) {
        self.fs.changed.close();
        self.fs.committed.close();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
