//! Picks the slices of a file that are to be rewritten, a window at a time.
//!
//! These are the slices in wanted chunks. Where the file is fragmented their neighbours come too, which puts it in order.

use super::gathered::OldSlice;
use super::{Target, Wanted};
use crate::error::Result;
use crate::meta::Extent;
use crate::store::Store;

const WINDOW_BYTES: u64 = 1 << 20;
const WINDOW_SLICES: usize = 16 << 10;
/// A window is rewritten whole if it has more slices than this, and one part in `WANTED_SHARE` of it is wanted.
const FRAGMENTED: usize = 16;
const WANTED_SHARE: usize = 4;

pub(super) struct Window<'a> {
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
    pub fn new(target: &'a Target, wanted: Wanted<'a>) -> Self {
        Self { target, wanted, candidates: Vec::new(), end: 0 }
    }

    /// Passes over data that is lost, gone, or still in a write buffer.
    pub fn add(&mut self, store: &Store, extent: Extent) -> Result<()> {
        self.end = extent.end();
        let id = extent.slice.chunk;
        let Some(chunk) = store.meta().find_chunk(id)? else { return Ok(()) };
        let Some(stored) = chunk.stored.as_ref().filter(|_| !chunk.lost) else { return Ok(()) };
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
