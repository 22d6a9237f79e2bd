//! Finds blocks that are stored already, through the hash index, and collects the moves to those copies.

use std::collections::{HashMap, HashSet};

use super::block::{Block, BlockKind};
use super::destination::Destination;
use super::moves::Move;
use super::output::Output;
use super::pending_chunks::PendingChunks;
use super::{Mode, Wanted};
use crate::error::Result;
use crate::meta::Hash;
use crate::segments::{ChunkId, Place, Slice};
use crate::store::Store;

/// The moves of one owner that are carried out together.
const MOVES_AT_ONCE: usize = 1 << 10;
const MAX_REMEMBERED: usize = 1 << 21;

pub(super) struct Duplicates<'a> {
    store: &'a Store,
    mode: Mode,
    moves_by_owner: HashMap<u32, Vec<Move>>,
    /// Chunks that were read back before any data was entrusted to them.
    verified: HashSet<ChunkId>,
    /// In a dry run, the blocks that a real one would have entered in the index.
    seen_in_dry_run: HashSet<Hash>,
}

impl<'a> Duplicates<'a> {
    pub fn new(store: &'a Store, mode: Mode) -> Self {
        Self {
            store,
            mode,
            moves_by_owner: HashMap::new(),
            verified: HashSet::new(),
            seen_in_dry_run: HashSet::new(),
        }
    }

    /// Takes a block that has a stored copy. False if it has none, or only in a chunk that `is_leaving`.
    pub fn take_block(
        &mut self,
        destination: &Destination,
        block: &Block,
        is_leaving: Wanted,
        output: &mut Output,
    ) -> Result<bool> {
        let Some(copy) = self.find_stored_copy(destination, block, is_leaving)? else {
            return Ok(false);
        };
        if block.would_move_to(copy) {
            self.move_to_copy(destination.owner, block, copy, output)?;
        }
        Ok(true)
    }

    /// Takes a block that a real run would have stored already. It must be asked once for each block.
    pub fn take_block_seen_in_dry_run(
        &mut self,
        destination: &Destination,
        block: &Block,
        pending: &mut PendingChunks,
    ) -> Result<bool> {
        let would_be_stored = self.mode == Mode::DryRun
            && self.seen_in_dry_run.len() < MAX_REMEMBERED
            && !self.seen_in_dry_run.insert(block.hash);
        if would_be_stored {
            let copy = Slice::new(pending.provisional_id(), 0, block.data.len());
            self.move_to_copy(destination.owner, block, copy, pending.output())?;
        }
        Ok(would_be_stored)
    }

    fn move_to_copy(
        &mut self,
        owner: u32,
        block: &Block,
        copy: Slice,
        output: &mut Output,
    ) -> Result<()> {
        let moves = self.moves_by_owner.entry(owner).or_default();
        block.add_moves_to(copy, moves);
        output.count_duplicate(block.moved_len());
        if moves.len() >= MOVES_AT_ONCE {
            self.flush(output)?;
        }
        Ok(())
    }

    pub fn flush(&mut self, output: &mut Output) -> Result<()> {
        for (owner, moves) in self.moves_by_owner.drain() {
            output.move_to_stored_copies(owner, moves)?;
        }
        Ok(())
    }

    fn find_stored_copy(
        &mut self,
        destination: &Destination,
        block: &Block,
        is_leaving: Wanted,
    ) -> Result<Option<Slice>> {
        if !destination.target.deduplicate {
            return Ok(None);
        }
        let meta = self.store.meta();
        let Some(copy) = meta.hashed(&block.hash, block.data.len())? else { return Ok(None) };
        let Some(chunk) = meta.find_chunk(copy.chunk)? else { return Ok(None) };
        drop(meta);
        if chunk.owner != destination.owner || chunk.lost || is_leaving(copy.chunk, &chunk) {
            return Ok(None);
        }
        let Some(stored) = &chunk.stored else { return Ok(None) };
        if destination.random_reads && chunk.is_slow_to_read_at_random() {
            return Ok(None);
        }
        // An edge is there to be read without rebuilding.
        if matches!(block.kind, BlockKind::Edge) && chunk.is_rebuilt() {
            return Ok(None);
        }
        Ok(if self.is_sound(copy.chunk, stored.place)? { Some(copy) } else { None })
    }

    /// A good copy must never be given up for one that has rotted.
    fn is_sound(&mut self, id: ChunkId, place: Place) -> Result<bool> {
        if self.verified.contains(&id) {
            return Ok(true);
        }
        match self.store.chunks().verify(id, place) {
            Ok(Some(_)) => {}
            Err(error) if error.is_temporary() => return Err(error),
            Ok(None) | Err(_) => return Ok(false),
        }
        if self.verified.len() >= MAX_REMEMBERED {
            self.verified.clear();
        }
        self.verified.insert(id);
        Ok(true)
    }
}
