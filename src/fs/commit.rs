//! Commits, which make changes durable in a segment, and applying them to the database afterwards.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Fs;
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::meta::{self, Layer};
use crate::segments::Position;
use crate::threads::blocking;
use crate::threads::locks::RwLockReadGuard;

pub(super) struct Committer {
    position: Position,
    /// The version that the last commit made durable.
    durable: u64,
    /// A record that found the disk full. It goes before any other.
    unwritten: Option<Record>,
    /// The layer that the database must take next, and the commit that it amounts to.
    frozen: Option<(Arc<Layer>, Position)>,
    /// The version that this layer ends with.
    frozen_version: u64,
    /// How things stood when the database last had no room.
    refused: Option<Circumstances>,
}

/// Work that found the disk full is worth repeating only once these differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Circumstances {
    version: u64,
    free_bytes: u64,
}

struct Record {
    journal: Vec<u8>,
    promised: u64,
    version: u64,
    layer: Option<Arc<Layer>>,
}

impl Committer {
    pub fn new(position: Position) -> Self {
        Self {
            position,
            durable: 0,
            unwritten: None,
            frozen: None,
            frozen_version: 0,
            refused: None,
        }
    }
}

impl Fs {
    /// Returns once every change so far is durable. Concurrent callers share one sync.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.version();
        let mut committer = self.committer.try_lock().unwrap_or_else(|| {
            blocking::announce();
            self.committer.lock()
        });
        self.check_sound()?;
        if committer.durable < wanted {
            self.guard(self.commit_locked(&mut committer, false))?;
        }
        drop(committer);
        self.check_intact()
    }

    /// What is synced to a store that has been removed is not durable.
    pub fn check_intact(&self) -> Result<()> {
        self.guard(self.disk.check_intact().map_err(|error| Error::StoreTakenAway(error.into())))
    }

    fn check_sound(&self) -> Result<()> {
        match self.failure.get() {
            None => Ok(()),
            Some(cause) => Err(Error::TurnedReadOnly(cause.clone().into())),
        }
    }

    fn commit_locked(&self, committer: &mut Committer, freeze: bool) -> Result<()> {
        blocking::announce();
        self.write_record(committer)?;
        let gate = self.gate.write();
        self.drain()?;
        self.check_sound()?;
        let mut state = self.state.write();
        let promised = state.meta.journal_len() as u64;
        let journal = state.meta.take_journal();
        let layer = (freeze && committer.frozen.is_none()).then(|| state.meta.freeze());
        committer.unwritten = Some(Record { journal, promised, version: self.version(), layer });
        drop((state, gate));
        self.write_record(committer)
    }

    fn write_record(&self, committer: &mut Committer) -> Result<()> {
        let Some(record) = &committer.unwritten else { return Ok(()) };
        if !record.journal.is_empty() {
            let (frame, payload) = meta::record(committer.position.commit + 1, &record.journal, 1)?;
            committer.position = self.segments.commit(&frame, &payload, record.promised)?;
            if record.layer.is_none() {
                self.committed.raise();
            }
        }
        committer.durable = record.version;
        if let Some(layer) = committer.unwritten.take().and_then(|record| record.layer) {
            committer.frozen = Some((layer, committer.position));
            committer.frozen_version = committer.durable;
        }
        Ok(())
    }

    /// Commits, and brings the database and its copy up to that commit, whose position it gives.
    pub fn apply(&self) -> Result<Position> {
        let _applying = self.applying.lock();
        self.guard(self.apply_locked())
    }

    fn apply_locked(&self) -> Result<Position> {
        self.check_sound()?;
        if self.access == Access::ReadOnly {
            return Err(rustix::io::Errno::ROFS.into());
        }
        loop {
            let mut committer = self.committer.lock();
            if committer.refused.is_some() && committer.refused == Some(self.circumstances()?) {
                return Err(Error::NoSpace);
            }
            self.write_record(&mut committer)?;
            // A layer whose record found the disk full goes first.
            let is_current = committer.frozen.is_none();
            if is_current {
                self.commit_locked(&mut committer, true)?;
            }
            let Some((layer, position)) = committer.frozen.clone() else { continue };
            drop(committer);
            self.apply_frozen(layer, position)?;
            if is_current {
                return Ok(position);
            }
        }
    }

    fn apply_frozen(&self, layer: Arc<Layer>, position: Position) -> Result<()> {
        let has_work = !layer.is_empty() || self.tables.copy_is_damaged();
        let result = if has_work { self.tables.apply(&layer, position) } else { Ok(()) };
        drop(layer);
        if has_work {
            self.segments.note_table_bytes(self.tables.size());
        }
        let mut committer = self.committer.lock();
        committer.frozen = None;
        committer.refused = None;
        let meta = &mut self.state.write().meta;
        if result.is_ok() {
            meta.thaw();
            self.refused_backlog.store(0, Ordering::Relaxed);
            if has_work {
                self.applied.raise();
            }
        } else {
            meta.unfreeze();
            self.refused_backlog.store(meta.backlog(), Ordering::Relaxed);
            // Changes that came in meanwhile have not had their try.
            committer.refused =
                Some(Circumstances { version: committer.frozen_version, ..self.circumstances()? });
        }
        self.segments.owe_to_tables(meta.disk_needed());
        result
    }

    pub fn circumstances(&self) -> Result<Circumstances> {
        Ok(Circumstances { version: self.version(), free_bytes: self.disk.checked_space()?.free })
    }

    /// Applies everything, then squeezes the metadata files.
    pub fn compact_metadata(&self) -> Result<()> {
        let _applying = self.applying.lock();
        self.guard(self.apply_locked().and_then(|_| self.tables.compact()))
    }

    /// Held from appending a chunk until the metadata names it. No commit falls in between, so a
    /// segment that a commit leaves unreferenced stays so.
    pub fn enter_gate(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.try_read().unwrap_or_else(|| {
            blocking::announce();
            self.gate.read()
        })
    }

    /// As `commit`, and also waits for whoever is in the gate. A chunk that was appended before this call, and
    /// has no row after it, will never have one.
    pub fn commit_appended(&self) -> Result<Position> {
        blocking::announce();
        let mut committer = self.committer.lock();
        self.check_sound()?;
        self.guard(self.commit_locked(&mut committer, false))?;
        Ok(committer.position)
    }

    /// Commits with a record even if nothing has changed, to move recovery's starting point on.
    pub fn force_commit(&self) -> Result<()> {
        self.record(|txn| {
            txn.totals_mut().next_chunk = self.new_chunk_id().0 + 1;
            Ok(())
        })?;
        self.commit()
    }
}
