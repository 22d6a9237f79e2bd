//! An open store: transactions on its rows, its chunks, commits, and the space that all of these take.
//! It knows nothing of paths, permissions or requests.
//!
//! `Store` only passes calls on to its parts. Each part has its own locks, and uses only those listed after it:
//! `admission`, `compactor`, `commits`, `encoders`, `copies`, `chunks`, `metadata`, `features`, `health`. Locks are taken in that order.

mod admission;
mod buffers;
mod chunks;
mod commits;
mod compactor;
mod copies;
mod encoders;
mod features;
mod health;
mod metadata;
pub mod model_memory;
mod open;
mod timers;
mod trickle;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use admission::Need;
pub use buffers::{BufferKey, BufferWriter, Content, ContinuedPack, Planning};
pub use chunks::{Chunks, NoCommitGuard};
pub use compactor::{Effort, KeepGoing};
pub use copies::probe;
pub use metadata::View;
pub use open::{Options, REPAIR_MARK};
pub use timers::Timers;

use crate::disk::headers::{Feature, Header};
use crate::disk::{Access, Disk};
use crate::error::{Damage, Error, Result};
use crate::meta::{Meta, Tables, Txn};
use crate::segments::{ChunkId, Segments, Urgency};
use crate::threads::Signal;
use crate::threads::locks::MappedRwLockReadGuard;

pub struct Store {
    disk: Arc<dyn Disk>,
    salt: u64,
    lost_commits: Option<Damage>,
    segments: Arc<Segments>,
    tables: Arc<Tables>,
    signals: Arc<Signals>,
    admission: admission::Admission,
    compactor: Arc<compactor::Compactor>,
    commits: Arc<commits::Commits>,
    encoders: Arc<encoders::Encoders>,
    chunks: Arc<Chunks>,
    metadata: Arc<metadata::Metadata>,
    features: Arc<features::Features>,
    health: Arc<health::Health>,
}

/// What wakes the background threads. One thread waits on each.
#[derive(Default)]
struct Signals {
    commit_is_due: Signal,
    apply_is_due: Signal,
    maintenance_is_due: Signal,
    timer_has_committed: Signal,
}

/// What the store is made of.
impl Store {
    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn header(&self) -> parking_lot::MutexGuard<'_, Header> {
        self.features.header()
    }

    /// Must succeed before the first change that uses the feature.
    pub fn add_feature(&self, feature: Feature) -> Result<()> {
        self.features.add(feature)
    }

    pub fn salt(&self) -> u64 {
        self.salt
    }

    pub fn segments(&self) -> &Segments {
        &self.segments
    }

    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    pub fn chunks(&self) -> &Arc<Chunks> {
        &self.chunks
    }
}

/// Whether it can be trusted and written to.
impl Store {
    pub fn access(&self) -> Access {
        self.health.access()
    }

    /// Why the last commits are missing, in a store that is open read-only despite that.
    pub fn lost_commits(&self) -> Option<&Damage> {
        self.lost_commits.as_ref()
    }

    /// Why the store has turned read-only, if it has.
    pub fn failure(&self) -> Option<&Error> {
        self.health.failure()
    }

    pub fn check_writable(&self) -> Result<()> {
        self.health.check_writable()
    }

    /// Fails, and turns the store read-only, if it has been removed or written to by someone else.
    pub fn check_intact(&self) -> Result<()> {
        self.health.check_intact()
    }
}

/// Reading and changing rows.
impl Store {
    /// The rows at one instant. It holds up every change, so keep it briefly, and never take two.
    pub fn meta(&self) -> MappedRwLockReadGuard<'_, Meta> {
        self.metadata.read()
    }

    /// As `meta`, with the chunks that exist only in memory.
    pub fn view(&self) -> View<'_> {
        self.metadata.view()
    }

    /// Changes with every transaction.
    pub fn version(&self) -> u64 {
        self.metadata.version()
    }

    /// Runs one transaction for a user, once memory and disk allow it. The caller holds no lock.
    pub fn change<T>(&self, need: Need, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.admission.admit(need, 0)?;
        self.metadata.transact(work)
    }

    /// Holds a writer back while too much data waits to be encoded.
    pub fn wait_for_encoders(&self) {
        self.encoders.wait_for_capacity();
    }

    /// As `change`, for a transaction that adds data to the write buffers. `most_bytes` is the sum of
    /// `Segments::worst_case` over its pieces.
    pub fn change_with_data<T>(
        &self,
        need: Need,
        most_bytes: u64,
        work: impl FnOnce(&mut Txn, &mut BufferWriter) -> Result<T>,
    ) -> Result<T> {
        self.admission.admit(need, most_bytes)?;
        self.encoders.transact_write(most_bytes, work)
    }

    /// Runs one transaction without admission, so it never commits or waits for space. Whoever runs many calls
    /// `limit_backlog` between them.
    pub fn transact<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.metadata.transact(work)
    }

    /// Commits or applies if too many changes wait in memory. The caller holds no lock.
    pub fn limit_backlog(&self) -> Result<()> {
        self.commits.limit_backlog()
    }

    /// From here on only deletions are admitted, so that no write is acknowledged after the last commit.
    pub fn refuse_changes(&self) {
        self.admission.refuse_changes();
    }

    pub fn new_chunk_id(&self) -> ChunkId {
        self.metadata.chunk_ids().take()
    }

    /// Makes sure that no id up to `last` is given out.
    pub fn skip_chunk_ids(&self, last: ChunkId) {
        self.metadata.chunk_ids().skip_to(last);
    }
}

/// Making changes durable.
impl Store {
    /// Waits until all that was written so far has its own codec. A commit must follow to make that durable.
    pub fn finish_encoding(&self) {
        self.encoders.finish_all();
    }

    #[cfg(test)]
    pub fn occupy_an_encoder(&self, work: impl FnOnce() + Send + 'static) {
        self.encoders.occupy_a_thread(work);
    }

    /// Returns once every change so far is durable.
    pub fn commit(&self) -> Result<()> {
        self.commits.commit()
    }

    /// Whether only a trickle of small writes waits for a commit, which is best left to the timer.
    pub fn commit_may_wait(&self) -> bool {
        self.metadata.trickle().commit_may_wait()
    }

    /// Whether the database lacks only such a trickle, and nothing else speaks for an apply.
    pub fn apply_may_wait(&self) -> Result<bool> {
        Ok(self.metadata.trickle().apply_may_wait()
            && !self.tables.copy_is_damaged()
            && !self.segments.is_short_of_space()?)
    }

    /// Commits with a record even if nothing has changed.
    pub fn force_commit(&self) -> Result<()> {
        self.commits.force_commit()
    }

    /// Commits, and brings the database and its copy up to that commit.
    pub fn apply(&self) -> Result<()> {
        self.commits.apply()
    }
}

/// Space on the host.
impl Store {
    /// Promises `bytes` to maintenance with the `usual` urgency, or else, after freeing what it can, with `at_most`.
    pub fn promise(&self, bytes: u64, usual: Urgency, at_most: Urgency) -> Result<()> {
        self.compactor.promise(bytes, usual, at_most)
    }

    /// Makes sure that the host has room for the rows of a few transactions, and frees space if it has not.
    pub fn require_room_for_rows(&self, at_most: Urgency) -> Result<()> {
        self.promise(0, Urgency::LeaveReserve, at_most)
    }

    /// Empties and removes the segments that are dead enough for this effort.
    pub fn compact_segments(&self, effort: Effort, keep_going: KeepGoing) -> Result<()> {
        self.compactor.compact(effort, keep_going)
    }

    pub fn remove_empty_segments(&self) -> Result<()> {
        self.compactor.remove_empty_segments()
    }

    /// Frees what can be freed on a full disk. It is quick if nothing has changed since the last call.
    pub fn free_at_once(&self) {
        self.compactor.free_at_once();
    }

    /// Applies everything, then squeezes the metadata files.
    pub fn compact_metadata(&self) -> Result<()> {
        self.commits.compact_metadata()
    }

    /// Gives the host back the space that was taken ahead for writes. A trickle keeps a little, which it would
    /// otherwise take and give back for every write.
    pub fn return_unused_room(&self) -> Result<()> {
        if self.segments.has_little_slack() && self.metadata.trickle().apply_may_wait() {
            return self.health.stop_on_failure(self.segments.restore_reserve());
        }
        self.health.stop_on_failure(self.segments.release_slack())
    }
}

/// Waking the threads above the store.
impl Store {
    /// Changes with every change that a user asks for and with `request_maintenance`, but not with maintenance.
    pub fn user_changes(&self) -> u64 {
        self.metadata.user_changes()
    }

    /// Has maintenance look again, as after a user's change.
    pub fn request_maintenance(&self) {
        self.metadata.request_maintenance();
    }

    /// Waits until maintenance may have new work, or until the deadline. False after `stop_maintenance`.
    pub fn wait_for_maintenance(&self, deadline: Option<Instant>) -> bool {
        self.signals.maintenance_is_due.wait(Duration::ZERO, deadline)
    }

    pub fn stop_maintenance(&self) {
        self.signals.maintenance_is_due.close();
    }

    /// Has the timer commit soon, even if no change comes.
    pub fn request_timed_commit(&self) {
        self.signals.commit_is_due.raise();
    }

    /// Waits for the timer's next commit. False once the timers have stopped.
    pub fn wait_for_timed_commit(&self) -> bool {
        self.signals.timer_has_committed.wait(Duration::ZERO, None)
    }
}
