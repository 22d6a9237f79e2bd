//! Decides whether memory and disk allow a user's change, and makes room for it on a full disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::commits::Commits;
use super::compactor::Compactor;
use super::health::Health;
use super::metadata::Metadata;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::segments::{Segments, Urgency};
use crate::threads::blocking;

/// On a disk with no block left, a change that adds nothing is admitted while this share of the ballast is left.
const BALLAST_KEPT_FOR_DELETING: f64 = 0.6;
/// The same for a deletion. The rest is for the records that freeing the space takes.
const BALLAST_KEPT_FOR_FREEING: f64 = 0.25;
/// The ballast is refilled out of the reserve. So only this many changes that free nothing may use it, until the
/// disk has had room for new data again.
const MAX_KEEPING_ON_BALLAST: u64 = 256;
const LOG_FULL_DISK_EVERY: Duration = Duration::from_secs(60);

/// What a change does to the store's size, which decides whether a full disk refuses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Grow,
    Keep,
    /// It takes away what a snapshot keeps. So it adds rows, and must leave the room that deleting a snapshot needs.
    Save,
    Free,
}

/// What may make room for a change that a full disk has refused.
#[derive(Clone, Copy)]
enum Remedy {
    /// Buffers and rows are promised their raw size, and take less once compressed.
    Commit,
    /// The database mostly needs less than was left for it.
    Apply,
    FreeDeadSpace,
    UseReserve,
    GiveUpCopy,
}

impl Need {
    /// The cheapest first.
    fn remedies(self) -> &'static [Remedy] {
        use Remedy::{Apply, Commit, FreeDeadSpace, GiveUpCopy, UseReserve};
        match self {
            Self::Grow | Self::Keep | Self::Save => &[Commit, Apply, FreeDeadSpace],
            Self::Free => &[Commit, Apply, FreeDeadSpace, UseReserve, GiveUpCopy],
        }
    }
}

pub(super) struct Admission {
    pub is_closing: AtomicBool,
    pub keeping_on_ballast: AtomicU64,
    pub full_disk_logged_at: Mutex<Option<Instant>>,
    pub disk: Arc<dyn Disk>,
    pub segments: Arc<Segments>,
    pub tables: Arc<Tables>,
    pub compactor: Arc<Compactor>,
    pub commits: Arc<Commits>,
    pub metadata: Arc<Metadata>,
    pub health: Arc<Health>,
}

impl Admission {
    pub fn refuse_changes(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
    }

    /// Waits until memory and disk allow a change, and promises it `bytes`. The caller holds no lock.
    pub fn admit(&self, need: Need, bytes: u64) -> Result<()> {
        self.health.check_writable()?;
        if self.is_closing.load(Ordering::SeqCst) && !matches!(need, Need::Free | Need::Save) {
            return Err(Errno::ROFS.into());
        }
        match self.try_admit(need, bytes) {
            Err(Error::NoSpace) => self.admit_on_full_disk(need, bytes)?,
            result => result?,
        }
        if need == Need::Grow {
            self.keeping_on_ballast.store(0, Ordering::Relaxed);
        }
        self.metadata.count_user_change();
        Ok(())
    }

    fn try_admit(&self, need: Need, bytes: u64) -> Result<()> {
        match need {
            Need::Free => self.commits.limit_backlog_for_deleting()?,
            Need::Grow | Need::Save if self.segments.owes_too_much() => {
                self.commits.limit_backlog_to(0)?
            }
            Need::Grow | Need::Keep | Need::Save => self.commits.limit_backlog()?,
        }
        let urgency =
            if need == Need::Grow { Urgency::LeaveHeadroom } else { Urgency::LeaveReserve };
        match self.segments.promise(bytes, urgency) {
            Err(Error::NoSpace) if bytes == 0 && self.may_use_ballast(need) => Ok(()),
            result => self.health.stop_on_failure(result),
        }
    }

    fn may_use_ballast(&self, need: Need) -> bool {
        match need {
            Need::Grow => false,
            Need::Keep | Need::Save => {
                self.segments.ballast_left() > BALLAST_KEPT_FOR_DELETING
                    && self.keeping_on_ballast.fetch_add(1, Ordering::Relaxed)
                        < MAX_KEEPING_ON_BALLAST
            }
            Need::Free => self.segments.ballast_left() > BALLAST_KEPT_FOR_FREEING,
        }
    }

    fn admit_on_full_disk(&self, need: Need, bytes: u64) -> Result<()> {
        blocking::announce();
        for remedy in need.remedies() {
            self.try_remedy(*remedy).or_else(Error::ignore_no_space)?;
            match self.try_admit(need, bytes) {
                Err(Error::NoSpace) => {}
                result => return result,
            }
        }
        self.log_full_disk();
        Err(Error::NoSpace)
    }

    fn try_remedy(&self, remedy: Remedy) -> Result<()> {
        match remedy {
            Remedy::Commit => self.commits.commit(),
            Remedy::Apply => self.commits.apply(),
            Remedy::FreeDeadSpace => {
                self.compactor.free_at_once();
                Ok(())
            }
            Remedy::UseReserve => {
                self.health.stop_on_failure(self.segments.promise(0, Urgency::UseReserve))
            }
            Remedy::GiveUpCopy => {
                self.health.stop_on_failure(self.tables.give_up_copy())?;
                self.disk.settle_space();
                self.try_remedy(Remedy::UseReserve)
            }
        }
    }

    fn log_full_disk(&self) {
        let mut logged_at = self.full_disk_logged_at.lock();
        if logged_at.is_none_or(|time| time.elapsed() > LOG_FULL_DISK_EVERY) {
            *logged_at = Some(Instant::now());
            tracing::warn!("{}, so changes are being refused", Error::NoSpace);
        }
    }
}
