//! One new chunk in the making: its bytes, and the moves and blocks that lead into it.

use std::collections::HashSet;

use super::Target;
use super::block::Block;
use super::destination::Destination;
use super::moves::Move;
use crate::codec::chooser::Class;
use crate::codec::rebuild::{self, Placed};
use crate::codec::similar::Sketch;
use crate::codec::similar::based::Pages;
use crate::meta::{Hash, Ino};
use crate::segments::{ChunkId, Slice};

/// A pending chunk with this many moves takes no more blocks. With twice as many it takes no duplicates either.
pub(super) const MAX_MOVES: usize = 64 << 10;
/// What a chunk with a base holds, and the pages that it refers to, which its encoder's tables must both cover.
const MAX_BASED: usize = 4 << 20;
const MAX_PAGES_BYTES: usize = 6 << 20;

/// What a pending chunk collects. Of each, one is open at a time for an owner and a target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holds {
    OneFile(Ino),
    Pack(Class),
    Edges,
    StreamsOfOneFile(Ino),
    PackOfStreams,
    LoneStream,
    /// Blocks that resemble this stored chunk, and are coded against it.
    SimilarTo(ChunkId),
}

pub(super) struct PendingChunk {
    /// A provisional one. The moves and blocks name it.
    pub id: ChunkId,
    pub owner: u32,
    pub target: Target,
    pub holds: Holds,
    /// It is for a file that is read at random.
    pub is_kept_small: bool,
    /// When the newest of its data was first written.
    pub written: u64,
    pub moves: Vec<Move>,
    pub blocks: Vec<PlacedBlock>,
    /// Goes to the encoder when the chunk is closed.
    pub content: Content,
    most_cost: usize,
}

#[derive(Default)]
pub(super) struct Content {
    pub data: Vec<u8>,
    pub streams: Vec<Placed>,
    /// Of its base.
    pub pages: Pages,
    /// Of all its blocks.
    pub anchors: HashSet<u64>,
    cost: usize,
}

pub(super) struct PlacedBlock {
    pub hash: Hash,
    pub slice: Slice,
    pub sketch: Sketch,
}

impl Holds {
    pub fn has_streams(self) -> bool {
        matches!(self, Self::StreamsOfOneFile(_) | Self::PackOfStreams | Self::LoneStream)
    }

    pub fn may_become_a_base(self) -> bool {
        matches!(self, Self::OneFile(_) | Self::Pack(_))
    }
}

impl Content {
    pub fn memory(&self) -> usize {
        self.data.len() + self.pages.bytes()
    }
}

impl PendingChunk {
    pub fn new(id: ChunkId, destination: &Destination, holds: Holds) -> Self {
        let most_cost = match (holds, destination.target.rebuilding_profile()) {
            (Holds::SimilarTo(_) | Holds::Edges, _) => destination.chunk_size.min(MAX_BASED),
            (_, Some(profile)) if holds.has_streams() => rebuild::chunk_cost(profile),
            _ => destination.chunk_size,
        };
        Self {
            id,
            owner: destination.owner,
            target: destination.target.clone(),
            holds,
            is_kept_small: destination.random_reads,
            written: 0,
            moves: Vec::new(),
            blocks: Vec::new(),
            content: Content::default(),
            most_cost,
        }
    }

    pub fn fits(&self, block: &Block) -> bool {
        self.content.cost + block.cost() <= self.most_cost
            && self.content.pages.bytes() < MAX_PAGES_BYTES
            && self.moves.len() < MAX_MOVES
    }

    /// Gives the block's place in it.
    pub fn append(&mut self, block: &Block) -> Slice {
        let content = &mut self.content;
        let start = content.data.len();
        let slice = Slice::new(self.id, start, block.data.len());
        content.data.extend_from_slice(&block.data);
        content.cost += block.cost();
        for placed in block.kind.streams() {
            content
                .streams
                .push(Placed { offset: start + placed.offset, stream: placed.stream.clone() });
        }
        let mut sketch = Sketch::default();
        if self.holds.may_become_a_base() {
            content.anchors.extend(block.anchors.iter().map(|anchor| anchor.hash));
            sketch = Sketch::of(&block.anchors);
        }
        self.blocks.push(PlacedBlock { hash: block.hash, slice, sketch });
        block.add_moves_to(slice, &mut self.moves);
        self.written = self.written.max(block.written());
        slice
    }
}
