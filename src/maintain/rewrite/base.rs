//! A chunk that blocks may be coded against, and whether one of them gains enough by that.

use std::cmp::Reverse;
use std::sync::Arc;

use super::block::Block;
use crate::codec::similar::based::{self, PAGE, Pages};
use crate::codec::similar::{Anchor, anchors};
use crate::codec::{Policy, Profile};
use crate::segments::ChunkId;

/// A block refers to pages of this many times its length, and to a few more.
const PAGES_BYTES_PER_BYTE: usize = 3;
const EXTRA_PAGES: usize = 3;
/// A block must come out this many times smaller than alone, since in a pack it would gain from its neighbours too.
const MIN_GAIN: usize = 2;
/// The same where it would otherwise have a stronger coder than the zstd that a base needs.
const MIN_GAIN_OVER_MODEL: usize = 4;

pub(super) struct Base {
    pub id: ChunkId,
    data: Arc<Vec<u8>>,
    anchors: Vec<Anchor>,
}

/// What a block needs of a base, and about how many bytes it saves by that.
pub(super) struct Likeness {
    pub base: ChunkId,
    pub pages: Pages,
    pub saved: usize,
}

impl Base {
    pub fn new(id: ChunkId, data: Arc<Vec<u8>>) -> Self {
        Self { id, anchors: anchors(&data), data }
    }

    pub fn len(&self) -> usize {
        self.data.len()
    }

    fn page_with(&self, hash: u64) -> Option<usize> {
        let index = self.anchors.binary_search_by_key(&hash, |anchor| anchor.hash).ok()?;
        Some(self.anchors[index].offset as usize / PAGE)
    }

    pub fn count_shared(&self, hashes: &[u64]) -> usize {
        hashes.iter().filter(|hash| self.page_with(**hash).is_some()).count()
    }

    /// Encodes the block quickly with and without this base. `None` if it gains too little.
    pub fn try_on(&self, block: &Block, policy: &Policy) -> Option<Likeness> {
        let pages = self.pages_for(block);
        let alone = based::trial_len(&block.data, &Pages::default());
        let with_base = based::trial_len(&block.data, &pages);
        let is_small = *policy == Policy::Profile(Profile::Small);
        let min_gain = if is_small { MIN_GAIN } else { MIN_GAIN_OVER_MODEL };
        if with_base * min_gain > alone {
            return None;
        }
        Some(Likeness { base: self.id, pages, saved: alone - with_base })
    }

    /// Those with the most of the block's anchors.
    fn pages_for(&self, block: &Block) -> Pages {
        let mut votes: Vec<usize> =
            block.anchors.iter().filter_map(|anchor| self.page_with(anchor.hash)).collect();
        votes.sort_unstable();
        let mut by_page: Vec<&[usize]> = votes.chunk_by(|a, b| a == b).collect();
        by_page.sort_by_key(|votes| Reverse(votes.len()));
        let most = PAGES_BYTES_PER_BYTE * block.data.len() / PAGE + EXTRA_PAGES;
        let mut pages = Pages::default();
        for votes in by_page.iter().take(most) {
            pages.add(&self.data, votes[0]);
        }
        pages
    }
}
