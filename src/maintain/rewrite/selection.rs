//! Picks the slices of a file that are to be rewritten, a window at a time.
//!
//! These are the slices in wanted chunks. Where the file is fragmented their neighbours come too, which puts it in order.

use super::gathered::OldSlice;
use super::{Target, Wanted, small_chunks};
use crate::error::Result;
use crate::fs::{MIN_FILE_WITH_EDGES, MIN_RANDOM_FILE};
use crate::maintain::rows;
use crate::meta::{Extent, Ino, Inode};
use crate::store::Store;

const WINDOW_BYTES: u64 = 1 << 20;
const WINDOW_SLICES: usize = 16 << 10;
/// A window is rewritten whole if it has more slices than this, and one part in `WANTED_SHARE` of it is wanted.
const FRAGMENTED: usize = 16;
const WANTED_SHARE: usize = 4;

/// Whether a rewrite that was cut short has rebuilt some of the file, and left some. A stream is recognised only from its
/// start, so such a file is read whole again. What is done is then found in the hash index, and not encoded twice.
pub(super) fn is_partly_rebuilt(
    store: &Store,
    ino: Ino,
    inode: &Inode,
    target: &Target,
    wanted: Wanted,
) -> Result<bool> {
    if target.rebuilding_profile().is_none() || target.may_grow || inode.size < MIN_FILE_WITH_EDGES
    {
        return Ok(false);
    }
    let policy = target.policy.to_string();
    let mut has_rebuilt = false;
    let mut has_wanted = false;
    for extent in rows::extents(store, ino) {
        let id = extent?.slice.chunk;
        let Some(chunk) = store.meta().find_chunk(id)?.filter(|chunk| !chunk.lost) else {
            continue;
        };
        has_rebuilt |= chunk.is_rebuilt() && chunk.policy == policy;
        has_wanted |= wanted(id, &chunk);
        if has_rebuilt && has_wanted {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) struct Window<'a> {
    ino: Ino,
    /// What it shares with a file that is used at random is left to the rewrite of that file.
    yields_to_sharers: bool,
    target: &'a Target,
    wanted: Wanted<'a>,
    candidates: Vec<Candidate>,
    /// The file offset at which the last extent ended.
    end: u64,
}

struct Candidate {
    old: OldSlice,
    is_wanted: bool,
    /// Whether it may come along with its neighbours. Tidying must not undo optimizing.
    may_join: bool,
}

impl<'a> Window<'a> {
    pub fn new(ino: Ino, inode: &Inode, target: &'a Target, wanted: Wanted<'a>) -> Self {
        let yields_to_sharers = target.heeds_headers
            && !target.may_grow
            && !inode.random_reads
            && inode.size >= MIN_RANDOM_FILE;
        Self { ino, yields_to_sharers, target, wanted, candidates: Vec::new(), end: 0 }
    }

    /// Passes over data that is lost, gone, or still in a write buffer.
    pub fn add(&mut self, store: &Store, extent: Extent) -> Result<()> {
        self.end = extent.end();
        let id = extent.slice.chunk;
        let Some(chunk) = store.meta().find_chunk(id)? else { return Ok(()) };
        let Some(stored) = chunk.stored.as_ref().filter(|_| !chunk.lost) else { return Ok(()) };
        if self.yields_to_sharers
            && chunk.referenced_bytes > extent.slice.len.into()
            && !chunk.is_slow_to_read_at_random()
            && small_chunks::are_needed_by_a_sharer(store, self.ino, extent)?
        {
            return Ok(());
        }
        let old = OldSlice {
            file_offset: extent.start,
            slice: extent.slice,
            place: stored.place,
            stored_per_byte: stored.place.size as f32 / stored.len.max(1) as f32,
            written: chunk.written,
        };
        let is_wanted = (self.wanted)(id, &chunk);
        let may_join = self.target.deduplicate || !chunk.optimized;
        self.candidates.push(Candidate { old, is_wanted, may_join });
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        let Some(first) = self.candidates.first() else { return false };
        self.candidates.len() >= WINDOW_SLICES || self.end - first.old.file_offset >= WINDOW_BYTES
    }

    /// Leaves the window empty.
    pub fn take_selected(&mut self) -> impl Iterator<Item = OldSlice> {
        let takes_neighbours = self.is_worth_putting_in_order();
        self.candidates
            .drain(..)
            .filter(move |candidate| {
                candidate.is_wanted || (takes_neighbours && candidate.may_join)
            })
            .map(|candidate| candidate.old)
    }

    fn is_worth_putting_in_order(&self) -> bool {
        let mut all_bytes = 0;
        let mut wanted_bytes = 0;
        for candidate in &self.candidates {
            all_bytes += candidate.old.slice.len as usize;
            if candidate.is_wanted {
                wanted_bytes += candidate.old.slice.len as usize;
            }
        }
        self.candidates.len() > FRAGMENTED && WANTED_SHARE * wanted_bytes >= all_bytes
    }
}
