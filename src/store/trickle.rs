//! Tells whether all that has changed lately is a trickle: a few small writes, as to a log.
//!
//! A commit costs the host several blocks and an apply dozens, however little they hold. So the timers let a trickle
//! gather for longer. Whatever else changes is committed and applied at the usual pace, and the trickle with it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// So little is encoded in a fraction of a second, by any codec.
const MAX_UNCOMMITTED: u64 = 64 << 10;
/// These two bound what a damaged record can cost after a crash.
const MAX_UNAPPLIED: u64 = 1 << 20;
const MAX_UNAPPLIED_COMMITS: u64 = 32;
/// A commit is put off only after this many records in a row were each synced within `QUICK_RECORD`.
const QUICK_RECORDS_NEEDED: u64 = 4;
const QUICK_RECORD: Duration = Duration::from_millis(250);

/// The amounts change only under the lock of the rows.
#[derive(Default)]
pub(super) struct Trickle {
    uncommitted: Amount,
    unapplied: Amount,
    unapplied_commits: AtomicU64,
    quick_records: AtomicU64,
    /// The timer has put the next commit off, so little is left of the promised five seconds.
    is_commit_late: AtomicBool,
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

    pub fn note_record(&self, synced_in: Duration) {
        if synced_in < QUICK_RECORD {
            self.quick_records.fetch_add(1, Relaxed);
        } else {
            self.quick_records.store(0, Relaxed);
        }
    }

    pub fn is_disk_quick(&self) -> bool {
        self.quick_records.load(Relaxed) >= QUICK_RECORDS_NEEDED
    }

    pub fn set_commit_late(&self, is_late: bool) {
        self.is_commit_late.store(is_late, Relaxed);
    }

    pub fn is_commit_late(&self) -> bool {
        self.is_commit_late.load(Relaxed)
    }

    pub fn commit_may_wait(&self) -> bool {
        self.uncommitted.is_trickle_within(MAX_UNCOMMITTED)
    }

    pub fn apply_may_wait(&self) -> bool {
        self.unapplied.is_trickle_within(MAX_UNAPPLIED)
            && self.unapplied_commits.load(Relaxed) < MAX_UNAPPLIED_COMMITS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_counts_as_slow_at_first_and_again_after_one_slow_record() {
        let trickle = Trickle::default();
        for _ in 0..2 {
            for _ in 0..QUICK_RECORDS_NEEDED {
                assert!(!trickle.is_disk_quick());
                trickle.note_record(QUICK_RECORD / 2);
            }
            assert!(trickle.is_disk_quick());
            trickle.note_record(QUICK_RECORD);
        }
    }
}
