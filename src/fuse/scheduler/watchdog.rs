//! Calls in another reader for a request thread that is stuck in a call which hardly ever blocks.
//!
//! Handing over before each such call would cost far more than the call.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::error::{Context, Result};
use crate::threads::Signal;
use crate::threads::readers::Readers;

/// The longest that a stuck call holds up other requests. Nothing is checked while no call is made.
const CHECK_AFTER: Duration = Duration::from_millis(10);

pub struct Watchdog(Arc<Calls>);

#[derive(Default)]
struct Calls {
    running: AtomicUsize,
    has_begun: Signal,
}

struct RunningCall<'a>(&'a Calls);

impl Drop for RunningCall<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

impl Watchdog {
    pub fn start(readers: &Arc<Readers>) -> Result<Self> {
        let readers = Arc::clone(readers);
        Self::start_with(move || readers.ensure_reader())
    }

    fn start_with(hand_over: impl Fn() + Send + 'static) -> Result<Self> {
        let calls = Arc::new(Calls::default());
        let watched = Arc::clone(&calls);
        let watch = move || {
            while watched.has_begun.wait(CHECK_AFTER, None) {
                if watched.running.load(SeqCst) > 0 {
                    hand_over();
                }
            }
        };
        let thread = std::thread::Builder::new().name("watchdog".into());
        thread.spawn(watch).context("cannot start a thread")?;
        Ok(Self(calls))
    }

    pub fn watch<T>(&self, call: impl FnOnce() -> T) -> T {
        // In this order, so that the check which ends the signal sees the call.
        self.0.running.fetch_add(1, SeqCst);
        let _running = RunningCall(&self.0);
        self.0.has_begun.raise();
        call()
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.has_begun.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_that_waits_for_another_reader_gets_one() {
        let (sender, hand_overs) = std::sync::mpsc::channel();
        let watchdog = Watchdog::start_with(move || sender.send(()).unwrap()).unwrap();
        for _ in 0..5 {
            watchdog.watch(|| hand_overs.recv_timeout(Duration::from_secs(60))).unwrap();
        }
    }
}
