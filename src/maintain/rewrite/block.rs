//! A block on its way into a new chunk: its bytes, what kind they are, and where they came from.

use super::gathered::Origin;
use super::moves::Move;
use crate::codec::rebuild::Placed;
use crate::codec::similar::Anchor;
use crate::meta::Hash;
use crate::segments::Slice;

pub(super) struct Block {
    pub hash: Hash,
    pub kind: BlockKind,
    pub data: Vec<u8>,
    /// In order. Bytes without one lie in an edge of the file too, and are here only because a stream needs them.
    pub origins: Vec<Origin>,
    /// Empty unless it is plain, and similar data is looked for.
    pub anchors: Vec<Anchor>,
}

pub(super) enum BlockKind {
    Plain,
    /// The start or the end of a file with streams, which programs read without wanting the rest.
    Edge,
    /// Compressed streams, with the few bytes between them.
    Streams(Vec<Placed>),
    /// As `Streams`, for a large photo or a piece of a long stream, which shares its chunk with nothing.
    LoneStream(Vec<Placed>),
}

impl BlockKind {
    pub fn streams(&self) -> &[Placed] {
        match self {
            Self::Plain | Self::Edge => &[],
            Self::Streams(streams) | Self::LoneStream(streams) => streams,
        }
    }
}

/// What taking a stream apart adds to the bytes that a read has to decode.
pub(super) fn extra_cost(placed: &Placed) -> usize {
    placed.stream.cost.saturating_sub(placed.stream.len)
}

impl Block {
    /// How much of a chunk it fills.
    pub fn cost(&self) -> usize {
        self.data.len() + self.kind.streams().iter().map(extra_cost).sum::<usize>()
    }

    pub fn file_offset(&self) -> u64 {
        self.origins.first().map_or(0, |origin| origin.old.file_offset)
    }

    /// When the newest of its bytes was written.
    pub fn written(&self) -> u64 {
        self.origins.iter().map(|origin| origin.old.written).max().unwrap_or(0)
    }

    /// The bytes that its moves take along.
    pub fn moved_len(&self) -> usize {
        self.origins.iter().map(|origin| origin.old.slice.len as usize).sum()
    }

    /// Whether some of it lies elsewhere than in this copy.
    pub fn would_move_to(&self, copy: Slice) -> bool {
        self.origins.iter().any(|origin| origin.old.slice != origin.part_of(copy))
    }

    /// Adds the moves that lead its bytes to a copy of it.
    pub fn add_moves_to(&self, copy: Slice, moves: &mut Vec<Move>) {
        for origin in &self.origins {
            let next = Move {
                from: origin.old.slice,
                to: origin.part_of(copy),
                stored_per_byte: origin.old.stored_per_byte,
            };
            match moves.last_mut() {
                Some(last) if last.is_continued_by(&next) => {
                    *last = last.part(0, last.len() + next.len());
                }
                _ => moves.push(next),
            }
        }
    }
}
