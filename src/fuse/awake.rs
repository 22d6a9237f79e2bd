//! Keeps the other core from going to sleep during a burst of small requests.
//!
//! The program that makes them sleeps during each, and waking its core costs more than the request,
//! above all in a virtual machine. A thread that spins at idle priority prevents that, and gives way to
//! any real work. It takes no lock, so starving it harms nobody. This serves the bursts that `escort`
//! cannot: those of several programs, and all of them in an ordinary user's mount.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crate::threads::{cores, priority};

/// With more cores, one thread would seldom be on the right one.
const CORES: usize = 2;
/// It goes back to sleep after this long without a request.
const LINGER: Duration = Duration::from_micros(500);

pub struct Awake {
    beats: Arc<AtomicU64>,
    thread: Option<Thread>,
}

impl Awake {
    pub fn start() -> Self {
        let beats = Arc::new(AtomicU64::new(0));
        let heard = Arc::clone(&beats);
        let spin = move || {
            if !priority::run_when_idle() {
                return;
            }
            loop {
                std::thread::park();
                let mut last = (heard.load(Relaxed), Instant::now());
                while last.1.elapsed() < LINGER {
                    std::thread::yield_now();
                    if heard.load(Relaxed) != last.0 {
                        last = (heard.load(Relaxed), Instant::now());
                    }
                }
            }
        };
        let spawn = || std::thread::Builder::new().name("awake".into()).spawn(spin).ok();
        Self {
            beats,
            thread: (cores() == CORES).then(spawn).flatten().map(|handle| handle.thread().clone()),
        }
    }

    /// Says that the burst goes on.
    pub fn beat(&self) {
        self.beats.fetch_add(1, Relaxed);
        self.thread.iter().for_each(Thread::unpark);
    }
}
