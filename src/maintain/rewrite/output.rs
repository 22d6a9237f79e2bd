//! Makes a rewrite's changes to the store, and counts what they save. In a dry run it only counts.

use std::collections::{BTreeSet, HashMap};

use super::block::Block;
use super::gathered::OldSlice;
use super::job::EncodedStretch;
use super::landmarks::Landmarks;
use super::moves::{Move, NewChunk, carry_out, normalize};
use super::pending_chunk::{Holds, PendingChunk, PlacedBlock};
use super::sketch_index::{Keys, RecentSketches};
use super::{Mode, Outcome, Source};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::maintain::rows::PAGE;
use crate::meta::Chunk;
use crate::segments::{Cache, ChunkId, Slice, Urgency};
use crate::store::{Chunks, Effort};

/// Space that rewriting has freed goes back to the host each time this much has been replaced.
const COMPACT_EVERY: u64 = 16 << 20;
/// Covers the rounding of `Move::stored_per_byte`, so that equal sizes count as equal.
const ROUNDING: f64 = 1e-6;
const MAX_REMEMBERED: usize = 1 << 16;

pub(super) struct Output<'a> {
    fs: &'a Fs,
    mode: Mode,
    outcome: Outcome,
    /// Old chunks with data that came out no smaller.
    no_gain: HashMap<ChunkId, NoGain>,
    landmarks: Landmarks,
    /// A chunk is in here under its provisional id from when it is closed, and then under its real one.
    pub recent_sketches: RecentSketches,
    replaced_since_compacting: u64,
}

struct NoGain {
    bytes: u64,
    policy: String,
}

impl<'a> Output<'a> {
    pub fn new(fs: &'a Fs, mode: Mode) -> Self {
        Self {
            fs,
            mode,
            outcome: Outcome::default(),
            no_gain: HashMap::new(),
            landmarks: Landmarks::default(),
            recent_sketches: RecentSketches::default(),
            replaced_since_compacting: 0,
        }
    }

    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    pub fn count_done(&mut self, len: usize) {
        self.outcome.done += len as u64;
    }

    pub fn count_duplicate(&mut self, len: usize) {
        self.count_done(len);
        self.outcome.deduplicated += len as u64;
    }

    /// For a block that is expected to take next to no space.
    pub fn count_as_saved(&mut self, block: &Block) {
        self.count_done(block.moved_len());
        for origin in &block.origins {
            self.outcome.saved +=
                f64::from(origin.old.slice.len) * f64::from(origin.old.stored_per_byte);
        }
    }

    /// For slices that have just been loaded through this cache, before any of them is moved.
    pub fn find_landmarks(
        &mut self,
        cache: &Cache,
        source: &Source,
        slices: &[OldSlice],
    ) -> Result<()> {
        if self.mode == Mode::DryRun {
            return Ok(());
        }
        self.landmarks.find_in(self.fs.store(), cache, source, slices)
    }

    pub fn move_to_stored_copies(&mut self, owner: u32, mut moves: Vec<Move>) -> Result<()> {
        let freed = normalize(&mut moves);
        self.outcome.saved += freed;
        if self.mode == Mode::DryRun {
            return Ok(());
        }
        self.fs.store().require_room_for_rows(Urgency::LeaveReserve)?;
        carry_out(self.fs, owner, &moves, None)?;
        self.landmarks.enter_moved(self.fs.store(), &moves)?;
        self.compact_if_due(freed as u64)
    }

    /// Gives the stored bytes that it saves.
    pub fn store_if_smaller(
        &mut self,
        mut chunk: PendingChunk,
        encoded_stretches: Vec<EncodedStretch>,
    ) -> Result<f64> {
        let old_size = normalize(&mut chunk.moves);
        let new_size: u64 =
            encoded_stretches.iter().map(|part| Chunks::size_in_segment(&part.encoded)).sum();
        self.count_done(encoded_stretches.iter().map(|part| part.len).sum());
        // Edges that stayed behind would keep their old chunks alive.
        let may_grow = chunk.target.may_grow || chunk.holds == Holds::Edges;
        if !may_grow && new_size as f64 > old_size * (1.0 + ROUNDING) {
            if self.mode != Mode::DryRun {
                // The data stays, and so do its rows in the index.
                self.landmarks.take_moved(&chunk.moves);
                self.note_no_gain(&chunk)?;
            }
            return Ok(0.0);
        }
        let saved = old_size - new_size as f64;
        self.outcome.saved += saved;
        if self.mode != Mode::DryRun {
            let mut offset = 0;
            for part in encoded_stretches {
                let stretch = Slice::new(chunk.id, offset, part.len);
                offset += part.len;
                self.store_stretch(&chunk, stretch, part)?;
            }
        }
        Ok(saved)
    }

    /// Appends one stretch of a pending chunk as a chunk, and moves the extents and hashes that lead into it.
    fn store_stretch(
        &mut self,
        pending: &PendingChunk,
        stretch: Slice,
        part: EncodedStretch,
    ) -> Result<()> {
        let store = self.fs.store();
        let id = store.new_chunk_id();
        let moves: Vec<_> =
            pending.moves.iter().filter_map(|step| step.redirect(stretch, id)).collect();
        let size = Chunks::size_in_segment(&part.encoded);
        self.compact_if_due(size)?;
        if self.mode == Mode::BulkIfRoom {
            if store.segments().is_short_of_space()? {
                return Err(Error::NoSpace);
            }
            store.promise(size, Urgency::LeaveHeadroom, Urgency::LeaveHeadroom)?;
        } else if pending.target.may_grow {
            store.promise(size, Urgency::LeaveReserve, Urgency::UseReserve)?;
        } else {
            store.promise(size, Urgency::LeaveHalfOfHeadroom, Urgency::LeaveHalfOfHeadroom)?;
        }
        let (stored, guard) = store.chunks().append(id, part.encoded, part.len)?;
        let base = stored.base;
        let row = Chunk {
            owner: pending.owner,
            written: pending.written,
            policy: pending.target.policy.to_string(),
            optimized: pending.target.deduplicate,
            stored: Some(stored),
            ..Chunk::default()
        };
        carry_out(self.fs, pending.owner, &moves, Some(NewChunk { row, _guard: guard }))?;
        if let Some(base) = base {
            let base = store.meta().find_chunk(base)?;
            self.outcome.has_lost_a_base |= base.is_none_or(|base| base.owner != pending.owner);
        }
        self.landmarks.enter_moved(store, &moves)?;
        if pending.target.deduplicate {
            self.enter_hashes(pending, stretch, id)?;
        }
        Ok(())
    }

    /// A block that straddles two stretches is in neither's index.
    fn enter_hashes(&mut self, pending: &PendingChunk, stretch: Slice, id: ChunkId) -> Result<()> {
        let store = self.fs.store();
        let is_inside = |block: &&PlacedBlock| {
            block.slice.offset >= stretch.offset && block.slice.end() <= stretch.end()
        };
        let blocks: Vec<&PlacedBlock> = pending.blocks.iter().filter(is_inside).collect();
        for blocks in blocks.chunks(PAGE) {
            store.transact(|txn| {
                for block in blocks {
                    let offset = (block.slice.offset.0 - stretch.offset.0) as usize;
                    txn.put_hash(&block.hash, Slice::new(id, offset, block.slice.len as usize));
                }
                Ok(())
            })?;
        }
        let keys = Keys { salt: store.salt(), owner: pending.owner };
        self.recent_sketches.add(keys, id, blocks.iter().copied());
        for rows in keys.rows_to_store(id, &blocks).chunks(PAGE) {
            store.transact(|txn| {
                for (key, row) in rows {
                    txn.put_sketch(key, *row);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Counts stored bytes that are being replaced, and now and then returns the space of earlier ones.
    fn compact_if_due(&mut self, replaced: u64) -> Result<()> {
        let store = self.fs.store();
        store.check_writable()?;
        self.replaced_since_compacting += replaced;
        if self.replaced_since_compacting > COMPACT_EVERY {
            self.replaced_since_compacting = 0;
            store.compact_segments(Effort::Busy, &mut || Ok(())).or_else(Error::ignore_no_space)?;
        }
        Ok(())
    }

    fn note_no_gain(&mut self, chunk: &PendingChunk) -> Result<()> {
        for step in &chunk.moves {
            let first = || NoGain { bytes: 0, policy: chunk.target.policy.to_string() };
            self.no_gain.entry(step.from.chunk).or_insert_with(first).bytes +=
                u64::from(step.len());
        }
        self.mark_as_tried(chunk.moves.iter().map(|step| step.from.chunk).collect())?;
        if self.no_gain.len() > MAX_REMEMBERED {
            self.no_gain.clear();
        }
        Ok(())
    }

    /// Looks at the chunks without gain again, since later moves may have taken the rest of them away.
    pub fn finish(&mut self) -> Result<()> {
        self.landmarks = Landmarks::default();
        self.mark_as_tried(self.no_gain.keys().copied().collect())
    }

    /// Marks those chunks of which all that is left has come out no smaller, so that the work is not repeated.
    fn mark_as_tried(&mut self, ids: BTreeSet<ChunkId>) -> Result<()> {
        let store = self.fs.store();
        for id in ids {
            let left = store.meta().find_chunk(id)?.map_or(0, |chunk| chunk.usage().unique);
            if self.no_gain.get(&id).is_some_and(|no_gain| no_gain.bytes >= left)
                && let Some(NoGain { policy, .. }) = self.no_gain.remove(&id)
            {
                store.transact(|txn| txn.update_chunk(id, |chunk| chunk.no_gain_under = policy))?;
                store.limit_backlog()?;
            }
        }
        Ok(())
    }
}
