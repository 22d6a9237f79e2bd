//! Which blocks of a chunk get a row in the index of sketches, and how a block is looked up there.

use std::num::NonZeroUsize;

use lru::LruCache;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::pending_chunk::PlacedBlock;
use crate::codec::similar::Sketch;
use crate::meta::{SketchKey, Sketched};
use crate::segments::ChunkId;

/// A block of this size has a row. Smaller ones have one among so many bytes, and are found through their neighbours.
const MIN_ALWAYS_INDEXED: u32 = 16 << 10;
const SMALL_BLOCKS_PER_ROW: u32 = 64 << 10;
/// The low byte of this many further hashes is kept in a row.
const CHECKS: usize = 4;
const MIN_PASSED_CHECKS: usize = 2;
/// New anchors may have come before the one that was the lowest.
const TRIED_KEYS: usize = 4;
const MAX_RECENT: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// Seeds the keys of one owner in one store.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    pub salt: u64,
    pub owner: u32,
}

impl Keys {
    fn of(self, hash: u64) -> SketchKey {
        let bytes = [&hash.to_le_bytes()[..], &self.owner.to_le_bytes()].concat();
        let keyed = xxh3_64_with_seed(&bytes, self.salt).to_le_bytes();
        std::array::from_fn(|index| keyed[index])
    }

    pub fn to_look_up(self, sketch: &Sketch) -> impl Iterator<Item = SketchKey> {
        sketch.hashes().iter().take(TRIED_KEYS).map(move |hash| self.of(*hash))
    }

    /// `None` if the block has too few anchors.
    pub fn row(self, chunk: ChunkId, block: &PlacedBlock) -> Option<(SketchKey, Sketched)> {
        let [lowest, next @ ..] = block.sketch.hashes().first_chunk::<{ 1 + CHECKS }>()?;
        let checks = u32::from_le_bytes(next.map(|hash| hash as u8)).into();
        Some((self.of(*lowest), Sketched { chunk, checks }))
    }

    /// The rows that are worth their space in the store, for a chunk with these blocks.
    pub fn rows_to_store(
        self,
        chunk: ChunkId,
        blocks: &[&PlacedBlock],
    ) -> Vec<(SketchKey, Sketched)> {
        let mut rows = Vec::new();
        let mut bytes_without_row = SMALL_BLOCKS_PER_ROW;
        for block in blocks {
            if block.slice.len >= MIN_ALWAYS_INDEXED {
                rows.extend(self.row(chunk, block));
                continue;
            }
            bytes_without_row += block.slice.len;
            if bytes_without_row >= SMALL_BLOCKS_PER_ROW
                && let Some(row) = self.row(chunk, block)
            {
                rows.push(row);
                bytes_without_row = 0;
            }
        }
        rows
    }
}

/// The rows of all blocks of a rewrite's latest chunks, in memory.
pub(super) struct RecentSketches(LruCache<SketchKey, Sketched>);

impl Default for RecentSketches {
    fn default() -> Self {
        let mut rows = LruCache::unbounded();
        rows.resize(MAX_RECENT);
        Self(rows)
    }
}

impl RecentSketches {
    pub fn add<'a>(
        &mut self,
        keys: Keys,
        chunk: ChunkId,
        blocks: impl Iterator<Item = &'a PlacedBlock>,
    ) {
        for (key, row) in blocks.filter_map(|block| keys.row(chunk, block)) {
            self.0.put(key, row);
        }
    }

    pub fn get(&self, key: &SketchKey) -> Option<Sketched> {
        self.0.peek(key).copied()
    }
}

/// Whether the block of a row has more in common with this one than the anchor that led to it.
pub(super) fn may_be_alike(row: &Sketched, sketch: &Sketch) -> bool {
    passed_checks(row, sketch) >= MIN_PASSED_CHECKS
}

/// As sure as one can be without the bytes.
pub(super) fn is_surely_alike(row: &Sketched, sketch: &Sketch) -> bool {
    passed_checks(row, sketch) == CHECKS
}

fn passed_checks(row: &Sketched, sketch: &Sketch) -> usize {
    let is_shared = |check: &&u8| sketch.hashes().iter().any(|hash| *hash as u8 == **check);
    row.checks.to_le_bytes()[..CHECKS].iter().filter(is_shared).count()
}
