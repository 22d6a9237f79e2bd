//! A group of threads of which one at a time reads requests, while the others work or stay parked.
//!
//! Waking a sleeping thread costs more than most requests do. So the reader serves each request itself and
//! then reads the next. A parked thread takes over only when the reader is about to block, or is asked to.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use parking_lot::{Condvar, Mutex};
use rustix::thread::{Pid, gettid};

use super::{ThreadStatus, polling_core};

const NO_THREAD: i32 = 0;

pub struct Readers {
    threads: usize,
    state: Mutex<State>,
    wake: Condvar,
    /// A thread that calls in no other reader when it blocks, or `NO_THREAD`.
    exempt_thread: AtomicI32,
}

#[derive(Default)]
struct State {
    /// Threads that have had a request. Until its first one, each thread reads on its own.
    members: usize,
    /// Members that wait for a request, or are on their way to.
    reading: usize,
    working: usize,
    parked: usize,
    /// Wake-ups that no parked thread has taken yet. Each already counts as `reading`.
    pending_wakeups: usize,
    /// The member that has gone to read, until it comes back with a request.
    reader: Option<Arc<ThreadStatus>>,
    is_closed: bool,
}

/// How a thread came to be the reader again.
pub struct Resumed {
    /// Another thread was reading, so this one was parked until it was needed.
    pub was_parked: bool,
    /// No other thread can take the next request.
    pub is_only_reader: bool,
}

struct Member {
    group: Arc<Readers>,
    id: Pid,
    /// Opened at the first request, while descriptors are to be had.
    status: Option<Arc<ThreadStatus>>,
}

/// A member ends only when there are no more requests, so its end releases the parked ones.
impl Drop for Member {
    fn drop(&mut self) {
        self.group.state.lock().is_closed = true;
        self.group.wake.notify_all();
    }
}

thread_local! {
    static MEMBER: OnceCell<Member> = const { OnceCell::new() };
}

pub(super) fn hand_over_before_blocking() {
    MEMBER.with(|member| {
        let Some(member) = member.get() else { return };
        polling_core::release();
        if !member.group.is_exempt(member.id) {
            member.group.ensure_reader();
        }
    });
}

impl Readers {
    pub fn new(threads: usize) -> Arc<Self> {
        Arc::new(Self {
            threads,
            state: Mutex::default(),
            wake: Condvar::new(),
            exempt_thread: AtomicI32::new(NO_THREAD),
        })
    }

    /// Says that this thread has read a request. Gives the number of threads that now work on one.
    pub fn begin_work(self: &Arc<Self>) -> usize {
        let is_new = MEMBER.with(|member| member.get().is_none());
        if is_new {
            self.join();
        }
        let mut state = self.state.lock();
        if is_new {
            state.members += 1;
        } else {
            state.reading -= 1;
            state.reader = None;
        }
        state.working += 1;
        state.working
    }

    fn join(self: &Arc<Self>) {
        let status = ThreadStatus::of_this_thread().map(Arc::new);
        MEMBER.with(|member| {
            member.get_or_init(|| Member { group: Arc::clone(self), id: gettid(), status });
        });
    }

    /// Says that this thread is done with its request, and returns once it is to read the next.
    pub fn end_work(&self) -> Resumed {
        let mut state = self.state.lock();
        state.working -= 1;
        let must_park = state.reading > 0;
        if must_park {
            state.parked += 1;
            while state.pending_wakeups == 0 && !state.is_closed {
                self.wake.wait(&mut state);
            }
        }
        if must_park && state.pending_wakeups > 0 {
            state.pending_wakeups -= 1;
        } else {
            state.reading += 1;
        }
        state.reader = MEMBER.with(|member| member.get()?.status.clone());
        let is_only_reader = state.members == self.threads && !state.is_closed;
        Resumed { was_parked: must_park, is_only_reader }
    }

    /// Wakes a parked thread, unless one is reading already.
    pub fn ensure_reader(&self) {
        let mut state = self.state.lock();
        if state.reading == 0 && state.parked > 0 {
            state.reading = 1;
            state.parked -= 1;
            state.pending_wakeups += 1;
            self.wake.notify_one();
        }
    }

    pub fn has_all_threads(&self) -> bool {
        self.state.lock().members == self.threads
    }

    /// Whether no thread is between reading a request and `begin_work`. A thread does not sleep on that way,
    /// so one that sleeps has read nothing.
    pub fn reader_holds_no_request(&self) -> bool {
        let reader = self.state.lock().reader.clone();
        reader.is_none_or(|status| status.is_asleep())
    }

    /// Lets one thread block without waking another. The caller must watch it, and call `end_exemption` soon
    /// if it does block.
    pub fn exempt(&self, thread: Pid) {
        self.exempt_thread.store(thread.as_raw_pid(), SeqCst);
    }

    pub fn end_exemption(&self) {
        // In this order, so that a thread which blocks in between hands over by itself.
        self.exempt_thread.store(NO_THREAD, SeqCst);
        self.ensure_reader();
    }

    pub fn is_exempt(&self, thread: Pid) -> bool {
        self.exempt_thread.load(SeqCst) == thread.as_raw_pid()
    }
}
