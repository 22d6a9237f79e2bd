//! Decides which request thread reads the device.
//!
//! Waking a sleeping thread costs more than most requests do. So one thread serves requests back to back
//! and polls briefly for the next, while the others stay parked. It wakes one of them only when it is about
//! to wait, or when requests keep queueing.

use std::cell::{Cell, OnceCell};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::OnCall;
use super::awake::Awake;
use super::escort::Escort;
use super::writeback::Writeback;
use crate::chunks::{blocking, cores};

/// How long to poll after a request. An idle mount sleeps in `read`.
const POLL_FOR: Duration = Duration::from_micros(150);
/// This many requests found waiting in a row call in another thread, if there is a core for it.
const BACKLOG: u32 = 16;
const BURST: u8 = 8;

pub struct Turns {
    device: OwnedFd,
    cores: usize,
    awake: Awake,
    escort: Arc<Escort>,
    state: Mutex<State>,
    wake: Condvar,
    served: AtomicU64,
    pub writeback: Writeback,
    /// Given the caller's uid and message. It must not wait.
    pub on_call: OnceLock<OnCall>,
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
        let (state, wake, served, writeback) = Default::default();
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
            writeback,
            on_call: OnceLock::new(),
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

    pub(super) fn events(&self) -> PollFlags {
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
