//! Lets runs of `optimize` take turns, so that one user's long run does not hold up another's.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::{Watch, reclaim};
use crate::threads::locks::MutexGuard;

/// Changing turns closes packs early, so it should be rare beside the time that a chunk takes.
pub const LENGTH: Duration = Duration::from_secs(2);
/// Long enough for a thread that waits to wake and take the lock.
const HAND_OVER: Duration = Duration::from_millis(20);

/// The runs that wait for a turn. A daemon has only one store.
static WAITING: AtomicUsize = AtomicUsize::new(0);

pub struct Turn<'a> {
    fs: &'a Fs,
    /// `rewriting`, and `repacking`: a chunk that was repacked under a run would be missed by it.
    locks: Vec<MutexGuard<'a, ()>>,
    began: Instant,
}

impl<'a> Turn<'a> {
    pub fn take(fs: &'a Fs, watch: Watch) -> Result<Self> {
        WAITING.fetch_add(1, Relaxed);
        let rewriting = reclaim::lock(&fs.rewriting, watch);
        WAITING.fetch_sub(1, Relaxed);
        let locks = vec![rewriting?, reclaim::lock(&fs.repacking, watch)?];
        Ok(Self { fs, locks, began: Instant::now() })
    }

    /// Whether it has lasted for `length`, and another run waits.
    pub fn is_over(&self, length: Duration) -> bool {
        WAITING.load(Relaxed) > 0 && self.began.elapsed() > length
    }

    /// Returns once it is this run's turn again.
    pub fn give_way(&mut self, watch: Watch) -> Result<()> {
        self.locks.clear();
        std::thread::sleep(HAND_OVER);
        *self = Self::take(self.fs, watch)?;
        Ok(())
    }
}
