//! Commits, which make changes durable in a segment, and applying them to the database afterwards.
//!
//! Lock order: `applying`, then `progress`.

use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;

use super::Signals;
use super::chunks::Chunks;
use super::encoders::Encoders;
use super::health::Health;
use super::metadata::{Changes, Freeze, Metadata};
use crate::disk::{Access, Disk};
use crate::error::{Error, Result};
use crate::meta::{self, Layer, Tables};
use crate::segments::{Position, Segments};
use crate::threads::blocking;
use crate::threads::locks::Mutex;

/// Past these numbers of bytes in memory, whoever makes a change waits for the commit or for the database.
const MAX_JOURNAL: usize = 16 << 20;
const MAX_BACKLOG: usize = 24 << 20;

pub(super) struct Commits {
    /// Held while the database is written to. Commits go on meanwhile.
    pub applying: Mutex<()>,
    /// Held for the whole of a commit.
    pub progress: Mutex<Progress>,
    pub disk: Arc<dyn Disk>,
    pub segments: Arc<Segments>,
    pub tables: Arc<Tables>,
    pub signals: Arc<Signals>,
    pub encoders: Arc<Encoders>,
    pub chunks: Arc<Chunks>,
    pub metadata: Arc<Metadata>,
    pub health: Arc<Health>,
}

pub(super) struct Progress {
    /// The end of the last record.
    position: Position,
    /// The version that the last commit made durable.
    durable_version: u64,
    /// Changes whose record found the disk full. They go before any others.
    unwritten: Option<Changes>,
    /// What the database must take next.
    frozen: Option<Frozen>,
    /// How things stood when the database last had no room.
    refused: Option<VersionAndFreeSpace>,
}

/// Rows that are durable in the segments, and set aside for the database.
struct Frozen {
    rows: Arc<Layer>,
    /// The commit that they amount to, and its version.
    position: Position,
    version: u64,
}

/// Work that found the disk full is worth repeating only once these differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct VersionAndFreeSpace {
    version: u64,
    free_bytes: u64,
}

impl Progress {
    pub fn after(position: Position) -> Self {
        Self { position, durable_version: 0, unwritten: None, frozen: None, refused: None }
    }
}

/// Committing.
impl Commits {
    /// Returns once every change so far is durable. Concurrent callers share one sync.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.metadata.version();
        let mut progress = self.progress.try_lock().unwrap_or_else(|| {
            blocking::announce();
            self.progress.lock()
        });
        self.health.check_not_failed()?;
        if progress.durable_version < wanted {
            self.health.stop_on_failure(self.commit_locked(&mut progress, Freeze::No))?;
        }
        drop(progress);
        self.health.check_intact()
    }

    /// As `commit`, and also waits for whoever is appending. A chunk that was appended before this call, and has no
    /// row after it, will never have one. Gives the end of the last record.
    pub fn commit_appended(&self) -> Result<Position> {
        blocking::announce();
        let mut progress = self.progress.lock();
        self.health.check_not_failed()?;
        self.health.stop_on_failure(self.commit_locked(&mut progress, Freeze::No))?;
        Ok(progress.position)
    }

    /// Commits with a record even if nothing has changed, by skipping a chunk id.
    pub fn force_commit(&self) -> Result<()> {
        self.metadata.transact(|txn| {
            txn.totals_mut().next_chunk = self.metadata.chunk_ids().take().0 + 1;
            Ok(())
        })?;
        self.commit()
    }

    fn commit_locked(&self, progress: &mut Progress, freeze: Freeze) -> Result<()> {
        blocking::announce();
        // An earlier commit may have found the disk full.
        self.write_record(progress)?;
        let commit_lock = self.chunks.lock_for_commit();
        self.encoders.store_all_buffers()?;
        self.health.check_not_failed()?;
        progress.unwritten = Some(self.metadata.take_changes(freeze));
        drop(commit_lock);
        self.write_record(progress)
    }

    /// Appends the unwritten changes, if there are any, and syncs the tail. Only then may the database have the rows
    /// that were frozen with them, so they pass to `progress.frozen` here.
    fn write_record(&self, progress: &mut Progress) -> Result<()> {
        let Some(changes) = &progress.unwritten else { return Ok(()) };
        if !changes.journal.is_empty() {
            let commit = progress.position.commit + 1;
            let (frame, payload) = meta::encode_record(commit, &changes.journal, meta::FAST_LEVEL)?;
            let began = Instant::now();
            progress.position = self.segments.commit(&frame, &payload, changes.promised)?;
            self.metadata.trickle().note_record(began.elapsed());
            if changes.frozen.is_none() {
                self.signals.apply_is_due.raise();
            }
        }
        progress.durable_version = changes.version;
        if let Some(Changes { frozen: Some(rows), version, .. }) = progress.unwritten.take() {
            progress.frozen = Some(Frozen { rows, position: progress.position, version });
        }
        Ok(())
    }
}

/// Applying.
impl Commits {
    /// Commits, and brings the database and its copy up to that commit.
    pub fn apply(&self) -> Result<()> {
        let _applying = self.applying.lock();
        self.health.stop_on_failure(self.apply_locked())
    }

    pub fn compact_metadata(&self) -> Result<()> {
        let _applying = self.applying.lock();
        self.health.stop_on_failure(self.apply_locked())?;
        self.health.stop_on_failure(self.tables.compact())
    }

    fn apply_locked(&self) -> Result<()> {
        self.health.check_not_failed()?;
        if self.health.access() == Access::ReadOnly {
            return Err(Errno::ROFS.into());
        }
        if let Some(frozen) = self.frozen_earlier()? {
            self.apply_frozen(frozen)?;
        }
        let mut progress = self.progress.lock();
        self.commit_locked(&mut progress, Freeze::Yes)?;
        let frozen = progress.frozen.take();
        drop(progress);
        frozen.map_or(Ok(()), |frozen| self.apply_frozen(frozen))
    }

    /// The rows of an earlier apply whose record found the disk full. Fails if the database had no room last time,
    /// and nothing has changed since.
    fn frozen_earlier(&self) -> Result<Option<Frozen>> {
        let mut progress = self.progress.lock();
        if let Some(refused) = progress.refused
            && refused == self.version_and_free_space()?
        {
            return Err(Error::NoSpace);
        }
        self.write_record(&mut progress)?;
        Ok(progress.frozen.take())
    }

    fn apply_frozen(&self, frozen: Frozen) -> Result<()> {
        let Frozen { rows, position, version } = frozen;
        let has_work = !rows.is_empty() || self.tables.copy_is_damaged();
        let mut result = Ok(());
        if has_work {
            result = self.tables.apply(&rows, position);
            self.segments.note_table_bytes(self.tables.size());
        }
        // With no other owner, the rows can go back to the overlay without being copied.
        drop(rows);
        let mut progress = self.progress.lock();
        progress.refused = None;
        if let Err(error) = result {
            self.metadata.merge_frozen_back();
            if matches!(error, Error::NoSpace) {
                // The version is that of the frozen rows, so that any later change allows another apply.
                progress.refused =
                    Some(VersionAndFreeSpace { version, ..self.version_and_free_space()? });
            }
            return Err(error);
        }
        self.metadata.discard_frozen();
        if has_work {
            self.signals.maintenance_is_due.raise();
        }
        Ok(())
    }

    pub fn version_and_free_space(&self) -> Result<VersionAndFreeSpace> {
        let free_bytes = self.disk.checked_space()?.free;
        Ok(VersionAndFreeSpace { version: self.metadata.version(), free_bytes })
    }
}

/// Keeping the changes in memory within bounds. The caller holds no lock.
impl Commits {
    pub fn limit_backlog(&self) -> Result<()> {
        self.limit_backlog_to(MAX_BACKLOG)
    }

    /// Deleting must go on even while the database has no room, and without asking it each time.
    pub fn limit_backlog_for_deleting(&self) -> Result<()> {
        let limit = MAX_BACKLOG.max(self.metadata.backlog_worth_applying());
        self.limit_backlog_to(limit).or_else(Error::ignore_no_space)
    }

    pub fn limit_backlog_to(&self, max_backlog: usize) -> Result<()> {
        let meta = self.metadata.read();
        let journal_len = meta.journal_len();
        let backlog = meta.backlog();
        drop(meta);
        if backlog > max_backlog {
            blocking::announce();
            self.apply()
        } else if journal_len > MAX_JOURNAL {
            self.commit()
        } else {
            Ok(())
        }
    }
}
