//! Counts the reads and page writes, which are the requests that the kernel sends from its queue.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::io::Errno;

/// Transfers are numbered as they reach their handler.
#[derive(Default)]
pub struct Transfers {
    begun: AtomicU64,
    pages_begun: AtomicU64,
    pages_answered: AtomicU64,
    answered: Mutex<Answered>,
    last_failure: Mutex<Option<Failure>>,
}

#[derive(Default)]
struct Answered {
    all_below: u64,
    /// The transfers that have overtaken the one numbered `all_below`.
    out_of_order: BTreeSet<u64>,
}

#[derive(Clone, Copy)]
struct Failure {
    time: SystemTime,
    errno: Errno,
}

/// A read or a page write. It is dropped after its answer.
pub struct Transfer<'a> {
    transfers: &'a Transfers,
    number: u64,
    pages: u64,
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        let Answered { all_below, out_of_order } = &mut *self.transfers.answered.lock();
        self.transfers.pages_answered.fetch_add(self.pages, SeqCst);
        out_of_order.insert(self.number);
        while out_of_order.remove(all_below) {
            *all_below += 1;
        }
    }
}

impl Transfers {
    /// This must come first in a handler, and takes no lock: see `Scheduler::reader_holds_no_request`.
    pub fn begin_read(&self) -> Transfer<'_> {
        Transfer { transfers: self, number: self.begun.fetch_add(1, SeqCst), pages: 0 }
    }

    /// This must come first in a handler too.
    pub fn begin_page_write(&self, bytes: usize) -> Transfer<'_> {
        let pages = bytes.div_ceil(page_size()) as u64;
        let number = self.begun.fetch_add(1, SeqCst);
        self.pages_begun.fetch_add(pages, SeqCst);
        Transfer { transfers: self, number, pages }
    }

    pub fn begun(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    pub fn answered(&self) -> u64 {
        let answered = self.answered.lock();
        answered.all_below + answered.out_of_order.len() as u64
    }

    pub fn has_answered_first(&self, count: u64) -> bool {
        self.answered.lock().all_below >= count
    }

    pub fn pages_begun(&self) -> u64 {
        self.pages_begun.load(SeqCst)
    }

    pub fn pages_answered(&self) -> u64 {
        self.pages_answered.load(SeqCst)
    }

    pub(super) fn note_failed_page_write(&self, errno: Errno) {
        *self.last_failure.lock() = Some(Failure { time: SystemTime::now(), errno });
    }

    /// The error of a page write that has failed since then.
    pub fn failure_since(&self, since: SystemTime) -> Option<Errno> {
        match *self.last_failure.lock() {
            Some(failure) if failure.time >= since => Some(failure.errno),
            _ => None,
        }
    }
}

pub fn page_size() -> usize {
    // SAFETY: sysconf takes a plain integer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_that_is_overtaken_still_holds_up_the_barrier() {
        let transfers = Transfers::default();
        let slow = transfers.begin_page_write(1);
        drop(transfers.begin_read());
        assert!(!transfers.has_answered_first(1));
        assert_eq!((transfers.answered(), transfers.pages_answered()), (1, 0));
        drop(slow);
        assert!(transfers.has_answered_first(2));
        assert_eq!((transfers.answered(), transfers.pages_answered()), (2, 1));
    }
}
