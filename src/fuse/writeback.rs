//! Follows the writes that the kernel sends from its cache, for those who must know that all have come.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

use super::Turns;
use crate::chunks::{blocking, cores};

/// No queued write can be overtaken by this many other requests.
const OVERTAKEN: u64 = 4096;

#[derive(Default)]
pub struct Writeback {
    /// Shared by the writes being served.
    writing: RwLock<()>,
    written: AtomicU64,
    failure: Mutex<Option<(SystemTime, Errno)>>,
}

impl Writeback {
    /// `write` replies to the request, and gives its error.
    pub(super) fn serve(&self, len: usize, write: impl FnOnce() -> Option<Errno>) {
        let _writing = self.writing.try_read().unwrap_or_else(|| {
            blocking::announce();
            self.writing.read()
        });
        if let Some(errno) = write() {
            *self.failure.lock() = Some((SystemTime::now(), errno));
        }
        // The kernel counts what it has queued in whole pages.
        self.written.fetch_add(len.next_multiple_of(4096) as u64, Relaxed);
    }

    pub fn failure_since(&self, since: SystemTime) -> Option<Errno> {
        self.failure.lock().filter(|(when, _)| *when >= since).map(|(_, errno)| errno)
    }

    /// Waits until the writes that the kernel has queued are served, which `syncfs` need not do for FUSE.
    ///
    /// The kernel sends them in order, and the next whenever one ends. So they are through once writes
    /// have paused, or once more has come than the whole machine had waiting.
    pub fn wait(&self, turns: &Turns, limit: Option<Duration>) {
        let (began, target) =
            (Instant::now(), self.written.load(Relaxed).saturating_add(under_writeback()));
        let (mut calm, mut written, mut served) = (0, self.written.load(Relaxed), turns.served());
        while calm < 3 && written <= target && turns.is_mounted() {
            if limit.is_some_and(|limit| began.elapsed() > limit) {
                return;
            }
            std::thread::sleep(Duration::from_micros(300));
            if self.writing.is_locked() || self.written.load(Relaxed) != written {
                (calm, written, served) = (0, self.written.load(Relaxed), turns.served());
            } else if turns.events().is_empty() || turns.served() - served > OVERTAKEN {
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
