//! Moves the request thread onto the core of a program that makes one small request after another.
//!
//! The two never run at once, so one core is enough, and taking turns on it is several times cheaper than
//! waking each other across cores, above all in a virtual machine. The kernel would wake the program on
//! some idle core instead. It counts a core as idle if all that runs there has idle priority, so the request
//! thread gets that priority for the length of the burst.
//!
//! At that priority any other work can starve it. A watcher thread of ordinary priority therefore makes all
//! these changes, takes no lock meanwhile, and undoes them as soon as requests stop being served. On a busy
//! machine it soon tries only every few seconds.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use rustix::thread::{Pid, gettid, sched_getaffinity, sched_setaffinity};

use super::Load;
use crate::threads::readers::Readers;
use crate::threads::{ThreadStatus, priority};

/// A starved request thread gets its priority back after two of these at most.
const CHECK_EVERY: Duration = Duration::from_millis(2);
/// So many small requests in a row from one caller make a burst.
const BURST_LEN: u32 = 16;
/// A shorter burst does not repay the moves, and leads to a `SHORT_PAUSE`.
const WORTHWHILE_BURST: Duration = Duration::from_millis(5);
const SHORT_PAUSE: Duration = Duration::from_millis(8);
/// Each time that the request thread is starved, the pause grows by this factor, up to `LONGEST_PAUSE`.
const PAUSE_GROWTH: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

thread_local! {
    static THIS_THREAD: Pid = gettid();
}

pub struct CallerAffinity {
    readers: Arc<Readers>,
    /// The thread that made the last request.
    caller: AtomicU32,
    /// The thread that served the last request.
    server: AtomicI32,
    /// The small requests in a row from `caller`.
    burst_len: AtomicU32,
    is_watching: AtomicBool,
    watcher: OnceLock<Thread>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum BurstEnd {
    Ordinary,
    /// Other work kept the request thread from running.
    Starved,
}

impl CallerAffinity {
    /// Gives `None` where a thread could not get its priority back.
    pub fn start(readers: &Arc<Readers>) -> Option<Arc<Self>> {
        if !priority::can_restore() {
            return None;
        }
        let affinity = Arc::new(Self::new(readers));
        let watching = Arc::clone(&affinity);
        let thread = std::thread::Builder::new().name("affinity".into());
        let watcher = thread.spawn(move || watching.watch()).ok()?;
        affinity.watcher.get_or_init(|| watcher.thread().clone());
        Some(affinity)
    }

    fn new(readers: &Arc<Readers>) -> Self {
        Self {
            readers: Arc::clone(readers),
            caller: AtomicU32::new(0),
            server: AtomicI32::new(0),
            burst_len: AtomicU32::new(0),
            is_watching: AtomicBool::new(false),
            watcher: OnceLock::new(),
        }
    }

    /// Notes a request that this thread has served. The kernel's own, with a `caller` of zero, end no burst.
    pub fn note_request(&self, caller: u32, load: Load) {
        self.server.store(THIS_THREAD.with(|id| id.as_raw_pid()), Relaxed);
        let is_large = matches!(load, Load::LargeRead | Load::LargeWrite);
        if is_large || (caller != 0 && self.caller.swap(caller, Relaxed) != caller) {
            self.burst_len.store(0, Relaxed);
            return;
        }
        let is_burst = self.burst_len.fetch_add(1, Relaxed) >= BURST_LEN;
        if is_burst
            && !self.is_watching.swap(true, Acquire)
            && let Some(watcher) = self.watcher.get()
        {
            watcher.unpark();
        }
    }

    /// Whether this thread now shares a core with its caller.
    pub fn has_moved_this_thread(&self) -> bool {
        self.readers.is_exempt(THIS_THREAD.with(|id| *id))
    }

    fn watch(&self) {
        let mut pause = Duration::ZERO;
        loop {
            std::thread::park();
            let began = Instant::now();
            let end = self.follow_burst().unwrap_or(BurstEnd::Ordinary);
            pause = next_pause(pause, began.elapsed(), end);
            std::thread::sleep(pause);
            self.burst_len.store(0, Relaxed);
            self.is_watching.store(false, Release);
        }
    }

    /// Keeps the server on the caller's core until the burst ends or stalls.
    /// Gives `None` if one of the two cannot be watched.
    fn follow_burst(&self) -> Option<BurstEnd> {
        let caller = self.caller.load(Relaxed);
        let server = Pid::from_raw(self.server.load(Relaxed))?;
        let caller_status = ThreadStatus::of_thread(caller)?;
        let server_status = ThreadStatus::of_thread(server.as_raw_pid().unsigned_abs())?;
        let allowed_cores = sched_getaffinity(Some(server)).ok()?;

        // With one caller nobody waits while the server blocks, and a long block shows below as a stall.
        self.readers.exempt(server);
        let mut pinned_to = None;
        let mut is_stalled = false;
        while !is_stalled && self.is_between(caller, server) {
            let Some(core) = caller_status.core() else { break };
            if pinned_to != Some(core) {
                if !priority::pin(server, core, &allowed_cores) {
                    break;
                }
                priority::lower(server);
                pinned_to = Some(core);
            }
            let len_before = self.burst_len.load(Relaxed);
            std::thread::sleep(CHECK_EVERY);
            is_stalled = self.burst_len.load(Relaxed) == len_before;
        }
        let is_starved = is_stalled && server_status.is_runnable() && !caller_status.is_runnable();

        priority::restore(server);
        let _ = sched_setaffinity(Some(server), &allowed_cores);
        self.readers.end_exemption();
        Some(if is_starved { BurstEnd::Starved } else { BurstEnd::Ordinary })
    }

    fn is_between(&self, caller: u32, server: Pid) -> bool {
        self.caller.load(Relaxed) == caller && self.server.load(Relaxed) == server.as_raw_pid()
    }
}

/// How long to leave bursts alone after one that lasted for `burst`.
fn next_pause(last_pause: Duration, burst: Duration, end: BurstEnd) -> Duration {
    let pause = last_pause.saturating_sub(burst);
    match end {
        BurstEnd::Starved => (PAUSE_GROWTH * (pause + CHECK_EVERY)).min(LONGEST_PAUSE),
        BurstEnd::Ordinary if burst < WORTHWHILE_BURST => pause.max(SHORT_PAUSE),
        BurstEnd::Ordinary => pause,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_moves_the_server_and_a_stall_brings_it_back() {
        let Some(affinity) = CallerAffinity::start(&Readers::new(1)) else {
            assert!(!rustix::process::geteuid().is_root(), "only an ordinary user goes without it");
            return;
        };
        let placement = || (priority::scheduler(), sched_getaffinity(None).unwrap().count());
        let before = placement();
        let began = Instant::now();
        while placement() != (libc::SCHED_IDLE, 1) {
            assert!(began.elapsed() < Duration::from_secs(60), "it was never moved");
            affinity.note_request(gettid().as_raw_pid() as u32, Load::Small);
        }
        while affinity.is_watching.load(Acquire) {
            assert!(began.elapsed() < Duration::from_secs(120), "it never came back");
            std::thread::sleep(CHECK_EVERY);
        }
        assert_eq!(placement(), before);
        assert!(!affinity.has_moved_this_thread());
    }

    #[test]
    fn large_requests_and_mixed_callers_make_no_burst() {
        let affinity = CallerAffinity::new(&Readers::new(1));
        for request in 0..10 * BURST_LEN {
            affinity.note_request(1 + request % 2, Load::Small);
            assert_eq!(affinity.burst_len.load(Relaxed), 0);
        }
        for _ in 0..10 * BURST_LEN {
            affinity.note_request(1, Load::LargeRead);
            assert_eq!(affinity.burst_len.load(Relaxed), 0);
        }
    }

    #[test]
    fn starving_leads_to_ever_longer_pauses_and_a_long_burst_ends_them() {
        let mut pause = Duration::ZERO;
        for _ in 0..10 {
            pause = next_pause(pause, 2 * CHECK_EVERY, BurstEnd::Starved);
        }
        assert_eq!(pause, LONGEST_PAUSE);
        assert_eq!(next_pause(pause, LONGEST_PAUSE, BurstEnd::Ordinary), Duration::ZERO);
    }
}
