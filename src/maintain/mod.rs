//! Work on a whole tree or store: optimize, reclaim, check, repair and usage reports.
//!
//! It changes rows through the `Store`, and asks `Fs` for policies, paths and unfinished deletions.

pub mod check;
mod cold;
pub mod inspect;
pub mod optimize;
mod paths;
mod reclaim;
mod repack;
pub mod repair;
pub mod rewrite;
pub mod rows;
pub mod snapshots;
mod split;
pub mod usage;
pub mod walk;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::codec::Profile;
use crate::error::Result;
use crate::fs::Fs;
use crate::segments::Urgency;
use crate::store::Store;
use crate::threads::locks::{Mutex, MutexGuard};

/// A job that waits for a lock calls its `Watch` this often.
const WATCH_WHILE_WAITING: Duration = Duration::from_millis(100);

/// Runs the jobs that rewrite data, and keeps those apart that must not meet. A store has only one.
///
/// Lock order: `optimizing`, `repacking`, then the store's.
pub struct Maintenance {
    fs: Arc<Fs>,
    /// Held by the cold pass, or by the run of `optimize` whose turn it is.
    optimizing: Mutex<()>,
    /// Held by whoever repacks chunks. The cold pass does not take it, so reclaim never waits for that.
    repacking: Mutex<()>,
    /// The runs of `optimize` that wait for a turn.
    waiting_runs: AtomicUsize,
    /// What the cold pass aims for, and `optimize` unless it is told otherwise. At least `small`.
    cold_profile: Profile,
    /// The cold pass has held every chunk below this id against `cold_profile`. The stored mark vouches only for `small`.
    cold_reviewed_to: AtomicU64,
    pub snapshot_space: snapshots::space::RecentSpace,
}

impl Maintenance {
    pub fn new(fs: &Arc<Fs>) -> Self {
        Self::with_cold_profile(fs, Profile::Small)
    }

    pub fn with_cold_profile(fs: &Arc<Fs>, cold_profile: Profile) -> Self {
        Self {
            fs: Arc::clone(fs),
            optimizing: Mutex::default(),
            repacking: Mutex::default(),
            waiting_runs: AtomicUsize::new(0),
            cold_profile: cold_profile.max(Profile::Small),
            cold_reviewed_to: AtomicU64::new(0),
            snapshot_space: Default::default(),
        }
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }
}

/// How far a long job has come, in bytes.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
    pub saved: u64,
}

/// Called often by a long job. An error, usually `Interrupted`, stops the job at a safe point.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> Result<()>;

/// Waits for a lock, for as long as `watch` agrees.
fn lock_watched<'a>(mutex: &'a Mutex<()>, watch: Watch) -> Result<MutexGuard<'a, ()>> {
    loop {
        watch(Progress::default())?;
        if let Some(guard) = mutex.try_lock_for(WATCH_WHILE_WAITING) {
            return Ok(guard);
        }
    }
}

/// Comes before each transaction of reclaim, in place of the admission that users' changes have.
fn prepare_step(store: &Store, watch: Watch) -> Result<()> {
    watch(Progress::default())?;
    store.require_room_for_rows(Urgency::UseReserve)?;
    store.limit_backlog()
}
