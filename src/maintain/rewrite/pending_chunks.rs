//! New chunks in the making: first open and filling, then being encoded, and at last handed to `output`.

use std::collections::HashMap;

use super::encoding::{Encoding, Finished, encoder_memory};
use super::forecast::Forecast;
use super::gathered::Gathered;
use super::moves::normalize;
use super::output::Output;
use super::pending_chunk::{Block, MAX_MOVES, PendingChunk};
use super::{Mode, Outcome, Source, Target};
use crate::codec::Policy;
use crate::codec::chooser::{Class, Plan, PlannedStretch, classify};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::maintain::{Progress, Watch};
use crate::meta::Hash;
use crate::segments::{ChunkId, Slice};

const MAX_OPEN: usize = 32;
const MAX_OPEN_BYTES: usize = 40 << 20;

/// A pending chunk whose data is with an encoder. It still takes the moves of duplicates.
struct Closed {
    chunk: PendingChunk,
    class: Class,
}

pub(super) struct PendingChunks<'a> {
    mode: Mode,
    watch: Watch<'a>,
    open: Vec<PendingChunk>,
    closed: Vec<Closed>,
    /// The blocks of all these chunks.
    blocks: HashMap<Hash, Slice>,
    ids_given_out: u64,
    encoding: Encoding,
    forecast: Forecast,
    output: Output<'a>,
}

impl<'a> PendingChunks<'a> {
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        Self {
            mode,
            watch,
            open: Vec::new(),
            closed: Vec::new(),
            blocks: HashMap::new(),
            ids_given_out: 0,
            encoding: Encoding::new(mode),
            forecast: Forecast::default(),
            output: Output::new(fs, mode),
        }
    }

    pub fn output(&mut self) -> &mut Output<'a> {
        &mut self.output
    }

    /// Also gives the job's watcher the chance to stop it.
    pub fn report_progress(&mut self) -> Result<()> {
        let outcome = self.output.outcome();
        (self.watch)(Progress { done: outcome.done, total: 0, saved: outcome.saved as u64 })
    }

    /// Counted down from the top, so that it is no stored chunk's id. Real ids follow the order of appending.
    pub fn provisional_id(&mut self) -> ChunkId {
        self.ids_given_out += 1;
        ChunkId(u64::MAX - self.ids_given_out)
    }

    pub fn open(&mut self, chunk: PendingChunk) {
        self.open.push(chunk);
    }

    pub fn find_open(&self, id: ChunkId) -> Option<&PendingChunk> {
        self.open.iter().find(|chunk| chunk.id == id)
    }

    pub fn find_pack(&self, owner: u32, target: &Target, class: Class) -> Option<&PendingChunk> {
        self.open.iter().find(|chunk| {
            chunk.pack_class == Some(class) && chunk.owner == owner && chunk.target == *target
        })
    }

    /// Adds the next block of `origin` to an open chunk.
    pub fn append(
        &mut self,
        id: ChunkId,
        hash: Hash,
        block: &[u8],
        origin: &mut Gathered,
    ) -> Result<()> {
        let Some(chunk) = self.open.iter_mut().find(|chunk| chunk.id == id) else {
            return Err(Error::Failed("a chunk was closed while it was being filled".into()));
        };
        let slice = Slice::new(id, chunk.data.len(), block.len());
        chunk.data.extend_from_slice(block);
        chunk.blocks.push(Block { hash, slice });
        chunk.written = chunk.written.max(origin.map_next_bytes_to(slice, &mut chunk.moves));
        self.blocks.insert(hash, slice);
        Ok(())
    }

    /// Takes the next block of `source` if a pending chunk has the same bytes. False if none has.
    pub fn take_duplicate(&mut self, hash: &Hash, source: &mut Source) -> bool {
        let Some(&copy) = self.blocks.get(hash) else { return false };
        let closed = self.closed.iter_mut().map(|closed| &mut closed.chunk);
        let Some(chunk) = self.open.iter_mut().chain(closed).find(|chunk| chunk.id == copy.chunk)
        else {
            return false;
        };
        let is_too_large = source.random_reads && !chunk.is_kept_small;
        if chunk.target != *source.target || is_too_large || chunk.moves.len() >= 2 * MAX_MOVES {
            return false;
        }
        source.gathered.map_next_bytes_to(copy, &mut chunk.moves);
        self.output.count_duplicate(copy.len as usize);
        true
    }

    /// Closes the pack that is `full`, and the largest one if too much is open.
    pub fn close_packs_for_a_new_one(&mut self, full: Option<ChunkId>) -> Result<()> {
        let open_bytes: usize = self.open.iter().map(|chunk| chunk.data.len()).sum();
        let is_crowded = self.open.len() >= MAX_OPEN || open_bytes > MAX_OPEN_BYTES;
        let largest = self.open.iter().max_by_key(|chunk| chunk.data.len()).map(|chunk| chunk.id);
        if let Some(id) = full {
            self.close_pack(id)?;
        }
        if is_crowded && let Some(id) = largest {
            self.close_pack(id)?;
        }
        Ok(())
    }

    /// The largest goes first, so that the encoders end together.
    pub fn close_all_packs(&mut self) -> Result<()> {
        self.open.sort_by_key(|chunk| chunk.data.len());
        while let Some(largest) = self.open.last() {
            self.close_pack(largest.id)?;
        }
        Ok(())
    }

    fn close_pack(&mut self, id: ChunkId) -> Result<()> {
        self.close(id, |policy, data| {
            vec![PlannedStretch { len: data.len(), plan: Plan::pack(policy) }]
        })
    }

    /// Starts encoding a chunk, if it is still open, once memory and a core are free. `plan` cuts the data into
    /// stretches, each of which becomes one stored chunk.
    pub fn close(
        &mut self,
        id: ChunkId,
        plan: impl FnOnce(&Policy, &[u8]) -> Vec<PlannedStretch>,
    ) -> Result<()> {
        let Some(index) = self.open.iter().position(|chunk| chunk.id == id) else { return Ok(()) };
        let mut chunk = self.open.remove(index);
        let data = std::mem::take(&mut chunk.data);
        let class = chunk.pack_class.unwrap_or_else(|| classify(&data));
        if self.mode == Mode::DryRun {
            let stored_now = normalize(&mut chunk.moves);
            if !self.forecast.wants_sample(class, data.len() as u64, stored_now) {
                self.output.count_done(data.len());
                self.forget_blocks(&chunk);
                return Ok(());
            }
        }
        let memory = encoder_memory(&chunk.target.policy);
        while !self.encoding.has_room_for(memory) {
            self.store_next()?;
        }
        let stretches = plan(&chunk.target.policy, &data);
        self.encoding.start(id, memory, data, stretches)?;
        self.closed.push(Closed { chunk, class });
        Ok(())
    }

    /// Waits for all closed chunks.
    pub fn store_all(&mut self) -> Result<Outcome> {
        while !self.closed.is_empty() {
            self.store_next()?;
        }
        self.output.finish()?;
        let mut outcome = self.output.outcome();
        let unsampled = self.forecast.of_unsampled();
        outcome.saved += unsampled.saved;
        outcome.seconds_more = unsampled.seconds;
        Ok(outcome)
    }

    /// Waits for any one encoder, and hands its chunk to the output.
    fn store_next(&mut self) -> Result<()> {
        let Finished { id, encoded_stretches, seconds_of_all_cores } = loop {
            self.report_progress()?;
            if let Some(finished) = self.encoding.wait_briefly()? {
                break finished;
            }
        };
        let Some(index) = self.closed.iter().position(|closed| closed.chunk.id == id) else {
            return Ok(());
        };
        let Closed { chunk, class } = self.closed.remove(index);
        self.forget_blocks(&chunk);
        let saved = self.output.store_if_smaller(chunk, encoded_stretches)?;
        self.forecast.learn(class, saved, seconds_of_all_cores);
        Ok(())
    }

    fn forget_blocks(&mut self, chunk: &PendingChunk) {
        for block in &chunk.blocks {
            self.blocks.remove(&block.hash);
        }
    }
}
