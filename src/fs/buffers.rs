//! Data on its way to a segment. A write maps its extents at once, to a chunk that so far exists only
//! here; a worker then encodes the chunk, appends it and records its place.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::Fs;
use crate::chunks::frame::{Frame, Kind};
use crate::chunks::{ChunkId, Slice, blocking};
use crate::codec::Policy;
use crate::codec::chooser::{Class, Encoded, Plan};
use crate::error::{Error, Result};
use crate::meta::{Chore, Stored};

/// The bytes that may wait for a worker, at the speed of a fast codec.
const BUDGET: u64 = 24 << 20;
/// Slower codecs get less, so that what waits is never much more than a second's work.
const BUDGET_KB_S: u32 = 24_000;
const MAX_PACKS: usize = 16;
/// A pack with this many overwrites in it is worth rewriting in file order.
const MANY_OVERWRITES: u32 = 16;

/// Only data that agrees in all of these shares a chunk.
#[derive(Clone, PartialEq)]
pub(super) struct PackKind {
    pub owner: u32,
    pub policy: Arc<Policy>,
    pub class: Class,
}

/// A chunk in memory. Once sealed, it takes no more data.
pub(super) struct Buffer {
    pub id: ChunkId,
    pub data: Vec<u8>,
    pub plan: Plan,
    pub encode_kb_s: u32,
    pub promised: u64,
    pub overwrites: u32,
}

impl Buffer {
    fn cost(&self) -> u64 {
        self.data.len() as u64 * u64::from((BUDGET_KB_S / self.encode_kb_s).max(1))
    }
}

#[derive(Default)]
pub(super) struct Buffers {
    /// Still filling; oldest first.
    packs: Vec<(PackKind, Buffer)>,
    sealed: HashMap<ChunkId, Arc<Buffer>>,
}

impl Buffers {
    pub fn bytes(&self, id: ChunkId) -> Option<&[u8]> {
        let open = self.packs.iter().map(|(_, pack)| pack).find(|pack| pack.id == id);
        open.or_else(|| self.sealed.get(&id).map(Arc::as_ref)).map(|chunk| &chunk.data[..])
    }

    /// Adds the chunk to `jobs`, which the caller hands to `Fs::encode_all`.
    pub fn seal(&mut self, chunk: Buffer, jobs: &mut Vec<Arc<Buffer>>) {
        let chunk = Arc::new(chunk);
        self.sealed.insert(chunk.id, Arc::clone(&chunk));
        jobs.push(chunk);
    }

    /// Appends `data` to a pack of at most `limit` bytes, and gives the pack and the slice.
    pub fn pack(
        &mut self,
        fs: &Fs,
        kind: PackKind,
        limit: usize,
        data: &[u8],
        jobs: &mut Vec<Arc<Buffer>>,
    ) -> (&mut Buffer, Slice) {
        let found = self.packs.iter().position(|(open, _)| *open == kind);
        let index = found
            .filter(|index| self.packs[*index].1.data.len() + data.len() <= limit)
            .unwrap_or_else(|| {
                if let Some(index) = found.or((self.packs.len() >= MAX_PACKS).then_some(0)) {
                    let (_, full) = self.packs.remove(index);
                    self.seal(full, jobs);
                }
                let (plan, encode_kb_s) = (Plan::pack(&kind.policy), kind.policy.encode_kb_s());
                let data = Vec::with_capacity(limit);
                self.packs.push((
                    kind,
                    Buffer {
                        id: fs.new_chunk_id(),
                        data,
                        plan,
                        encode_kb_s,
                        promised: 0,
                        overwrites: 0,
                    },
                ));
                self.packs.len() - 1
            });
        let pack = &mut self.packs[index].1;
        let slice = Slice::new(pack.id, pack.data.len(), data.len());
        pack.data.extend_from_slice(data);
        (pack, slice)
    }
}

/// The jobs that workers have yet to finish: their number and their cost.
#[derive(Default)]
pub(super) struct InFlight {
    load: Mutex<(usize, u64)>,
    finished: Condvar,
}

impl InFlight {
    fn wait_while(&self, busy: impl Fn(usize, u64) -> bool) {
        let mut load = self.load.lock();
        while busy(load.0, load.1) {
            blocking::announce();
            self.finished.wait(&mut load);
        }
    }
}

impl Stored {
    pub fn of(encoded: Encoded, place: crate::chunks::Place, len: usize) -> Self {
        Self { place, len: len as u32, codec: encoded.pipeline.to_string(), reason: encoded.reason }
    }
}

impl Fs {
    /// The bytes in write buffers.
    pub fn dirty_bytes(&self) -> u64 {
        let Buffers { packs, sealed } = &self.state.read().buffers;
        packs
            .iter()
            .map(|(_, pack)| pack)
            .chain(sealed.values().map(Arc::as_ref))
            .map(|chunk| chunk.data.len() as u64)
            .sum()
    }

    pub(super) fn wait_for_workers(&self) {
        self.in_flight.wait_while(|jobs, cost| cost > BUDGET && jobs >= self.encoders.threads());
    }

    /// The caller holds the gate, so that no commit misses these jobs.
    pub(super) fn encode_all(&self, jobs: Vec<Arc<Buffer>>) {
        for chunk in jobs {
            let Some(fs) = self.this.upgrade() else { return };
            let mut load = self.in_flight.load.lock();
            *load = (load.0 + 1, load.1 + chunk.cost());
            drop(load);
            self.encoders.submit(move || {
                // On failure the chunk stays readable in memory, and `drain` tries again or reports it.
                let _ = fs.store(&chunk);
                let mut load = fs.in_flight.load.lock();
                *load = (load.0 - 1, load.1 - chunk.cost());
                fs.in_flight.finished.notify_all();
            });
        }
    }

    /// Gets every buffer into a segment. The caller has shut the gate.
    pub(super) fn drain(&self) -> Result<()> {
        let mut jobs = Vec::new();
        let mut state = self.state.write();
        for (_, pack) in std::mem::take(&mut state.buffers.packs) {
            state.buffers.seal(pack, &mut jobs);
        }
        drop(state);
        // Doing one here spares a small fsync the trip to a worker and back.
        let own = jobs.pop();
        self.encode_all(jobs);
        let result = own.map_or(Ok(()), |chunk| self.store(&chunk));
        self.in_flight.wait_while(|jobs, _| jobs > 0);
        result?;
        let stuck: Vec<_> = self.state.read().buffers.sealed.values().cloned().collect();
        stuck.iter().try_for_each(|chunk| self.store(chunk))
    }

    fn store(&self, chunk: &Buffer) -> Result<()> {
        if let Some(why) = self.failure() {
            return Err(Error::Io(why.into()));
        }
        let panicked = |_| Err(Error::Io("a worker panicked".into()));
        self.guard(
            catch_unwind(AssertUnwindSafe(|| self.try_store(chunk))).unwrap_or_else(panicked),
        )
    }

    fn try_store(&self, chunk: &Buffer) -> Result<()> {
        let (id, len) = (chunk.id, chunk.data.len());
        // A sealed chunk that has lost all its extents can gain no other.
        let is_needed = self.meta().find_chunk(id)?.is_some();
        let stored = if is_needed {
            let encoded = chunk.plan.encode(&chunk.data);
            let frame = Frame::new(Kind::Chunk, id.0, &encoded.payload, len);
            let place = self.segments.append(&frame, &encoded.payload, chunk.promised)?;
            Some(Stored::of(encoded, place, len))
        } else {
            self.segments.charge(-(chunk.promised as i64));
            None
        };
        self.record_with(|txn, buffers| {
            let mut refs = 0;
            if txn.update_chunk(id, |row| (refs, row.stored) = (row.refs, stored))? {
                if chunk.overwrites >= MANY_OVERWRITES {
                    txn.add_chore(Chore::Scattered, id.0);
                } else if refs < len as u64 {
                    txn.add_chore(Chore::Sparse, id.0);
                }
            }
            buffers.sealed.remove(&id);
            Ok(())
        })
    }
}
