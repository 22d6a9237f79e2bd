//! Keeps the caller's core from going to sleep during a burst of small requests.
//!
//! A program sleeps during each of its requests, and waking its core costs more than the request, above all in
//! a virtual machine. A thread that spins there at idle priority prevents that, and gives way to any real
//! work. It takes no lock, so starving it harms nobody. This serves the bursts that `caller_affinity` cannot:
//! those of several programs, and all of them in an ordinary user's mount.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, gettid, sched_getaffinity};

use crate::threads::{ThreadStatus, priority};

/// A request is quick if it and the wait for the next one take less than this.
const QUICK: Duration = Duration::from_micros(150);
/// So many quick requests make a burst. A slow one halves the count.
const BURST_LEN: u8 = 8;
/// The spinner goes back to sleep after this long without a request.
const SPIN_FOR: Duration = Duration::from_micros(500);
/// How often the spinner looks up the caller's core.
const FOLLOW_EVERY: Duration = Duration::from_millis(2);

thread_local! {
    static QUICK_REQUESTS: Cell<u8> = const { Cell::new(0) };
}

pub struct IdleSpinner {
    burst: Arc<Burst>,
    thread: Thread,
}

#[derive(Default)]
struct Burst {
    requests: AtomicU64,
    last_caller: AtomicU32,
}

impl IdleSpinner {
    pub fn start() -> Option<Self> {
        let allowed_cores = sched_getaffinity(None).ok()?;
        let burst = Arc::new(Burst::default());
        let watched = Arc::clone(&burst);
        let run = move || {
            if !priority::run_when_idle() {
                return;
            }
            loop {
                std::thread::park();
                watched.spin_until_it_ends(&allowed_cores);
            }
        };
        let handle = std::thread::Builder::new().name("spinner".into()).spawn(run).ok()?;
        Some(Self { burst, thread: handle.thread().clone() })
    }

    /// `took` lasts from the start of a request until this thread stopped waiting for the next.
    pub fn note_request(&self, caller: u32, took: Duration) {
        let before = QUICK_REQUESTS.get();
        QUICK_REQUESTS.set(if took < QUICK { before.saturating_add(1) } else { before / 2 });
        if QUICK_REQUESTS.get() < BURST_LEN {
            return;
        }
        if caller != 0 {
            self.burst.last_caller.store(caller, Relaxed);
        }
        self.burst.requests.fetch_add(1, Relaxed);
        self.thread.unpark();
    }
}

impl Burst {
    fn spin_until_it_ends(&self, allowed_cores: &CpuSet) {
        let mut requests = self.requests.load(Relaxed);
        let mut last_request_at = Instant::now();
        let mut follow_at = Instant::now();
        while last_request_at.elapsed() < SPIN_FOR {
            if Instant::now() >= follow_at {
                self.move_to_callers_core(allowed_cores);
                follow_at = Instant::now() + FOLLOW_EVERY;
            }
            std::thread::yield_now();
            if self.requests.load(Relaxed) != requests {
                requests = self.requests.load(Relaxed);
                last_request_at = Instant::now();
            }
        }
    }

    fn move_to_callers_core(&self, allowed_cores: &CpuSet) {
        if let Some(caller) = ThreadStatus::of_thread(self.last_caller.load(Relaxed))
            && let Some(core) = caller.core()
        {
            priority::pin(gettid(), core, allowed_cores);
        }
    }
}
