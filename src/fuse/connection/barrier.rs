//! Waits for the writes that the kernel has queued from its cache, which `syncfs` need not do.
//!
//! The kernel keeps those writes, and its readahead, in one queue. It passes the first few on to the device,
//! and the next one whenever we answer one of them. Both the queue and the device keep their order.
//!
//! The barrier goes in rounds. A round lets everything at the device reach its handler, and then waits for the
//! answer to each read and page write so far. A round without any shows that the queue is empty.

use std::time::{Duration, Instant};

use super::Connection;
use crate::fuse::transfers::page_size;

/// The kernel queues readahead only while the queue is empty, so just the few reads that raced for its last
/// place can be ahead of a write. This many rounds of reads alone are past them.
const ROUNDS_OF_READS: u32 = 8;
/// A thread has one request at the device at most, but the kernel puts others of its own in between.
/// These two bound the requests at the device generously.
const REQUESTS_PER_THREAD: u64 = 4;
const REQUESTS_OF_KERNEL: u64 = 64;
/// How far each core can put a counter in /proc/vmstat off.
const COUNTER_LAG: u64 = 125;
/// A wait is checked again after an eighth of its length so far, within these bounds.
const FASTEST_RECHECK: Duration = Duration::from_micros(50);
const SLOWEST_RECHECK: Duration = Duration::from_millis(2);

struct TimedOut;

impl Connection {
    /// Returns once every write that the kernel had queued is answered. A request thread must not call it.
    ///
    /// Under a writer that never lets the queue run empty, it ends once more pages have come than the whole
    /// machine was writing back.
    pub fn wait_for_queued_writes(&self) {
        let _ = self.run_rounds(None);
    }

    /// As `wait_for_queued_writes`, but it gives up after `limit`.
    pub fn wait_for_queued_writes_at_most(&self, limit: Duration) {
        let _ = self.run_rounds(Some(Instant::now() + limit));
    }

    fn run_rounds(&self, deadline: Option<Instant>) -> Result<(), TimedOut> {
        let transfers = &self.transfers;
        let mut enough_pages = None;
        let mut rounds_of_reads = 0;
        loop {
            let transfers_before = transfers.answered();
            let pages_before = transfers.pages_answered();
            let is_last_round =
                enough_pages.is_some_and(|enough| transfers.pages_begun() >= enough);
            self.run_round(deadline)?;
            if is_last_round || transfers.answered() == transfers_before {
                return Ok(());
            }
            if transfers.pages_answered() == pages_before {
                rounds_of_reads += 1;
            } else {
                rounds_of_reads = 0;
            }
            if rounds_of_reads == ROUNDS_OF_READS {
                return Ok(());
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Err(TimedOut);
            }
            if enough_pages.is_none() {
                // In this order, so that a page that comes in between counts twice and not never.
                let queued = pages_under_writeback();
                enough_pages = Some(transfers.pages_begun() + queued);
            }
        }
    }

    fn run_round(&self, deadline: Option<Instant>) -> Result<(), TimedOut> {
        let most_at_device = REQUESTS_PER_THREAD * u64::from(system().procs) + REQUESTS_OF_KERNEL;
        let all_read_at = self.requests() + most_at_device;
        wait_until(deadline, || {
            self.device.is_idle() || !self.is_mounted() || self.requests() > all_read_at
        })?;

        // The last request that was read may still be on its way to its handler.
        let requests = self.requests();
        wait_until(deadline, || {
            self.requests() != requests
                || self.scheduler.reader_holds_no_request()
                || !self.is_mounted()
        })?;

        let begun = self.transfers.begun();
        wait_until(deadline, || self.transfers.has_answered_first(begun))
    }
}

fn wait_until(deadline: Option<Instant>, holds: impl Fn() -> bool) -> Result<(), TimedOut> {
    let began = Instant::now();
    while !holds() {
        if deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Err(TimedOut);
        }
        std::thread::sleep((began.elapsed() / 8).clamp(FASTEST_RECHECK, SLOWEST_RECHECK));
    }
    Ok(())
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
    let mut total = None;
    for line in counters.lines() {
        if let Some(("nr_writeback" | "nr_writeback_temp", pages)) = line.split_once(' ')
            && let Ok(pages) = pages.parse::<u64>()
        {
            total = Some(total.unwrap_or(0) + pages + COUNTER_LAG * cores);
        }
    }
    total.unwrap_or_else(pages_of_memory)
}

fn pages_of_memory() -> u64 {
    let system = system();
    (system.totalram as usize / page_size()) as u64 * u64::from(system.mem_unit)
}
