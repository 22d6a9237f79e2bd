//! A barrier for the writes that the kernel has queued from its cache, which `syncfs` need not wait for.
//!
//! The kernel keeps those writes, and its readahead, in one queue. It passes the first few on to the device,
//! and the next one whenever we answer one of them. Both the queue and the device keep their order.
//!
//! The barrier goes in rounds. A round lets everything at the device reach its handler, and then waits for the
//! answer to each read and page write so far. A round without any shows that the queue is empty.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::Turns;

/// The kernel queues readahead only while the queue is empty, so just the few reads that raced for its last
/// place can be ahead of a write. This many rounds of reads alone are past them.
const ROUNDS_OF_READS: u32 = 8;
/// How far each core can put a counter in /proc/vmstat off.
const COUNTER_LAG: u64 = 125;
const RECHECK: Duration = Duration::from_micros(50);
/// A long wait is checked less often.
const SLOWEST_RECHECK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Writeback {
    /// The reads and page writes that have reached their handler.
    begun: AtomicU64,
    pages_begun: AtomicU64,
    pages_answered: AtomicU64,
    answered: Mutex<Answered>,
    failure: Mutex<Option<(SystemTime, Errno)>>,
}

/// Transfers are numbered as they begin.
#[derive(Default)]
struct Answered {
    all_below: u64,
    /// Those that have overtaken `all_below`.
    others: BTreeSet<u64>,
}

/// A read or a page write. It is dropped after its answer.
pub(super) struct Transfer<'a> {
    writeback: &'a Writeback,
    number: u64,
    pages: u64,
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        let Answered { all_below, others } = &mut *self.writeback.answered.lock();
        self.writeback.pages_answered.fetch_add(self.pages, SeqCst);
        others.insert(self.number);
        while others.remove(all_below) {
            *all_below += 1;
        }
    }
}

impl Writeback {
    /// This must come first in a handler, and takes no lock: see `Turns::reader_is_empty_handed`.
    pub(super) fn begin(&self, written_bytes: usize) -> Transfer<'_> {
        let pages = written_bytes.div_ceil(page_size()) as u64;
        let number = self.begun.fetch_add(1, SeqCst);
        self.pages_begun.fetch_add(pages, SeqCst);
        Transfer { writeback: self, number, pages }
    }

    pub(super) fn pages_begun(&self) -> u64 {
        self.pages_begun.load(SeqCst)
    }

    pub(super) fn pages_answered(&self) -> u64 {
        self.pages_answered.load(SeqCst)
    }

    pub(super) fn transfers_answered(&self) -> u64 {
        let answered = self.answered.lock();
        answered.all_below + answered.others.len() as u64
    }

    pub(super) fn note_failure(&self, errno: Errno) {
        *self.failure.lock() = Some((SystemTime::now(), errno));
    }

    /// The error of a page write that has failed since then.
    pub fn failure_since(&self, since: SystemTime) -> Option<Errno> {
        self.failure.lock().filter(|(when, _)| *when >= since).map(|(_, errno)| errno)
    }

    /// Returns once every write that the kernel had queued is answered, or after `limit`.
    /// A request thread must not call it.
    ///
    /// Under a writer that never lets the queue run empty, it ends once more pages have come than the whole
    /// machine was writing back.
    pub fn wait(&self, turns: &Turns, limit: Option<Duration>) {
        let deadline = limit.map(|limit| Instant::now() + limit);
        let mut last_page = None;
        let mut rounds_of_reads = 0;
        loop {
            let (transfers, pages) = (self.transfers_answered(), self.pages_answered());
            let has_all_pages = last_page.is_some_and(|last| self.pages_begun() >= last);
            if !self.round(turns, deadline) || has_all_pages {
                return;
            }
            rounds_of_reads = if self.pages_answered() == pages { rounds_of_reads + 1 } else { 0 };
            if self.transfers_answered() == transfers || rounds_of_reads == ROUNDS_OF_READS {
                return;
            }
            if last_page.is_none() {
                // In this order, so that a page that comes in between counts twice and not never.
                let queued = pages_under_writeback();
                last_page = Some(self.pages_begun() + queued);
            }
        }
    }

    /// False if the deadline came first.
    fn round(&self, turns: &Turns, deadline: Option<Instant>) -> bool {
        // A thread has one request at the device at most, but the kernel puts others of its own in between.
        let overtaken = turns.served() + 4 * u64::from(system().procs) + 64;
        let is_drained = || turns.is_idle() || !turns.is_mounted() || turns.served() > overtaken;
        if !wait_until(deadline, is_drained) {
            return false;
        }
        let served = turns.served();
        let has_arrived =
            || turns.served() != served || turns.reader_is_empty_handed() || !turns.is_mounted();
        if !wait_until(deadline, has_arrived) {
            return false;
        }
        let begun = self.begun.load(SeqCst);
        wait_until(deadline, || self.answered.lock().all_below >= begun)
            && deadline.is_none_or(|deadline| Instant::now() < deadline)
    }
}

fn wait_until(deadline: Option<Instant>, holds: impl Fn() -> bool) -> bool {
    let began = Instant::now();
    while !holds() {
        if deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return false;
        }
        std::thread::sleep((began.elapsed() / 8).clamp(RECHECK, SLOWEST_RECHECK));
    }
    true
}

fn page_size() -> usize {
    // SAFETY: sysconf takes a plain integer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn system() -> libc::sysinfo {
    // SAFETY: all zeros is a valid sysinfo, and the pointer outlives the call.
    unsafe {
        let mut info = std::mem::zeroed();
        libc::sysinfo(&mut info);
        info
    }
}

/// At least as many pages as all filesystems together are writing back.
fn pages_under_writeback() -> u64 {
    let counters = std::fs::read_to_string("/proc/vmstat").unwrap_or_default();
    // SAFETY: sysconf takes a plain integer.
    let cores = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.max(1) as u64;
    let counted = counters
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(name, _)| matches!(*name, "nr_writeback" | "nr_writeback_temp"))
        .filter_map(|(_, pages)| pages.parse::<u64>().ok())
        .map(|pages| pages + COUNTER_LAG * cores)
        .reduce(|sum, pages| sum + pages);
    counted.unwrap_or_else(|| {
        let system = system();
        (system.totalram as usize / page_size()) as u64 * u64::from(system.mem_unit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_that_is_overtaken_still_holds_up_the_barrier() {
        let writeback = Writeback::default();
        let slow = writeback.begin(1);
        drop(writeback.begin(0));
        assert_eq!((writeback.answered.lock().all_below, writeback.pages_answered()), (0, 0));
        drop(slow);
        assert_eq!((writeback.answered.lock().all_below, writeback.pages_answered()), (2, 1));
    }
}
