//! One new chunk in the making: its bytes, and the moves and blocks that lead into it.

use super::moves::Move;
use super::{Source, Target};
use crate::codec::chooser::Class;
use crate::meta::Hash;
use crate::segments::{ChunkId, Slice};

/// A pending chunk with this many moves takes no more blocks. With twice as many it takes no duplicates either.
pub(super) const MAX_MOVES: usize = 64 << 10;

pub(super) struct PendingChunk {
    /// A provisional one. The moves and blocks name it.
    pub id: ChunkId,
    pub owner: u32,
    pub target: Target,
    /// `None` if it holds one file alone.
    pub pack_class: Option<Class>,
    /// It is for a file that is read at random.
    pub is_kept_small: bool,
    /// When the newest of its data was first written.
    pub written: u64,
    pub data: Vec<u8>,
    pub moves: Vec<Move>,
    pub blocks: Vec<Block>,
}

pub(super) struct Block {
    pub hash: Hash,
    pub slice: Slice,
}

impl PendingChunk {
    pub fn new(id: ChunkId, source: &Source, pack_class: Option<Class>) -> Self {
        Self {
            id,
            owner: source.owner,
            target: source.target.clone(),
            pack_class,
            is_kept_small: source.random_reads,
            written: 0,
            data: Vec::new(),
            moves: Vec::new(),
            blocks: Vec::new(),
        }
    }

    pub fn fits(&self, len: usize, chunk_size: usize) -> bool {
        self.data.len() + len <= chunk_size && self.moves.len() < MAX_MOVES
    }
}
