//! Lets runs of `optimize` take turns, so that one user's long run does not hold up another's.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::maintain::{Maintenance, Watch, lock_watched};
use crate::threads::locks::MutexGuard;

/// Changing turns closes packs early, so it should be rare beside the time that a chunk takes.
pub const LENGTH: Duration = Duration::from_secs(2);
/// Long enough for a thread that waits to wake and take the lock.
const HAND_OVER: Duration = Duration::from_millis(20);

pub struct Turn<'a> {
    maintenance: &'a Maintenance,
    /// `optimizing`, and `repacking`: a chunk that was repacked under a run would be missed by it.
    locks: Vec<MutexGuard<'a, ()>>,
    began: Instant,
}

impl<'a> Turn<'a> {
    pub fn take(maintenance: &'a Maintenance, watch: Watch) -> Result<Self> {
        maintenance.waiting_runs.fetch_add(1, Relaxed);
        let optimizing = lock_watched(&maintenance.optimizing, watch);
        maintenance.waiting_runs.fetch_sub(1, Relaxed);
        let locks = vec![optimizing?, lock_watched(&maintenance.repacking, watch)?];
        Ok(Self { maintenance, locks, began: Instant::now() })
    }

    /// Whether it has lasted for `length`, and another run waits.
    pub fn is_over(&self, length: Duration) -> bool {
        self.maintenance.waiting_runs.load(Relaxed) > 0 && self.began.elapsed() > length
    }

    /// Returns once it is this run's turn again.
    pub fn give_way(&mut self, watch: Watch) -> Result<()> {
        self.locks.clear();
        std::thread::sleep(HAND_OVER);
        *self = Self::take(self.maintenance, watch)?;
        Ok(())
    }
}
