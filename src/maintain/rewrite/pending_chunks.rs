//! New chunks in the making: first open and filling, then being encoded, and at last handed to `output`.

use std::collections::HashMap;
use std::sync::Arc;

use super::block::Block;
use super::destination::Destination;
use super::encoding::{Encoding, Finished};
use super::forecast::{Forecast, Sort};
use super::job::Job;
use super::moves::normalize;
use super::output::Output;
use super::pending_chunk::{Holds, MAX_MOVES, PendingChunk};
use super::sketch_index::Keys;
use super::{Mode, Outcome, Target};
use crate::codec::chooser::PlannedStretch;
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::{Progress, Watch};
use crate::meta::{Hash, SketchKey, Sketched};
use crate::segments::{ChunkId, Slice};

const MAX_OPEN: usize = 32;
const MAX_OPEN_BYTES: usize = 40 << 20;

type Planner<'a> = &'a mut dyn FnMut(&[u8]) -> Vec<PlannedStretch>;

/// A pending chunk whose data is with an encoder. It still takes the moves of duplicates.
struct Closed {
    chunk: PendingChunk,
    data: Arc<Vec<u8>>,
    sort: Sort,
}

pub(super) struct PendingChunks<'a> {
    fs: &'a Fs,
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
            fs,
            mode,
            watch,
            open: Vec::new(),
            closed: Vec::new(),
            blocks: HashMap::new(),
            ids_given_out: 0,
            encoding: Encoding::new(mode, Arc::clone(fs.store().chunks().model_memory())),
            forecast: Forecast::default(),
            output: Output::new(fs, mode),
        }
    }

    pub fn is_dry_run(&self) -> bool {
        self.mode == Mode::DryRun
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

    fn index_of_open(&self, destination: &Destination, holds: Holds) -> Option<usize> {
        self.open.iter().position(|chunk| {
            chunk.holds == holds
                && chunk.owner == destination.owner
                && chunk.target == destination.target
        })
    }

    pub fn find_open(&self, destination: &Destination, holds: Holds) -> Option<&PendingChunk> {
        self.index_of_open(destination, holds).map(|index| &self.open[index])
    }

    /// Adds the block to the open chunk that `holds` such blocks, or to a new one. Gives that chunk.
    pub fn append(
        &mut self,
        destination: &mut Destination,
        holds: Holds,
        block: &Block,
    ) -> Result<&mut PendingChunk> {
        let open = self.index_of_open(destination, holds);
        let index = match open.filter(|index| self.open[*index].fits(block)) {
            Some(index) => index,
            None => {
                self.close_if_open(destination, holds)?;
                self.close_largest_if_crowded()?;
                if let Holds::OneFile(_) = holds {
                    destination.own_chunk_offset = block.file_offset();
                }
                let id = self.provisional_id();
                self.open.push(PendingChunk::new(id, destination, holds));
                self.open.len() - 1
            }
        };
        let slice = self.open[index].append(block);
        self.blocks.insert(block.hash, slice);
        Ok(&mut self.open[index])
    }

    /// Takes the block if a pending chunk has the same bytes. False if none has.
    pub fn take_duplicate(&mut self, destination: &Destination, block: &Block) -> bool {
        let Some(&copy) = self.blocks.get(&block.hash) else { return false };
        let closed = self.closed.iter_mut().map(|closed| &mut closed.chunk);
        let Some(chunk) = self.open.iter_mut().chain(closed).find(|chunk| chunk.id == copy.chunk)
        else {
            return false;
        };
        let is_too_large = destination.random_reads && !chunk.is_kept_small;
        if chunk.target != destination.target || is_too_large || chunk.moves.len() >= 2 * MAX_MOVES
        {
            return false;
        }
        block.add_moves_to(copy, &mut chunk.moves);
        self.output.count_duplicate(block.moved_len());
        true
    }

    pub fn recently_sketched(&self, key: &SketchKey) -> Option<Sketched> {
        self.output.recent_sketches.get(key)
    }

    pub fn data_of_closed(&self, id: ChunkId, target: &Target) -> Option<Arc<Vec<u8>>> {
        let closed = self.closed.iter().find(|closed| closed.chunk.id == id)?;
        (closed.chunk.target.policy == target.policy).then(|| Arc::clone(&closed.data))
    }

    pub fn close_if_open(&mut self, destination: &mut Destination, holds: Holds) -> Result<()> {
        let Some(index) = self.index_of_open(destination, holds) else { return Ok(()) };
        if !matches!(holds, Holds::OneFile(_)) {
            return self.close(index, None);
        }
        let Destination { chooser, own_chunk_offset, .. } = destination;
        let policy = Job::policy_for(&self.open[index]);
        self.close(index, Some(&mut |data| chooser.plan(&policy, *own_chunk_offset, data)))
    }

    /// The chunk of a single file stays, since only that file's chooser can plan it.
    fn close_largest_if_crowded(&mut self) -> Result<()> {
        let memory = |index: &usize| self.open[*index].content.memory();
        let open_bytes: usize = (0..self.open.len()).map(|index| memory(&index)).sum();
        if self.open.len() < MAX_OPEN && open_bytes <= MAX_OPEN_BYTES {
            return Ok(());
        }
        let is_shared = |index: &usize| !matches!(self.open[*index].holds, Holds::OneFile(_));
        match (0..self.open.len()).filter(is_shared).max_by_key(memory) {
            Some(largest) => self.close(largest, None),
            None => Ok(()),
        }
    }

    /// The largest goes first, so that the encoders end together.
    pub fn close_all(&mut self) -> Result<()> {
        self.open.sort_by_key(|chunk| chunk.content.data.len());
        while let Some(largest) = self.open.len().checked_sub(1) {
            self.close(largest, None)?;
        }
        Ok(())
    }

    /// Starts encoding an open chunk, once memory and a core are free. `plan` cuts the data into stretches, each of which
    /// becomes one stored chunk.
    fn close(&mut self, index: usize, plan: Option<Planner>) -> Result<()> {
        let mut chunk = self.open.remove(index);
        let mut content = std::mem::take(&mut chunk.content);
        content.anchors = Default::default();
        let sort = Sort::of(chunk.holds, &content);
        let keys = Keys { salt: self.fs.store().salt(), owner: chunk.owner };
        self.output.recent_sketches.add(keys, chunk.id, chunk.blocks.iter());
        if self.is_dry_run() {
            let stored_now = normalize(&mut chunk.moves);
            if !self.forecast.wants_sample(sort, content.data.len() as u64, stored_now) {
                self.output.count_done(content.data.len());
                self.forget_blocks(&chunk);
                return Ok(());
            }
        }
        let memory = Job::memory_for(&chunk, &content);
        while !self.encoding.has_room_for(memory) {
            self.store_next()?;
        }
        let job = match plan {
            Some(plan) => Job::planned(plan(&content.data), content),
            None => Job::for_whole(self.fs.store(), &chunk, content)?,
        };
        let data = job.data();
        self.encoding.start(chunk.id, memory, job)?;
        self.closed.push(Closed { chunk, data, sort });
        Ok(())
    }

    /// Returns at once unless this is the id of a closed chunk.
    pub fn wait_until_stored(&mut self, id: ChunkId) -> Result<()> {
        while self.closed.iter().any(|closed| closed.chunk.id == id) {
            self.store_next()?;
        }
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
        let Closed { chunk, sort, .. } = self.closed.remove(index);
        self.forget_blocks(&chunk);
        let saved = self.output.store_if_smaller(chunk, encoded_stretches)?;
        self.forecast.learn(sort, saved, seconds_of_all_cores);
        Ok(())
    }

    fn forget_blocks(&mut self, chunk: &PendingChunk) {
        for block in &chunk.blocks {
            self.blocks.remove(&block.hash);
        }
    }
}
