//! The lock over the rows and the write buffers, and the transactions that change them.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use super::Signals;
use super::buffers::Buffers;
use super::health::Health;
use super::trickle::Trickle;
use crate::error::Result;
use crate::meta::{Layer, Meta, Txn};
use crate::segments::{ChunkId, Segments};
use crate::threads::locks::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

/// Past this many bytes of rows in memory, the database is brought up to date without waiting for the timer.
const EAGER_BACKLOG: usize = 8 << 20;

pub(super) struct Metadata {
    state: RwLock<State>,
    /// Counts the transactions so far.
    version: AtomicU64,
    user_changes: AtomicU64,
    /// The backlog that the database last had no room for; zero once it has caught up.
    refused_backlog: AtomicUsize,
    chunk_ids: ChunkIds,
    trickle: Trickle,
    segments: Arc<Segments>,
    signals: Arc<Signals>,
    health: Arc<Health>,
}

/// One lock covers both, so that every extent names a chunk that is either stored or in a buffer.
struct State {
    meta: Meta,
    buffers: Buffers,
}

/// The rows and the write buffers at one instant.
pub struct View<'a>(RwLockReadGuard<'a, State>);

/// The changes since the last commit.
pub(super) struct Changes {
    pub journal: Vec<u8>,
    /// The bytes that were charged for them.
    pub promised: u64,
    /// The version that they end with.
    pub version: u64,
    /// All that the database lacks up to here, if `Freeze::Yes` asked for it.
    pub frozen: Option<Arc<Layer>>,
}

/// Whether a commit also sets the overlay aside for the database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Freeze {
    Yes,
    No,
}

pub(super) struct ChunkIds {
    next: AtomicU64,
}

impl ChunkIds {
    pub fn take(&self) -> ChunkId {
        ChunkId(self.next.fetch_add(1, Ordering::Relaxed))
    }

    pub fn skip_to(&self, last: ChunkId) {
        self.next.fetch_max(last.0 + 1, Ordering::Relaxed);
    }
}

impl Deref for View<'_> {
    type Target = Meta;

    fn deref(&self) -> &Meta {
        &self.0.meta
    }
}

impl View<'_> {
    /// The content of a chunk that is not yet in a segment.
    pub fn buffered(&self, id: ChunkId) -> Option<&[u8]> {
        self.0.buffers.bytes(id)
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.0.buffers.total_bytes()
    }

    pub(super) fn buffers(&self) -> &Buffers {
        &self.0.buffers
    }
}

impl Metadata {
    pub fn new(
        meta: Meta,
        segments: Arc<Segments>,
        signals: Arc<Signals>,
        health: Arc<Health>,
    ) -> Self {
        let trickle = Trickle::default();
        if meta.backlog() > 0 {
            trickle.note_other_change();
        }
        Self {
            trickle,
            chunk_ids: ChunkIds { next: AtomicU64::new(meta.totals.next_chunk.max(1)) },
            state: RwLock::new(State { meta, buffers: Buffers::default() }),
            version: AtomicU64::new(0),
            user_changes: AtomicU64::new(0),
            refused_backlog: AtomicUsize::new(0),
            segments,
            signals,
            health,
        }
    }

    pub fn read(&self) -> MappedRwLockReadGuard<'_, Meta> {
        RwLockReadGuard::map(self.state.read(), |state| &state.meta)
    }

    pub fn view(&self) -> View<'_> {
        View(self.state.read())
    }

    pub fn chunk_ids(&self) -> &ChunkIds {
        &self.chunk_ids
    }

    pub fn trickle(&self) -> &Trickle {
        &self.trickle
    }

    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn user_changes(&self) -> u64 {
        self.user_changes.load(Ordering::Relaxed)
    }

    pub fn count_user_change(&self) {
        self.user_changes.fetch_add(1, Ordering::Relaxed);
    }

    pub fn request_maintenance(&self) {
        self.count_user_change();
        self.signals.maintenance_is_due.raise();
    }

    /// The backlog beyond which the database should be asked to catch up.
    pub fn backlog_worth_applying(&self) -> usize {
        self.refused_backlog.load(Ordering::Relaxed) + EAGER_BACKLOG
    }

    pub fn transact<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.transact_with_buffers(|txn, _| work(txn))
    }

    /// If `work` fails, its rows are undone. What it added to the buffers stays, and no extent names it.
    pub fn transact_with_buffers<T>(
        &self,
        work: impl FnOnce(&mut Txn, &mut Buffers) -> Result<T>,
    ) -> Result<T> {
        self.health.check_writable()?;
        let State { meta, buffers } = &mut *self.state.write();
        let journal_before = meta.journal_len();
        let totals_before = meta.totals;
        let mut txn = Txn::new(meta);
        let value = work(&mut txn, buffers)?;
        self.trickle.note_bytes(txn.content_bytes());
        if txn.changes_names_or_xattrs() {
            self.trickle.note_other_change();
        }
        txn.finish()?;
        let journal_growth = meta.journal_len() - journal_before;
        if journal_growth > 0 || meta.totals != totals_before {
            self.account_for_change(meta, journal_growth);
        }
        Ok(value)
    }

    fn account_for_change(&self, meta: &mut Meta, journal_growth: usize) {
        let next_chunk = self.chunk_ids.next.load(Ordering::Relaxed);
        meta.totals.next_chunk = meta.totals.next_chunk.max(next_chunk);
        self.segments.charge_rows(journal_growth);
        self.trickle.note_bytes(journal_growth as u64);
        self.segments.owe_to_tables(meta.disk_needed());
        self.version.fetch_add(1, Ordering::Release);
        self.signals.commit_is_due.raise();
        if meta.backlog() > self.backlog_worth_applying() {
            self.signals.apply_is_due.hurry();
        }
    }

    /// Changes the buffers alone.
    pub fn with_buffers<T>(&self, work: impl FnOnce(&mut Buffers) -> T) -> T {
        work(&mut self.state.write().buffers)
    }

    /// The caller has emptied the buffers and has locked for a commit, so these rows name only chunks that are in segments.
    pub fn take_changes(&self, freeze: Freeze) -> Changes {
        let meta = &mut self.state.write().meta;
        let promised = meta.journal_len() as u64;
        let journal = meta.take_journal();
        if !journal.is_empty() {
            self.trickle.note_commit();
        }
        if freeze == Freeze::Yes {
            self.trickle.note_apply();
        }
        let frozen = match freeze {
            Freeze::Yes => Some(meta.freeze()),
            Freeze::No => None,
        };
        Changes { journal, promised, version: self.version(), frozen }
    }

    /// The database has taken the frozen rows.
    pub fn discard_frozen(&self) {
        let meta = &mut self.state.write().meta;
        meta.discard_frozen();
        self.refused_backlog.store(0, Ordering::Relaxed);
        self.segments.owe_to_tables(meta.disk_needed());
    }

    /// The database could not take the frozen rows.
    pub fn merge_frozen_back(&self) {
        let meta = &mut self.state.write().meta;
        meta.merge_frozen_back();
        self.trickle.note_other_change();
        self.refused_backlog.store(meta.backlog(), Ordering::Relaxed);
        self.segments.owe_to_tables(meta.disk_needed());
    }
}
