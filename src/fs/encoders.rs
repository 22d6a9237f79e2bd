//! The workers that encode sealed buffers, append them and record their places.
//!
//! A commit waits only so long for them. What they have not finished by then it stores with a fast codec, and
//! each worker's result later takes the place of that. So no codec is too slow for the promise of durability.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Fs;
use super::buffers::Buffer;
use crate::codec::Policy;
use crate::codec::chooser::{Encoded, Plan};
use crate::error::{Error, Result};
use crate::meta::{Chore, Stored};
use crate::segments::frame::{Frame, Kind};
use crate::segments::{ChunkId, Place, Urgency};
use crate::threads::blocking;

/// The bytes that may wait for a worker, at the speed of a fast codec.
const BUDGET: u64 = 24 << 20;
/// Slower codecs get less, so that what waits is never much more than a second's work.
const BUDGET_KB_S: u32 = 24_000;
/// How long a commit waits for the workers.
const PATIENCE: Duration = Duration::from_secs(1);
/// A commit encodes a buffer that costs no more than this by itself, with its own codec.
const QUICK: u64 = 2 << 20;
/// A pack with this many overwrites in it is worth rewriting in file order.
const MANY_OVERWRITES: u32 = 16;

/// How far a sealed buffer has come. Its lock is held while that changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    InMemory,
    /// In a segment, with a fast codec in place of its own.
    StoredInHaste,
    Stored,
}

impl Buffer {
    fn cost(&self) -> u64 {
        self.data.len() as u64 * u64::from((BUDGET_KB_S / self.policy.encode_kb_s()).max(1))
    }

    fn is_quick(&self) -> bool {
        self.cost() <= QUICK
    }
}

/// The jobs that workers have yet to finish.
#[derive(Default)]
pub(super) struct InFlight {
    jobs: Mutex<Jobs>,
    finished: Condvar,
}

#[derive(Default)]
struct Jobs {
    /// By the order of their arrival.
    costs: BTreeMap<u64, u64>,
    total_cost: u64,
    arrived: u64,
}

impl InFlight {
    fn add(&self, cost: u64) -> u64 {
        let mut jobs = self.jobs.lock();
        let number = jobs.arrived;
        jobs.arrived += 1;
        jobs.total_cost += cost;
        jobs.costs.insert(number, cost);
        number
    }

    fn remove(&self, number: u64) {
        let mut jobs = self.jobs.lock();
        jobs.total_cost -= jobs.costs.remove(&number).unwrap_or(0);
        self.finished.notify_all();
    }

    fn wait_while(&self, deadline: Option<Instant>, is_busy: impl Fn(&Jobs) -> bool) {
        let mut jobs = self.jobs.lock();
        while !jobs.costs.is_empty() && is_busy(&jobs) {
            blocking::announce();
            match deadline {
                Some(deadline) if self.finished.wait_until(&mut jobs, deadline).timed_out() => {
                    return;
                }
                Some(_) => {}
                None => self.finished.wait(&mut jobs),
            }
        }
    }
}

impl Stored {
    pub fn of(encoded: Encoded, place: Place, len: usize) -> Self {
        Self { place, len: len as u32, codec: encoded.pipeline.to_string(), reason: encoded.reason }
    }
}

impl Fs {
    pub(super) fn wait_for_workers(&self) {
        let threads = self.encoders.threads();
        self.in_flight
            .wait_while(None, |jobs| jobs.total_cost > BUDGET && jobs.costs.len() >= threads);
    }

    #[cfg(test)]
    pub fn occupy_a_worker(&self, work: impl FnOnce() + Send + 'static) {
        self.encoders.submit(work);
    }

    /// Waits until all that was written so far has its own codec. A commit must follow to make that durable.
    pub fn finish_encoding(&self) {
        let gate = self.enter_gate();
        let jobs = self.state.write().buffers.seal_all();
        self.encode_all(jobs);
        drop(gate);
        let arrived = self.in_flight.jobs.lock().arrived;
        self.in_flight.wait_while(None, |jobs| jobs.costs.range(..arrived).next().is_some());
    }

    /// The caller holds the gate, so that no commit misses these jobs.
    pub(super) fn encode_all(&self, jobs: Vec<Arc<Buffer>>) {
        for buffer in jobs {
            let Some(fs) = self.this.upgrade() else { return };
            let number = self.in_flight.add(buffer.cost());
            self.encoders.submit(move || {
                // On failure the chunk stays readable in memory, and `drain` tries again or reports it.
                let _ = fs.contained(|| fs.encode_in_full(&buffer));
                fs.in_flight.remove(number);
            });
        }
    }

    /// Gets every buffer into a segment. The caller has shut the gate.
    pub(super) fn drain(&self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut jobs = self.state.write().buffers.seal_all();
        // Doing one here spares a small fsync the trip to a worker and back.
        let own = jobs.pop_if(|buffer| buffer.is_quick());
        self.encode_all(jobs);
        let result = own.map_or(Ok(()), |buffer| self.contained(|| self.encode_in_full(&buffer)));
        self.in_flight.wait_while(Some(deadline), |_| !self.state.read().buffers.sealed.is_empty());
        result?;
        let left: Vec<_> = self.state.read().buffers.sealed.values().cloned().collect();
        left.iter().try_for_each(|buffer| self.contained(|| self.encode_in_haste(buffer)))
    }

    fn contained(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if let Some(why) = self.failure() {
            return Err(Error::Failed(why));
        }
        let panicked = |_| Err(Error::Panicked("a worker"));
        self.guard(catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked))
    }

    /// `None` if the chunk has lost all its extents. Being sealed, it can gain no other.
    fn encode_if_needed(
        &self,
        buffer: &Buffer,
        plan: impl FnOnce() -> Plan,
    ) -> Result<Option<Encoded>> {
        let is_needed = self.meta().find_chunk(buffer.id)?.is_some();
        Ok(is_needed.then(|| plan().encode(&buffer.data)))
    }

    fn encode_in_full(&self, buffer: &Buffer) -> Result<()> {
        if *buffer.stage.lock() == Stage::Stored {
            return Ok(());
        }
        let encoded = self.encode_if_needed(buffer, || buffer.plan())?;
        let mut stage = buffer.stage.lock();
        match (*stage, encoded) {
            (Stage::InMemory, encoded) => {
                self.store(buffer, encoded, &buffer.policy)?;
                *stage = Stage::Stored;
                Ok(())
            }
            (Stage::StoredInHaste, Some(encoded)) => {
                drop(stage);
                self.store_again(buffer, encoded).or_else(Error::ignore_no_space)
            }
            (Stage::StoredInHaste | Stage::Stored, _) => Ok(()),
        }
    }

    fn encode_in_haste(&self, buffer: &Buffer) -> Result<()> {
        let mut stage = buffer.stage.lock();
        if *stage != Stage::InMemory {
            return Ok(());
        }
        if buffer.is_quick() && buffer.policy.encode_kb_s() >= BUDGET_KB_S {
            self.store(buffer, self.encode_if_needed(buffer, || buffer.plan())?, &buffer.policy)?;
            *stage = Stage::Stored;
        } else {
            let fast = Policy::default();
            self.store(buffer, self.encode_if_needed(buffer, || Plan::pack(&fast))?, &fast)?;
            *stage = Stage::StoredInHaste;
        }
        Ok(())
    }

    fn append_chunk(
        &self,
        id: ChunkId,
        encoded: Encoded,
        len: usize,
        promised: u64,
    ) -> Result<Stored> {
        let frame = Frame::new(Kind::Chunk, id.0, &encoded.payload, len);
        let place = self.segments.append(&frame, &encoded.payload, promised)?;
        Ok(Stored::of(encoded, place, len))
    }

    /// No commit ends while the buffer is among the sealed ones, so this needs no gate.
    fn store(&self, buffer: &Buffer, encoded: Option<Encoded>, policy: &Policy) -> Result<()> {
        let (id, len) = (buffer.id, buffer.data.len());
        let stored = match encoded {
            Some(encoded) => Some(self.append_chunk(id, encoded, len, buffer.promised)?),
            None => {
                self.segments.charge(-(buffer.promised as i64));
                None
            }
        };
        let recorded = self.record_with(|txn, buffers| {
            let mut refs = 0;
            let is_alive = txn.update_chunk(id, |row| {
                refs = row.refs;
                row.stored = stored;
                row.policy = policy.to_string();
            })?;
            if is_alive && buffer.overwrites >= MANY_OVERWRITES {
                txn.add_chore(Chore::Scattered, id.0);
            } else if is_alive && refs < len as u64 {
                txn.add_chore(Chore::Sparse, id.0);
            }
            buffers.sealed.remove(&id);
            Ok(())
        });
        // The buffer stays sealed, and storing it again spends its promise again.
        recorded.inspect_err(|_| self.segments.charge(buffer.promised as i64))
    }

    /// Replaces the frame that was stored in haste. Both decode to the same bytes.
    fn store_again(&self, buffer: &Buffer, encoded: Encoded) -> Result<()> {
        let promised = Frame::size_of(&encoded.payload);
        self.segments.promise(promised, Urgency::Rewrite)?;
        let _gate = self.enter_gate();
        let stored = self.append_chunk(buffer.id, encoded, buffer.data.len(), promised);
        let stored = stored.inspect_err(|_| self.segments.charge(-(promised as i64)))?;
        self.record(|txn| {
            txn.update_chunk(buffer.id, |row| {
                row.stored = Some(stored);
                row.policy = buffer.policy.to_string();
            })
        })?;
        self.request_tidying();
        Ok(())
    }
}
