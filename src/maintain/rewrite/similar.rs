//! Finds a stored chunk for a block to be coded against.
//!
//! The index of sketches is sparse, and only leads to a chunk. That chunk is then kept at hand for the blocks that follow,
//! since the neighbours of a changed block are mostly the neighbours of its former self.

use std::collections::HashSet;

use super::base::{Base, Likeness};
use super::block::Block;
use super::destination::Destination;
use super::pending_chunk::Holds;
use super::pending_chunks::PendingChunks;
use super::sketch_index::{Keys, is_surely_alike, may_be_alike};
use crate::codec::Policy;
use crate::codec::similar::Sketch;
use crate::error::Result;
use crate::meta::{Chunk, Sketched};
use crate::segments::{Cache, ChunkId};
use crate::store::Store;

/// Fewer anchors say too little.
pub(super) const MIN_ANCHORS: usize = 4;
/// A base is tried if it has one in this many of a block's anchors, not counting those that the block finds where it
/// would go anyway.
const ANCHORS_PER_SHARED: usize = 3;
/// What the first block of a chunk with a base must save, to pay for that chunk.
const MIN_FIRST_SAVING: usize = 1 << 10;
const MAX_AT_HAND: usize = 8;
/// One base more may always be at hand.
const MAX_BYTES_AT_HAND: usize = 16 << 20;
/// Decoding and indexing bases is paid for by the bytes that are rewritten, and many times over by those that find one.
/// So data with scattered likenesses cannot make a rewrite crawl.
const MAX_CREDIT: usize = 256 << 20;
const CREDIT_PER_BASED_BYTE: usize = 64;
/// The bytes of a base that a model decodes count this many times.
const COST_OF_SLOW_BYTE: usize = 4;
/// A chunk that is more than a quarter dead is about to be repacked.
const MIN_LIVE_PERCENT: u64 = 75;

pub(super) enum Found {
    Nothing,
    Stored(Likeness),
    /// In a dry run: a real one would have stored a chunk like this block by now.
    Likely,
}

pub(super) struct Similar<'a> {
    store: &'a Store,
    /// The most recently used comes last.
    at_hand: Vec<AtHand>,
    credit: usize,
}

struct AtHand {
    base: Base,
    owner: u32,
    policy: String,
}

/// The search for one block.
pub(super) struct Search<'a> {
    pub block: &'a Block,
    pub destination: &'a Destination,
    pub cache: &'a Cache,
    /// Chunks that are being done away with.
    pub doomed: &'a HashSet<ChunkId>,
}

impl<'a> Similar<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, at_hand: Vec::new(), credit: MAX_CREDIT }
    }

    pub fn find(&mut self, search: &Search, pending: &mut PendingChunks) -> Result<Found> {
        self.earn(search.block.data.len());
        let hashes = anchors_unknown_to_usual_chunk(search, pending);
        if hashes.len() < MIN_ANCHORS || !are_enough(hashes.len(), search.block) {
            return Ok(Found::Nothing);
        }
        let found = self.find_anywhere(search, &hashes, pending)?;
        let Found::Stored(likeness) = &found else { return Ok(found) };
        let is_first =
            pending.find_open(search.destination, Holds::SimilarTo(likeness.base)).is_none();
        if is_first && likeness.saved < MIN_FIRST_SAVING {
            return Ok(Found::Nothing);
        }
        self.earn(CREDIT_PER_BASED_BYTE * search.block.data.len());
        Ok(found)
    }

    fn find_anywhere(
        &mut self,
        search: &Search,
        hashes: &[u64],
        pending: &mut PendingChunks,
    ) -> Result<Found> {
        if let Some(likeness) = self.try_at_hand(search, hashes, pending)? {
            return Ok(Found::Stored(likeness));
        }
        let sketch = Sketch::of(&search.block.anchors);
        let keys = Keys { salt: self.store.salt(), owner: search.destination.owner };
        for key in keys.to_look_up(&sketch) {
            let is_alike = |row: &Sketched| may_be_alike(row, &sketch);
            if let Some(row) = pending.recently_sketched(&key).filter(is_alike) {
                if pending.is_dry_run() {
                    if is_surely_alike(&row, &sketch) {
                        return Ok(Found::Likely);
                    }
                    continue;
                }
                // If that proves it useful, it is stored by the time that the rows are asked again.
                if self.fetch_closed(search, row.chunk, pending)
                    && let Some(likeness) = self.try_at_hand(search, hashes, pending)?
                {
                    return Ok(Found::Stored(likeness));
                }
            }
            let row = match pending.recently_sketched(&key) {
                Some(row) => Some(row),
                None => self.store.meta().sketched(&key)?,
            };
            if let Some(row) = row.filter(is_alike)
                && self.fetch_stored(search, row.chunk)?
                && let Some(likeness) = self.try_at_hand(search, hashes, pending)?
            {
                return Ok(Found::Stored(likeness));
            }
        }
        Ok(Found::Nothing)
    }

    /// Tries the base at hand that shares the most anchors. If that is of use but still with an encoder, this waits for it,
    /// and leaves it to be found again under its real id.
    fn try_at_hand(
        &mut self,
        search: &Search,
        hashes: &[u64],
        pending: &mut PendingChunks,
    ) -> Result<Option<Likeness>> {
        let Destination { owner, target, .. } = search.destination;
        let policy = target.policy.to_string();
        let counts = self.at_hand.iter().enumerate().filter_map(|(index, at_hand)| {
            let is_usable = at_hand.owner == *owner && at_hand.policy == policy;
            is_usable.then(|| (at_hand.base.count_shared(hashes), index))
        });
        let best = counts.max().filter(|(shared, _)| are_enough(*shared, search.block));
        let Some((_, index)) = best else { return Ok(None) };
        let Some(likeness) = self.at_hand[index].base.try_on(search.block, &target.policy) else {
            return Ok(None);
        };
        let used = self.at_hand.remove(index);
        pending.wait_until_stored(likeness.base)?;
        if self.usable_row(search, likeness.base)?.is_none() {
            return Ok(None);
        }
        self.at_hand.push(used);
        Ok(Some(likeness))
    }

    /// The row of a chunk that may be a base for this search. One of another policy would break this one's promise of how
    /// long a read takes, or is soon rewritten itself.
    fn usable_row(&self, search: &Search, id: ChunkId) -> Result<Option<Chunk>> {
        let Destination { owner, target, .. } = search.destination;
        let may_follow = |chunk: &Chunk| {
            target.follows_its_base
                && matches!(target.policy, Policy::Profile(own) if own.is_met_by(&chunk.policy))
        };
        let is_usable = |chunk: &Chunk| {
            let Some(stored) = chunk.stored.as_ref().filter(|_| !chunk.lost) else { return false };
            chunk.optimized
                && chunk.owner == *owner
                && (chunk.policy == target.policy.to_string() || may_follow(chunk))
                && stored.base.is_none()
                && chunk.referenced_bytes * 100 >= u64::from(stored.len) * MIN_LIVE_PERCENT
                && !search.doomed.contains(&id)
        };
        Ok(self.store.meta().find_chunk(id)?.filter(is_usable))
    }

    /// True if the chunk has been put at hand, and was not before.
    fn fetch_closed(&mut self, search: &Search, id: ChunkId, pending: &PendingChunks) -> bool {
        let Some(data) = pending.data_of_closed(id, &search.destination.target) else {
            return false;
        };
        if self.is_at_hand(id) || !self.try_to_spend(data.len()) {
            return false;
        }
        self.keep(search, Base::new(id, data));
        true
    }

    fn fetch_stored(&mut self, search: &Search, id: ChunkId) -> Result<bool> {
        if self.is_at_hand(id) {
            return Ok(false);
        }
        let Some(row) = self.usable_row(search, id)? else { return Ok(false) };
        let Some(stored) = &row.stored else { return Ok(false) };
        let is_slow = row.decodes_slowly() && !search.cache.expects(id);
        if !self.try_to_spend(stored.len as usize * if is_slow { COST_OF_SLOW_BYTE } else { 1 }) {
            return Ok(false);
        }
        match self.store.chunks().load(search.cache, id, stored.place) {
            Ok(Some(data)) => {
                self.keep(search, Base::new(id, data));
                Ok(true)
            }
            Err(error) if error.is_temporary() => Err(error),
            // Damage is for `check`, or a reader of that chunk, to report.
            Ok(None) | Err(_) => Ok(false),
        }
    }

    fn is_at_hand(&self, id: ChunkId) -> bool {
        self.at_hand.iter().any(|at_hand| at_hand.base.id == id)
    }

    fn keep(&mut self, search: &Search, base: Base) {
        let bytes = |all: &[AtHand]| all.iter().map(|at_hand| at_hand.base.len()).sum::<usize>();
        while self.at_hand.len() >= MAX_AT_HAND || bytes(&self.at_hand) > MAX_BYTES_AT_HAND {
            self.at_hand.remove(0);
        }
        let Destination { owner, target, .. } = search.destination;
        self.at_hand.push(AtHand { base, owner: *owner, policy: target.policy.to_string() });
    }

    fn earn(&mut self, bytes: usize) {
        self.credit = MAX_CREDIT.min(self.credit + bytes);
    }

    fn try_to_spend(&mut self, bytes: usize) -> bool {
        let Some(left) = self.credit.checked_sub(bytes) else { return false };
        self.credit = left;
        true
    }
}

pub(super) fn are_enough(anchors: usize, block: &Block) -> bool {
    anchors * ANCHORS_PER_SHARED >= block.anchors.len()
}

/// The hashes of those anchors of the block that the chunk lacks which it would join without a base.
fn anchors_unknown_to_usual_chunk(search: &Search, pending: &PendingChunks) -> Vec<u64> {
    let Search { block, destination, .. } = search;
    let usual = pending.find_open(destination, destination.usual_chunk_for(block));
    let usual = usual.filter(|chunk| chunk.fits(block));
    let is_known = |hash: &u64| usual.is_some_and(|chunk| chunk.content.anchors.contains(hash));
    block.anchors.iter().map(|anchor| anchor.hash).filter(|hash| !is_known(hash)).collect()
}
