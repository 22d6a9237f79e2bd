//! The one way in for changes: admission, the transaction, and turning read-only after a failure.

use std::sync::atomic::Ordering;

use rustix::io::Errno;

use super::buffers::Buffers;
use super::{Fs, State};
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::meta::Txn;
use crate::segments::Urgency;
use crate::threads::blocking;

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

/// What may make room for a change that a full disk has refused.
#[derive(Clone, Copy)]
enum Remedy {
    /// Buffers and rows are promised their raw size, and take less once compressed.
    Commit,
    /// The database mostly needs less than was left for it.
    Apply,
    Reclaim,
    UseReserve,
    GiveUpCopy,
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
            self.segments.charge_rows(meta.journal_len() - before.0);
            self.segments.owe_to_tables(meta.disk_needed());
            self.version.fetch_add(1, Ordering::Release);
            self.changed.raise();
            if meta.backlog() > EAGER_BACKLOG + self.refused_backlog.load(Ordering::Relaxed) {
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
        match self.try_admit(need, bytes) {
            Err(Error::NoSpace) => self.admit_on_full_disk(need, bytes)?,
            result => result?,
        }
        self.admitted.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn try_admit(&self, need: Need, bytes: u64) -> Result<()> {
        let (urgency, ballast_needed) = match need {
            Need::Grow => (Urgency::Grow, f64::INFINITY),
            Need::Keep => (Urgency::Keep, 0.6),
            Need::Free => (Urgency::Keep, 0.25),
        };
        if need == Need::Free {
            // Deleting must go on even while the database has no room, without asking it each time.
            let refused = self.refused_backlog.load(Ordering::Relaxed);
            self.relieve_beyond(MAX_BACKLOG.max(refused + EAGER_BACKLOG))
                .or_else(Error::ignore_no_space)?;
        } else if need == Need::Grow && self.segments.owes_too_much() {
            self.relieve_beyond(0)?;
        } else {
            self.relieve()?;
        }
        match self.segments.promise(bytes, urgency) {
            Err(Error::NoSpace) if bytes == 0 && self.segments.ballast_left() > ballast_needed => {
                Ok(())
            }
            result => self.guard(result),
        }
    }

    /// Tries each remedy in turn, the cheapest first.
    fn admit_on_full_disk(&self, need: Need, bytes: u64) -> Result<()> {
        blocking::announce();
        let for_all = [Remedy::Commit, Remedy::Apply, Remedy::Reclaim];
        let for_deleting =
            [Remedy::UseReserve, Remedy::GiveUpCopy].into_iter().filter(|_| need == Need::Free);
        for remedy in for_all.into_iter().chain(for_deleting) {
            self.try_remedy(remedy).or_else(Error::ignore_no_space)?;
            match self.try_admit(need, bytes) {
                Err(Error::NoSpace) => {}
                result => return result,
            }
        }
        Err(Error::NoSpace)
    }

    fn try_remedy(&self, remedy: Remedy) -> Result<()> {
        match remedy {
            Remedy::Commit => self.commit(),
            Remedy::Apply => self.apply().map(drop),
            Remedy::Reclaim => {
                if let Some(reclaim) = self.on_full.get() {
                    reclaim(self);
                }
                Ok(())
            }
            Remedy::UseReserve => self.guard(self.segments.promise(0, Urgency::Free)),
            Remedy::GiveUpCopy => {
                self.guard(self.tables.give_up_copy())?;
                self.disk.settle_space();
                self.try_remedy(Remedy::UseReserve)
            }
        }
    }

    /// Keeps unsaved metadata within its bounds in memory. The caller holds no lock.
    pub fn relieve(&self) -> Result<()> {
        self.relieve_beyond(MAX_BACKLOG)
    }

    fn relieve_beyond(&self, max_backlog: usize) -> Result<()> {
        let meta = self.meta();
        let (journal, backlog) = (meta.journal_len(), meta.backlog());
        drop(meta);
        if backlog > max_backlog {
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
    pub fn failure(&self) -> Option<String> {
        self.failure.get().map(Error::to_string)
    }

    /// Passes on the result of a write or sync. After any failure but a full disk, what the disk holds
    /// is unknown and a retry could succeed falsely, so nothing more is written.
    pub fn guard<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.is_failure()
            && self.failure.set(error.clone()).is_ok()
        {
            tracing::error!("the store is now read-only: {error}");
        }
        result
    }
}
