//! Decides which request thread reads the device.
//!
//! Waking a sleeping thread costs more than most requests do. So one thread serves requests back to back
//! and polls briefly for the next, while the others stay parked. It wakes one of them only when it is about
//! to wait, or when requests keep queueing.
//!
//! Once every thread has had its first request, at most one is at the device, so requests reach their handlers
//! in the kernel's order. Every handler must therefore take a turn.

use std::cell::{Cell, OnceCell};
use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::OnCall;
use super::awake::Awake;
use super::device::Device;
use super::escort::{self, Escort};
use super::writeback::Writeback;
use crate::threads::{blocking, cores};

/// How long to poll after a request. An idle mount sleeps in `read`.
const POLL_FOR: Duration = Duration::from_micros(150);
/// This many requests found waiting in a row call in another thread, if there is a core for it.
const BACKLOG: u32 = 16;
const BURST: u8 = 8;
/// A transfer of this many bytes is large.
pub const BULK: usize = 256 << 10;

/// Runs while `umount` waits. fuser answers DESTROY without telling us, so this comes before reading it.
pub type BeforeUnmount = Box<dyn Fn() + Send + Sync>;

pub struct Turns {
    pub(super) device: Device,
    threads: usize,
    before_unmount: Option<BeforeUnmount>,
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
    /// The `stat` file of the thread that has left its turn for the device.
    reader_status: Option<Arc<File>>,
    /// Threads that have had a request.
    members: usize,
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
    static STATUS: Option<Arc<File>> = File::open("/proc/thread-self/stat").ok().map(Arc::new);
    static QUICK: Cell<u8> = const { Cell::new(0) };
    static STREAK: Cell<u32> = const { Cell::new(0) };
}

/// Held while serving one request, and dropped after the reply.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    began: Instant,
    caller: u32,
    pub may_poll: bool,
    /// A large transfer, which gains from running beside its caller on another core.
    pub is_bulk: bool,
}

impl Turns {
    pub(super) fn new(
        device: Device,
        threads: usize,
        before_unmount: Option<BeforeUnmount>,
    ) -> Arc<Self> {
        let (state, wake, served, writeback) = Default::default();
        let escort = |this: Weak<Self>| {
            Escort::start(move || this.upgrade().iter().for_each(|turns| turns.pass_on()))
        };
        Arc::new_cyclic(|this| Self {
            escort: escort(this.clone()),
            device,
            threads,
            before_unmount,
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
        self.served.fetch_add(1, SeqCst);
        let is_new = MEMBER.with(|member| member.get().is_none());
        if is_new {
            self.join();
        }
        let mut state = self.state.lock();
        if is_new {
            state.members += 1;
        } else {
            state.readers -= 1;
            state.reader_status = None;
        }
        state.serving += 1;
        // Half of the cores are left to the programs that make the requests.
        if STREAK.get() >= BACKLOG && state.serving < self.cores / 2 {
            self.ensure_reader(&mut state);
        }
        Turn { turns: self, caller, began: Instant::now(), may_poll: true, is_bulk: false }
    }

    /// Prepares a thread at its first request.
    fn join(self: &Arc<Self>) {
        let turns = Arc::clone(self);
        blocking::on_announce(move || {
            // With one caller nobody else is waiting, and the escort notices if that takes long.
            if !turns.escort.has_moved_me() {
                turns.pass_on();
            }
        });
        MEMBER.with(|member| _ = member.set(Member(Arc::clone(self))));
        // Opened now, while descriptors are to be had.
        STATUS.with(|_| {});
    }

    pub(super) fn has_all_threads(&self) -> bool {
        self.state.lock().members == self.threads
    }

    /// Whether no request has left the device without reaching its handler. A thread does not sleep on that way.
    pub(super) fn reader_is_empty_handed(&self) -> bool {
        let reader = self.state.lock().reader_status.clone();
        reader.is_none_or(|status| escort::is_asleep(&status))
    }

    fn pass_on(&self) {
        self.ensure_reader(&mut self.state.lock());
    }

    fn ensure_reader(&self, state: &mut State) {
        if state.readers == 0 && state.parked > 0 {
            state.readers = 1;
            state.parked -= 1;
            state.wakeups += 1;
            self.wake.notify_one();
        }
    }

    /// Whether no request is waiting at the device.
    pub(super) fn is_idle(&self) -> bool {
        self.device.is_idle()
    }

    /// The number of requests so far.
    pub fn served(&self) -> u64 {
        self.served.load(SeqCst)
    }

    pub fn is_mounted(&self) -> bool {
        self.device.is_connected()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let turns = self.turns;
        let mut state = turns.state.lock();
        state.serving -= 1;
        let parks = state.readers > 0;
        if parks {
            state.parked += 1;
            turns.wake.wait_while(&mut state, |state| state.wakeups == 0 && !state.closed);
            match state.wakeups {
                0 => state.readers += 1,
                _ => state.wakeups -= 1,
            }
        } else {
            state.readers += 1;
        }
        state.reader_status = STATUS.with(Option::clone);
        let is_only_reader = state.members == turns.threads && !state.closed;
        drop(state);
        if !parks {
            self.linger();
        }
        if is_only_reader && let Some(before_unmount) = &turns.before_unmount {
            turns.device.wait();
            if turns.device.is_unmounting() {
                before_unmount();
            }
        }
    }
}

impl Turn<'_> {
    /// Polls briefly for the next request.
    fn linger(&self) {
        let turns = self.turns;
        turns.escort.served(self.caller, self.is_bulk);
        // Polling on the caller's own core would only hold it up.
        if self.may_poll && turns.cores > 1 && !turns.escort.has_moved_me() {
            let began = Instant::now();
            STREAK.set(STREAK.get().saturating_add(1));
            while turns.is_idle() && began.elapsed() < POLL_FOR {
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
