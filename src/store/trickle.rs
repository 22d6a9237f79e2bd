//! Tells whether all that has changed lately is a trickle: a few small writes, as to a log.
//!
//! A commit costs the host several blocks and an apply dozens, however little they hold. So the timers let a trickle
//! gather for longer. Whatever else changes is committed and applied at the usual pace, and the trickle with it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// So little is encoded in a fraction of a second, by any codec.
const MAX_UNCOMMITTED: u64 = 64 << 10;
/// These two bound what a damaged record can cost after a crash.
const MAX_UNAPPLIED: u64 = 1 << 20;
const MAX_UNAPPLIED_COMMITS: u64 = 32;

/// It changes only under the lock of the rows.
#[derive(Default)]
pub(super) struct Trickle {
    uncommitted: Amount,
    unapplied: Amount,
    unapplied_commits: AtomicU64,
}

#[derive(Default)]
struct Amount {
    /// Of content and of rows.
    bytes: AtomicU64,
    has_write: AtomicBool,
    has_other_change: AtomicBool,
}

impl Amount {
    fn is_trickle_within(&self, most_bytes: u64) -> bool {
        self.has_write.load(Relaxed)
            && !self.has_other_change.load(Relaxed)
            && self.bytes.load(Relaxed) <= most_bytes
    }

    fn clear(&self) {
        self.bytes.store(0, Relaxed);
        self.has_write.store(false, Relaxed);
        self.has_other_change.store(false, Relaxed);
    }
}

impl Trickle {
    pub fn note_write(&self) {
        self.uncommitted.has_write.store(true, Relaxed);
        self.unapplied.has_write.store(true, Relaxed);
    }

    pub fn note_bytes(&self, bytes: u64) {
        self.uncommitted.bytes.fetch_add(bytes, Relaxed);
        self.unapplied.bytes.fetch_add(bytes, Relaxed);
    }

    /// For a change that is no part of a trickle, however small it is.
    pub fn note_other_change(&self) {
        self.uncommitted.has_other_change.store(true, Relaxed);
        self.unapplied.has_other_change.store(true, Relaxed);
    }

    pub fn note_commit(&self) {
        self.uncommitted.clear();
        self.unapplied_commits.fetch_add(1, Relaxed);
    }

    pub fn note_apply(&self) {
        self.unapplied.clear();
        self.unapplied_commits.store(0, Relaxed);
    }

    pub fn commit_may_wait(&self) -> bool {
        self.uncommitted.is_trickle_within(MAX_UNCOMMITTED)
    }

    pub fn apply_may_wait(&self) -> bool {
        self.unapplied.is_trickle_within(MAX_UNAPPLIED)
            && self.unapplied_commits.load(Relaxed) < MAX_UNAPPLIED_COMMITS
    }
}
