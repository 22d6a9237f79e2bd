//! Decides which request thread reads the device.
//!
//! Waking a sleeping thread costs more than most requests do. So one thread serves requests back to back
//! and polls briefly for the next, while the others stay parked. It wakes one of them only when it is about
//! to wait, or when requests keep queueing.

use std::cell::{Cell, OnceCell};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, RwLock};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::awake::Awake;
use super::escort::Escort;
use crate::chunks::{blocking, cores};

/// How long to poll after a request. An idle mount sleeps in `read`.
const POLL_FOR: Duration = Duration::from_micros(150);
/// This many requests found waiting in a row call in another thread, if there is a core for it.
const BACKLOG: u32 = 16;
const BURST: u8 = 8;
/// No queued write can be overtaken by this many other requests.
const OVERTAKEN: u64 = 4096;

pub struct Turns {
    device: OwnedFd,
    cores: usize,
    awake: Awake,
    escort: Arc<Escort>,
    state: Mutex<State>,
    wake: Condvar,
    served: AtomicU64,
    /// Shared by the writes being served.
    writing: RwLock<()>,
    written: AtomicU64,
    write_failure: Mutex<Option<(SystemTime, Errno)>>,
}

#[derive(Default)]
struct State {
    /// Threads that are at the device or on their way there, of those that have served a request.
    readers: usize,
    serving: usize,
    parked: usize,
    wakeups: usize,
    closed: bool,
}

/// fuser ends a thread when the mount is gone; this then releases the parked ones.
struct Member(Arc<Turns>);

impl Drop for Member {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.wake.notify_all();
    }
}

thread_local! {
    static MEMBER: OnceCell<Member> = const { OnceCell::new() };
    static QUICK: Cell<u8> = const { Cell::new(0) };
    static STREAK: Cell<u32> = const { Cell::new(0) };
}

/// Held while serving one request, and dropped after the reply.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    began: Instant,
    caller: u32,
    /// False if the thread has more of this request to serve.
    pub may_park: bool,
    pub may_poll: bool,
    /// A large transfer, which gains from running beside its caller on another core.
    pub is_bulk: bool,
}

impl Turns {
    pub(super) fn new(device: OwnedFd) -> Arc<Self> {
        let (state, wake, served, writing, written, write_failure) = Default::default();
        let escort = |this: Weak<Self>| {
            Escort::start(move || this.upgrade().iter().for_each(|turns| turns.pass_on()))
        };
        Arc::new_cyclic(|this| Self {
            escort: escort(this.clone()),
            device,
            cores: cores(),
            awake: Awake::start(),
            state,
            wake,
            served,
            writing,
            written,
            write_failure,
        })
    }

    pub(super) fn take(self: &Arc<Self>, caller: u32) -> Turn<'_> {
        self.served.fetch_add(1, Relaxed);
        let mut state = self.state.lock();
        MEMBER.with(|member| {
            member.get_or_init(|| {
                state.readers += 1;
                let turns = Arc::clone(self);
                blocking::on_announce(move || {
                    // With one caller nobody else is waiting, and the escort notices if that takes long.
                    if !turns.escort.has_moved_me() {
                        turns.pass_on();
                    }
                });
                Member(Arc::clone(self))
            });
        });
        state.readers -= 1;
        state.serving += 1;
        // Half of the cores are left to the programs that make the requests.
        if STREAK.get() >= BACKLOG && state.serving < self.cores / 2 {
            self.ensure_reader(&mut state);
        }
        Turn {
            turns: self,
            caller,
            began: Instant::now(),
            may_park: true,
            may_poll: true,
            is_bulk: false,
        }
    }

    fn pass_on(&self) {
        self.ensure_reader(&mut self.state.lock());
    }

    fn ensure_reader(&self, state: &mut State) {
        if state.readers == 0 && state.parked > 0 {
            (state.readers, state.parked, state.wakeups) = (1, state.parked - 1, state.wakeups + 1);
            self.wake.notify_one();
        }
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        poll(&mut device, Some(&Timespec::default()))
            .map_or(PollFlags::empty(), |_| device[0].revents())
    }

    /// The number of requests so far.
    pub fn served(&self) -> u64 {
        self.served.load(Relaxed)
    }

    pub fn is_mounted(&self) -> bool {
        !self.events().contains(PollFlags::ERR)
    }

    /// `write` replies to the request, and gives its error.
    pub(super) fn while_writing(&self, len: usize, write: impl FnOnce() -> Option<Errno>) {
        let _writing = self.writing.try_read().unwrap_or_else(|| {
            blocking::announce();
            self.writing.read()
        });
        if let Some(errno) = write() {
            *self.write_failure.lock() = Some((SystemTime::now(), errno));
        }
        // The kernel counts what it has queued in whole pages.
        self.written.fetch_add(len.next_multiple_of(4096) as u64, Relaxed);
    }

    pub fn write_failure_since(&self, since: SystemTime) -> Option<Errno> {
        self.write_failure.lock().filter(|(when, _)| *when >= since).map(|(_, errno)| errno)
    }

    /// Waits until the writes that the kernel has queued are served, which `syncfs` need not do for FUSE.
    ///
    /// The kernel sends them in order, and the next whenever one ends. So they are through once writes
    /// have paused, or once more has come than the whole machine had waiting.
    pub fn wait_for_writes(&self, limit: Option<Duration>) {
        let (began, target) =
            (Instant::now(), self.written.load(Relaxed).saturating_add(under_writeback()));
        let (mut calm, mut written, mut served) = (0, self.written.load(Relaxed), self.served());
        while calm < 3 && written <= target && self.is_mounted() {
            if limit.is_some_and(|limit| began.elapsed() > limit) {
                return;
            }
            std::thread::sleep(Duration::from_micros(300));
            if self.writing.is_locked() || self.written.load(Relaxed) != written {
                (calm, written, served) = (0, self.written.load(Relaxed), self.served());
            } else if self.events().is_empty() || self.served() - served > OVERTAKEN {
                calm += 1;
            }
        }
        if limit.is_none() {
            drop(self.writing.write());
        }
    }
}

/// The bytes that all filesystems together are writing back; as good as endless if that is unknown.
fn under_writeback() -> u64 {
    let info = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let lines = info.lines().filter(|line| line.starts_with("Writeback"));
    let kibibytes = lines.filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok());
    // The counters lag by up to half a megabyte a core.
    kibibytes
        .reduce(|a, b| a + b)
        .map_or(u64::MAX, |sum| (sum << 10) + ((16 + cores() as u64) << 20))
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let turns = self.turns;
        let mut state = turns.state.lock();
        state.serving -= 1;
        if state.readers > 0 && self.may_park {
            state.parked += 1;
            turns.wake.wait_while(&mut state, |state| state.wakeups == 0 && !state.closed);
            match state.wakeups {
                0 => state.readers += 1,
                _ => state.wakeups -= 1,
            }
            return;
        }
        state.readers += 1;
        drop(state);
        turns.escort.served(self.caller, self.is_bulk);
        // Polling on the caller's own core would only hold it up.
        if self.may_poll && turns.cores > 1 && !turns.escort.has_moved_me() {
            let began = Instant::now();
            STREAK.set(STREAK.get().saturating_add(1));
            while turns.events().is_empty() && began.elapsed() < POLL_FOR {
                STREAK.set(0);
                std::thread::yield_now();
            }
            // A burst is small requests that follow each other closely.
            let is_quick = self.began.elapsed() < POLL_FOR;
            QUICK.set(if is_quick { QUICK.get().saturating_add(1) } else { QUICK.get() / 2 });
            if QUICK.get() >= BURST {
                turns.awake.beat();
            }
        }
    }
}
