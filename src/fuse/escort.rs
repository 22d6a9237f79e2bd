//! Moves the request thread onto the core of a program that makes one small request after another.
//!
//! The two never run at once, so one core is enough, and taking turns on it is several times cheaper than
//! waking each other across cores, above all in a virtual machine. The scheduler would wake the program on
//! some idle core instead. It counts a core as idle if all that runs there has idle priority, so the request
//! thread gets that priority for the length of the burst.
//!
//! At that priority any other work can starve it. A thread of ordinary priority therefore makes all these
//! changes, takes no lock meanwhile, and undoes them as soon as requests stop being served. On a busy machine
//! it soon tries only every few seconds.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::*};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, Pid, gettid, sched_getaffinity, sched_setaffinity};

use crate::threads::{cores, priority};

/// A starved request thread gets its priority back after two of these at most.
const TICK: Duration = Duration::from_millis(2);
/// So many small requests in a row from one caller make a burst.
const STREAK: u32 = 16;
/// Bursts shorter than this do not repay the moves, and lead to a rest of the second length.
const WORTHWHILE: Duration = Duration::from_millis(5);
const SHORT_REST: Duration = Duration::from_millis(8);
const MAX_REST: Duration = Duration::from_secs(2);
/// Fields of a thread's `stat` file.
const STATE: usize = 3;
const CORE: usize = 39;

thread_local! {
    static THREAD: i32 = gettid().as_raw_pid();
}

#[derive(Default)]
pub struct Escort {
    /// The thread that made the last request, and the one that served it.
    caller: AtomicU32,
    server: AtomicI32,
    streak: AtomicU32,
    /// The request thread that has been moved, or zero.
    moved: AtomicI32,
    is_watching: AtomicBool,
    watcher: OnceLock<Thread>,
}

impl Escort {
    /// `on_return` runs after each burst. Nothing happens where a thread could not get its priority back.
    pub fn start(on_return: impl Fn() + Send + 'static) -> Arc<Self> {
        let escort = Arc::new(Self::default());
        let this = Arc::clone(&escort);
        let watch = move || {
            let mut rest = Duration::ZERO;
            loop {
                std::thread::park();
                let began = Instant::now();
                let was_starved = this.accompany().unwrap_or(false);
                on_return();
                rest = next_rest(rest, began.elapsed(), was_starved);
                std::thread::sleep(rest);
                this.streak.store(0, Relaxed);
                this.is_watching.store(false, Release);
            }
        };
        if cores() > 1
            && priority::can_restore()
            && let Ok(handle) = std::thread::Builder::new().name("escort".into()).spawn(watch)
        {
            let _ = escort.watcher.set(handle.thread().clone());
        }
        escort
    }

    /// Notes a request that this thread has served. The kernel's own have a `caller` of zero.
    pub fn served(&self, caller: u32, is_bulk: bool) {
        let Some(watcher) = self.watcher.get() else { return };
        self.server.store(THREAD.with(|id| *id), Relaxed);
        if is_bulk || (caller != 0 && self.caller.swap(caller, Relaxed) != caller) {
            self.streak.store(0, Relaxed);
        } else if self.streak.fetch_add(1, Relaxed) >= STREAK
            && !self.is_watching.swap(true, Acquire)
        {
            watcher.unpark();
        }
    }

    /// Whether this thread now shares a core with its caller.
    pub fn has_moved_me(&self) -> bool {
        self.moved.load(SeqCst) == THREAD.with(|id| *id)
    }

    /// Keeps the server beside the caller until the burst ends or stalls. True if it stalled for lack of CPU.
    fn accompany(&self) -> Option<bool> {
        let (caller, server) = (self.caller.load(Relaxed), self.server.load(Relaxed));
        let callers = File::open(format!("/proc/{caller}/task/{caller}/stat")).ok()?;
        let servers = File::open(format!("/proc/self/task/{server}/stat")).ok()?;
        let thread = Pid::from_raw(server)?;
        let allowed = sched_getaffinity(Some(thread)).ok()?;
        let is_allowed = |core: &usize| *core < CpuSet::MAX_CPU && allowed.is_set(*core);
        let (mut core, mut streak, mut is_stalled) = (None, 0, false);
        self.moved.store(server, SeqCst);
        while (self.caller.load(Relaxed), self.server.load(Relaxed)) == (caller, server)
            && !is_stalled
            && let Some(now) =
                field(&callers, CORE).and_then(|core| core.parse().ok()).filter(is_allowed)
        {
            if core.replace(now) != Some(now) {
                let mut only = CpuSet::new();
                only.set(now);
                let _ = sched_setaffinity(Some(thread), &only);
                priority::lower(thread);
                streak = self.streak.load(Relaxed);
            }
            std::thread::sleep(TICK);
            is_stalled = std::mem::replace(&mut streak, self.streak.load(Relaxed)) == streak;
        }
        let is_waiting = |status| field(status, STATE).is_some_and(|state| state == "R");
        let was_starved = is_stalled && is_waiting(&servers) && !is_waiting(&callers);
        priority::restore(thread);
        let _ = sched_setaffinity(Some(thread), &allowed);
        // This comes before `on_return`, so a thread that saw itself moved can count on that call.
        self.moved.store(0, SeqCst);
        Some(was_starved)
    }
}

/// How long to leave bursts alone after one of this length.
fn next_rest(rest: Duration, burst: Duration, was_starved: bool) -> Duration {
    let rest = rest.saturating_sub(burst);
    if was_starved {
        (4 * (rest + TICK)).min(MAX_REST)
    } else if burst < WORTHWHILE {
        rest.max(SHORT_REST)
    } else {
        rest
    }
}

/// Whether the thread of this `stat` file waits for an event, or has ended.
pub fn is_asleep(status: &File) -> bool {
    field(status, STATE).is_none_or(|state| state == "S")
}

/// Fields count from one. The second is a name in brackets, which may hold anything.
fn field(status: &File, number: usize) -> Option<String> {
    let mut line = [0; 1024];
    let len = status.read_at(&mut line, 0).ok()?;
    let after_name = line[..len].rsplit(|byte| *byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(number - STATE).map(Into::into)
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_burst_moves_the_server_and_a_stall_brings_it_back() {
        let (returned, returns) = std::sync::mpsc::channel();
        let escort = Escort::start(move || _ = returned.send(()));
        assert_eq!(escort.watcher.get().is_some(), cores() > 1, "this test needs root");
        if cores() == 1 {
            return;
        }
        let state = || (priority::scheduler(), sched_getaffinity(None).unwrap().count());
        let (before, began, me) = (state(), Instant::now(), gettid().as_raw_pid() as u32);
        while state() != (libc::SCHED_IDLE, 1) {
            assert!(began.elapsed() < Duration::from_secs(60), "it was never moved");
            returns.try_iter().for_each(drop);
            escort.served(me, false);
        }
        while escort.is_watching.load(Acquire) {
            assert!(began.elapsed() < Duration::from_secs(120), "it never came back");
            std::thread::sleep(TICK);
        }
        assert_eq!((state(), escort.has_moved_me()), (before, false));
        assert!(returns.try_recv().is_ok());
    }

    #[test]
    fn bulk_requests_and_mixed_callers_make_no_burst() {
        let escort = Escort::start(|| {});
        for request in 0..10 * STREAK {
            escort.served(1 + request % 2, false);
            assert_eq!(escort.streak.load(Relaxed), 0);
        }
        for _ in 0..10 * STREAK {
            escort.served(1, true);
            assert_eq!(escort.streak.load(Relaxed), 0);
        }
    }

    #[test]
    fn starving_leads_to_ever_longer_rests_and_a_long_burst_ends_them() {
        let starved = |rest, _| next_rest(rest, 2 * TICK, true);
        let longest = (0..10).fold(Duration::ZERO, starved);
        assert_eq!(longest, MAX_REST);
        assert_eq!(next_rest(longest, MAX_REST, false), Duration::ZERO);
    }

    #[test]
    fn a_name_with_brackets_and_spaces_does_not_hide_the_core() {
        let status = tempfile::tempfile().unwrap();
        let fields: Vec<_> = (3..=52).map(|field| field.to_string()).collect();
        status.write_all_at(format!("7 (a) b ) c) {}\n", fields.join(" ")).as_bytes(), 0).unwrap();
        assert_eq!(
            field(&status, STATE).zip(field(&status, CORE)),
            Some(("3".into(), "39".into()))
        );
    }
}
