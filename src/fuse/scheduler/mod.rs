//! Decides which request thread reads the device, and how it waits for the next request.
//!
//! Once every thread has had its first request, at most one is at the device, so requests reach their handlers
//! in the kernel's order. Every handler must therefore call `begin` and `finish`.
//!
//! The rest only makes small requests faster, and `Scheduling::Plain` leaves it out.

mod caller_affinity;
mod polling;
mod watchdog;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use self::caller_affinity::CallerAffinity;
use self::watchdog::Watchdog;
use super::device::Device;
use crate::error::Result;
use crate::threads::readers::Readers;
use crate::threads::{cores, polling_core};

/// This many requests found waiting in a row call in another thread, if there is a core for it.
const BACKLOG_LIMIT: u32 = 16;
const LARGE_TRANSFER: usize = 256 << 10;

thread_local! {
    /// How many requests in a row were already waiting when this thread was ready for them.
    static BACKLOG: Cell<u32> = const { Cell::new(0) };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheduling {
    /// Threads poll, and change cores and priorities, where that makes small requests faster.
    Tuned,
    /// Threads sleep until there is a request, and the kernel alone places them.
    Plain,
}

/// What a request asked of its thread, which tells how to wait for the next one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Small,
    /// A large transfer gains from running beside its caller, on another core.
    LargeRead,
    /// After a large write the encoders need the CPU too.
    LargeWrite,
    /// Another thread will answer, and may first have to see this one asleep.
    Deferred,
}

impl Load {
    pub fn of_read(len: usize) -> Self {
        if len >= LARGE_TRANSFER { Self::LargeRead } else { Self::Small }
    }

    pub fn of_write(len: usize) -> Self {
        if len >= LARGE_TRANSFER { Self::LargeWrite } else { Self::Small }
    }
}

/// A request that this thread has served.
pub struct Served {
    /// The thread that made it, or zero for the kernel itself.
    pub caller: u32,
    pub load: Load,
}

pub struct Scheduler {
    device: Arc<Device>,
    readers: Arc<Readers>,
    requests: AtomicU64,
    cores: usize,
    polls: bool,
    caller_affinity: Option<Arc<CallerAffinity>>,
    watchdog: Watchdog,
}

impl Scheduler {
    pub fn new(device: Arc<Device>, threads: usize, scheduling: Scheduling) -> Result<Self> {
        let readers = Readers::new(threads);
        let cores = cores();
        // On a single core there is no wake-up across cores to spare, and polling would hold up the caller.
        let is_tuned = scheduling == Scheduling::Tuned && cores > 1;
        let caller_affinity = if is_tuned { CallerAffinity::start(&readers) } else { None };
        Ok(Self {
            watchdog: Watchdog::start(&readers)?,
            device,
            readers,
            requests: AtomicU64::new(0),
            cores,
            polls: is_tuned,
            caller_affinity,
        })
    }

    /// A handler calls this before anything that could make it sleep.
    pub fn begin(&self) {
        self.requests.fetch_add(1, SeqCst);
        let working_threads = self.readers.begin_work();
        // Half of the cores are left to the programs that make the requests.
        if BACKLOG.get() >= BACKLOG_LIMIT && working_threads < self.cores / 2 {
            self.readers.ensure_reader();
        }
    }

    /// A handler calls this last. It returns once this thread is to read the device again, and tells whether
    /// no other thread can take the next request.
    pub fn finish(&self, served: &Served) -> bool {
        let resumed = self.readers.end_work();
        if !resumed.was_parked {
            self.prepare_for_next(served);
        }
        resumed.is_only_reader
    }

    fn prepare_for_next(&self, served: &Served) {
        if self.polls && served.load == Load::Small {
            polling_core::claim();
        } else {
            polling_core::release();
        }
        if let Some(affinity) = &self.caller_affinity {
            affinity.note_request(served.caller, served.load);
            // Polling on the caller's own core would only hold it up.
            if affinity.has_moved_this_thread() {
                return;
            }
        }
        if matches!(served.load, Load::LargeWrite | Load::Deferred) {
            return;
        }
        if self.device.is_idle() {
            BACKLOG.set(0);
            if self.polls {
                polling::wait_briefly(&self.device);
            }
        } else {
            BACKLOG.set(BACKLOG.get().saturating_add(1));
        }
    }

    /// For a call that is nearly always quick, but may wait for another request.
    pub fn in_case_it_blocks<T>(&self, call: impl FnOnce() -> T) -> T {
        self.watchdog.watch(call)
    }

    /// The number of requests that have reached their handler.
    pub fn requests(&self) -> u64 {
        self.requests.load(SeqCst)
    }

    pub fn has_all_threads(&self) -> bool {
        self.readers.has_all_threads()
    }

    /// Whether every request that has left the device has reached its handler.
    pub fn reader_holds_no_request(&self) -> bool {
        self.readers.reader_holds_no_request()
    }
}
