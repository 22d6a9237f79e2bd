//! The one way in for changes: admission, the transaction, and turning read-only after a failure.

use std::sync::atomic::Ordering;

use rustix::io::Errno;

use super::buffers::Buffers;
use super::{Fs, State};
use crate::chunks::{Urgency, blocking};
use crate::error::{Error, Result};
use crate::meta::Txn;
use crate::store::Access;

/// Past these numbers of bytes, whoever makes a change waits for the commit or the database.
const MAX_JOURNAL: usize = 16 << 20;
const MAX_BACKLOG: usize = 24 << 20;
/// Past this the database is brought up to date without waiting for the timer.
const EAGER_BACKLOG: usize = 8 << 20;

/// What a change does to the store's size, which decides whether a full disk refuses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Grow,
    Keep,
    Free,
}

impl Fs {
    /// Runs one transaction, once there is room for its record.
    pub fn change<T>(&self, need: Need, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.admit(need, 0)?;
        self.record(work)
    }

    /// Runs one transaction without admission, so it never commits or waits for space.
    pub fn record<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.record_with(|txn, _| work(txn))
    }

    pub(super) fn record_with<T>(
        &self,
        work: impl FnOnce(&mut Txn, &mut Buffers) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        let State { meta, buffers } = &mut *self.state.write();
        let before = (meta.journal_len(), meta.totals);
        let mut txn = Txn::new(meta);
        let value = work(&mut txn, buffers)?;
        txn.finish()?;
        if before != (meta.journal_len(), meta.totals) {
            meta.totals.next_chunk =
                meta.totals.next_chunk.max(self.next_chunk.load(Ordering::Relaxed));
            self.segments.charge((meta.journal_len() - before.0) as i64);
            self.version.fetch_add(1, Ordering::Release);
            self.changed.raise();
            if meta.backlog() > EAGER_BACKLOG {
                self.committed.hurry();
            }
        }
        Ok(value)
    }

    /// Waits until memory and disk allow a change, and promises it `bytes`. The caller holds no lock.
    pub fn admit(&self, need: Need, bytes: u64) -> Result<()> {
        self.check_writable()?;
        if self.is_closing.load(Ordering::SeqCst) && need != Need::Free {
            return Err(Errno::ROFS.into());
        }
        self.admitted.fetch_add(1, Ordering::Relaxed);
        let (urgency, ballast_needed) = match need {
            Need::Grow => (Urgency::Grow, f64::INFINITY),
            Need::Keep => (Urgency::Free, 0.6),
            Need::Free => (Urgency::Free, 0.25),
        };
        let attempt = || {
            match self.relieve() {
                // Deleting must go on even while the database cannot grow.
                Err(Error::NoSpace) if need == Need::Free => {}
                result => result?,
            }
            match self.segments.promise(bytes, urgency) {
                Err(Error::NoSpace)
                    if bytes == 0 && self.segments.ballast_left() > ballast_needed =>
                {
                    Ok(())
                }
                result => self.guard(result),
            }
        };
        match attempt() {
            Err(Error::NoSpace) => {}
            result => return result,
        }
        // Buffers are promised their raw size, so compressing them may already make the room.
        self.commit()?;
        attempt().or_else(|_| {
            self.on_full.get().inspect(|reclaim| reclaim(self));
            attempt()
        })
    }

    /// Keeps unsaved metadata within its bounds in memory. The caller holds no lock.
    pub fn relieve(&self) -> Result<()> {
        let meta = self.meta();
        let (journal, backlog) = (meta.journal_len(), meta.backlog());
        drop(meta);
        if backlog > MAX_BACKLOG {
            blocking::announce();
            self.apply().map(drop)
        } else if journal > MAX_JOURNAL {
            self.commit()
        } else {
            Ok(())
        }
    }

    /// From here on only deletions are admitted, so that no write is acknowledged after the last commit.
    pub fn refuse_changes(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.access == Access::ReadOnly || self.failure.get().is_some() {
            Err(Errno::ROFS.into())
        } else {
            Ok(())
        }
    }

    /// Why the store has turned read-only, if it has.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Passes on the result of a write or sync. After any failure but a full disk, what the disk holds
    /// is unknown and a retry could succeed falsely, so nothing more is written.
    pub fn guard<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error @ (Error::Io(_) | Error::Damaged(_))) = &result
            && self.failure.set(error.to_string()).is_ok()
        {
            log::error!("the store is now read-only: {error}");
        }
        result
    }
}
