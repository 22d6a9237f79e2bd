//! The threads that search sealed buffers for known content, encode the rest, append it and record its place.
//!
//! A commit waits only so long for them. What they have not finished by then it stores under a fallback policy, and
//! each encoder's result later takes the place of that. So no codec is too slow for the promise of durability.

mod jobs;
mod remainder;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::jobs::Jobs;
use self::remainder::Remainder;
use super::buffers::{Buffer, BufferWriter, Buffers, Stage, WriteOutcome};
use super::chunks::Chunks;
use super::copies::probe::Landmark;
use super::copies::{Copies, Patience};
use super::health::Health;
use super::metadata::Metadata;
use crate::codec::chooser::{Encoded, Plan};
use crate::codec::{Policy, Profile};
use crate::error::{Error, Result};
use crate::meta::{Chore, Stored, Txn};
use crate::segments::{Segments, Urgency};
use crate::threads::{Pool, polling_core, priority};

/// The bytes that may wait for an encoder, at the reference speed.
const BUDGET: u64 = 24 << 20;
/// The same while copies are found. Comparing may be slower than encoding, and a commit stores what it overtakes.
const BUDGET_FOR_COPIES: u64 = 4 << 20;
/// A slower codec's bytes count for more, so that what waits is never much over a second's work.
const REFERENCE_KB_S: u32 = 24_000;
const COMMIT_WAITS_AT_MOST: Duration = Duration::from_secs(1);
const LATE_COMMIT_WAITS_AT_MOST: Duration = Duration::from_millis(100);
/// A commit does not leave a buffer that costs no more than this to another thread.
const CHEAP: u64 = 2 << 20;
const FALLBACK_POLICY: Policy = Policy::Profile(Profile::Balanced);
/// A pack with this many overwrites in it is worth rewriting in file order.
const MANY_OVERWRITES: u32 = 16;

pub(super) struct Encoders {
    pool: Pool,
    jobs: Jobs,
    copies: Copies,
    segments: Arc<Segments>,
    chunks: Arc<Chunks>,
    metadata: Arc<Metadata>,
    health: Arc<Health>,
}

/// As many bytes as would be encoded at the reference speed in the time that this buffer takes.
fn cost(buffer: &Buffer) -> u64 {
    let slowness = (REFERENCE_KB_S / buffer.policy.encode_kb_s()).max(1);
    buffer.data.len() as u64 * u64::from(slowness)
}

impl Encoders {
    pub fn start(
        threads: usize,
        salt: u64,
        segments: Arc<Segments>,
        chunks: Arc<Chunks>,
        metadata: Arc<Metadata>,
        health: Arc<Health>,
    ) -> Result<Self> {
        let pool = Pool::new("encode", threads, priority::run_in_bulk)?;
        let copies = Copies::new(salt, Arc::clone(&chunks), Arc::clone(&metadata));
        Ok(Self { pool, jobs: Jobs::default(), copies, segments, chunks, metadata, health })
    }

    pub fn wait_for_capacity(&self) {
        let budget = if self.copies.are_being_written() { BUDGET_FOR_COPIES } else { BUDGET };
        self.jobs.wait_for_capacity(budget, self.pool.threads());
    }

    #[cfg(test)]
    pub fn occupy_a_thread(&self, work: impl FnOnce() + Send + 'static) {
        self.pool.submit(work);
    }

    /// Runs a write's transaction, gives back what it left of `promised`, and encodes the buffers that it filled.
    pub fn transact_write<T>(
        self: &Arc<Self>,
        promised: u64,
        work: impl FnOnce(&mut Txn, &mut BufferWriter) -> Result<T>,
    ) -> Result<T> {
        let mut outcome = WriteOutcome { unspent: promised, sealed: Vec::new() };
        let _guard = self.chunks.keep_commits_out();
        let result = self.metadata.transact_with_buffers(|txn, buffers| {
            self.metadata.trickle().note_write();
            work(txn, &mut BufferWriter { buffers, outcome: &mut outcome })
        });
        self.segments.release_promise(outcome.unspent);
        self.submit(outcome.sealed);
        result
    }

    /// Waits until all that was written so far has its own codec.
    pub fn finish_all(self: &Arc<Self>) {
        let guard = self.chunks.keep_commits_out();
        self.submit(self.metadata.with_buffers(Buffers::seal_all));
        drop(guard);
        self.jobs.wait_for_all();
    }

    /// Gets every buffer into a segment, for a commit. The caller has locked for a commit.
    pub fn store_all_buffers(self: &Arc<Self>) -> Result<()> {
        let is_late = self.metadata.trickle().is_commit_late();
        let wait = if is_late { LATE_COMMIT_WAITS_AT_MOST } else { COMMIT_WAITS_AT_MOST };
        let deadline = Instant::now() + wait;
        let mut sealed = self.metadata.with_buffers(Buffers::seal_all);
        // Doing one here spares a small fsync the trip to another thread and back.
        let own = sealed.pop_if(|buffer| cost(buffer) <= CHEAP);
        self.submit(sealed);
        let own_result = match own {
            Some(buffer) => self.unless_failed(|| self.share_and_store(&buffer, Patience::Brief)),
            None => Ok(()),
        };
        self.jobs.wait_until(deadline, || !self.metadata.view().buffers().has_sealed());
        own_result?;
        let left = self.metadata.view().buffers().all_sealed();
        for buffer in left {
            self.unless_failed(|| self.store_quickly(&buffer))?;
        }
        Ok(())
    }

    /// The caller has kept commits out since it sealed these, so that no commit misses their jobs.
    fn submit(self: &Arc<Self>, sealed: Vec<Arc<Buffer>>) {
        for buffer in sealed {
            let number = self.jobs.add(cost(&buffer));
            let encoders = Arc::clone(self);
            self.pool.submit(move || {
                polling_core::avoid();
                // On failure the chunk stays readable in memory, and the next commit tries again or reports it.
                let _ =
                    encoders.unless_failed(|| encoders.share_and_store(&buffer, Patience::Ample));
                encoders.jobs.finish(number);
            });
        }
    }

    fn unless_failed(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.health.check_not_failed()?;
        self.health.stop_on_panic("a worker", work)
    }

    /// `None` if the chunk has lost all its extents. Being sealed, it can then gain no other.
    fn encode_if_live(
        &self,
        buffer: &Buffer,
        plan: impl FnOnce() -> Plan,
    ) -> Result<Option<Encoded>> {
        if self.metadata.read().find_chunk(buffer.id)?.is_none() {
            return Ok(None);
        }
        Ok(Some(self.encode(&plan(), &buffer.data)))
    }

    /// Accepted data must be stored even if the disk is too full for the header to gain the feature of its codec.
    fn encode(&self, plan: &Plan, data: &[u8]) -> Encoded {
        let encoded = plan.encode(data);
        match self.chunks.add_features_for(&encoded) {
            Ok(()) => encoded,
            Err(_) => Plan::pack(&FALLBACK_POLICY).encode(data),
        }
    }

    /// The search is worth it even if a commit has stored the buffer already, since the chunk then dies.
    fn share_and_store(&self, buffer: &Buffer, patience: Patience) -> Result<()> {
        let found = self.copies.share_known_content(buffer, patience);
        if found.shared_bytes > 0 {
            if *buffer.stage.lock() != Stage::InMemory {
                self.metadata.request_maintenance();
            } else if self.store_remainder(buffer, &found.landmarks)? {
                return Ok(());
            }
        }
        self.store_with_own_codec(buffer)
    }

    /// False if the buffer has no remainder that is worth storing in its place, or a commit has been quicker.
    fn store_remainder(&self, buffer: &Buffer, landmarks: &[Landmark]) -> Result<bool> {
        let Some(remainder) = Remainder::of(&self.metadata.read(), buffer)? else {
            return Ok(false);
        };
        let encoded = self.encode(&Plan::pack(&buffer.policy), &remainder.data);
        let mut stage = buffer.stage.lock();
        if *stage != Stage::InMemory {
            return Ok(false);
        }
        let id = self.metadata.chunk_ids().take();
        let stored =
            self.chunks.append_buffered(id, encoded, remainder.data.len(), buffer.promised)?;
        self.retire(buffer, |txn| {
            if remainder.replace_buffer(txn, buffer, id, stored, landmarks)? {
                // Parts of it may have died while it was encoded.
                let is_scattered = buffer.overwrites >= MANY_OVERWRITES;
                txn.add_chore(
                    if is_scattered { Chore::Scattered } else { Chore::PartlyDead },
                    id.0,
                );
            }
            Ok(())
        })?;
        *stage = Stage::Stored;
        Ok(true)
    }

    fn store_with_own_codec(&self, buffer: &Buffer) -> Result<()> {
        if *buffer.stage.lock() == Stage::Stored {
            return Ok(());
        }
        // The stage is not locked meanwhile, so that a commit can overtake a slow codec.
        let encoded = self.encode_if_live(buffer, || buffer.plan())?;
        let mut stage = buffer.stage.lock();
        match (*stage, encoded) {
            (Stage::InMemory, encoded) => {
                self.store(buffer, encoded, &buffer.policy)?;
                *stage = Stage::Stored;
                Ok(())
            }
            (Stage::StoredWithFallback, Some(encoded)) => {
                drop(stage);
                self.replace_fallback_frame(buffer, encoded).or_else(Error::ignore_no_space)
            }
            (Stage::StoredWithFallback | Stage::Stored, _) => Ok(()),
        }
    }

    /// For a commit that can wait no longer. The fallback is spared only where it would gain next to no time.
    fn store_quickly(&self, buffer: &Buffer) -> Result<()> {
        let mut stage = buffer.stage.lock();
        if *stage != Stage::InMemory {
            return Ok(());
        }
        if cost(buffer) <= CHEAP && buffer.policy.encode_kb_s() >= REFERENCE_KB_S {
            let encoded = self.encode_if_live(buffer, || buffer.plan())?;
            self.store(buffer, encoded, &buffer.policy)?;
            *stage = Stage::Stored;
        } else {
            let encoded = self.encode_if_live(buffer, || Plan::pack(&FALLBACK_POLICY))?;
            self.store(buffer, encoded, &FALLBACK_POLICY)?;
            *stage = Stage::StoredWithFallback;
        }
        Ok(())
    }

    /// Appends the chunk unless it has died, and takes it out of the buffers.
    fn store(&self, buffer: &Buffer, encoded: Option<Encoded>, policy: &Policy) -> Result<()> {
        let stored = match encoded {
            Some(encoded) => {
                let len = buffer.data.len();
                Some(self.chunks.append_buffered(buffer.id, encoded, len, buffer.promised)?)
            }
            None => {
                self.segments.release_promise(buffer.promised);
                None
            }
        };
        self.retire(buffer, |txn| record_place(txn, buffer, stored, policy))
    }

    /// Takes a buffer whose promise is spent out of memory, in one transaction with the rows that say where it went.
    fn retire(&self, buffer: &Buffer, record: impl FnOnce(&mut Txn) -> Result<()>) -> Result<()> {
        let result = self.metadata.transact_with_buffers(|txn, buffers| {
            record(txn)?;
            buffers.remove(buffer.id);
            Ok(())
        });
        if result.is_err() {
            // The buffer stays sealed, and storing it again spends its promise again.
            self.segments.renew_promise(buffer.promised);
        }
        result
    }

    /// Both frames decode to the same bytes, so readers need not know.
    fn replace_fallback_frame(&self, buffer: &Buffer, encoded: Encoded) -> Result<()> {
        self.segments.promise(Chunks::size_in_segment(&encoded), Urgency::LeaveHalfOfHeadroom)?;
        let (stored, _guard) = self.chunks.append(buffer.id, encoded, buffer.data.len())?;
        self.metadata.transact(|txn| {
            txn.update_chunk(buffer.id, |row| {
                row.stored = Some(stored);
                row.policy = buffer.policy.to_string();
            })
        })?;
        self.metadata.request_maintenance();
        Ok(())
    }
}

/// Also asks for the chunk to be repacked, if overwrites have spoilt it already.
fn record_place(
    txn: &mut Txn,
    buffer: &Buffer,
    stored: Option<Stored>,
    policy: &Policy,
) -> Result<()> {
    let mut referenced_bytes = 0;
    let is_live = txn.update_chunk(buffer.id, |row| {
        referenced_bytes = row.referenced_bytes;
        row.stored = stored;
        row.policy = policy.to_string();
    })?;
    if is_live && buffer.overwrites >= MANY_OVERWRITES {
        txn.add_chore(Chore::Scattered, buffer.id.0);
    } else if is_live && referenced_bytes < buffer.data.len() as u64 {
        txn.add_chore(Chore::PartlyDead, buffer.id.0);
    }
    Ok(())
}
