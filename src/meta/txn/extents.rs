//! The rows of extents and their references. Whether a file's content changes is not known here: that is the
//! difference between `content` and `relocate`, which both build on this. Only repair calls it from outside.

use std::ops::Range;

use super::Txn;
use crate::error::Result;
use crate::meta::encoding::Row;
use crate::meta::rows::{Chore, Extent, Ino, Reference};
use crate::meta::view::{chore_key, extent_key, reference_key};

impl Txn<'_> {
    /// Writes an extent over a hole, and its reference.
    pub fn insert_extent(&mut self, ino: Ino, extent: Extent) {
        let slice = extent.slice;
        self.add_row(extent_key(ino, extent.end()), slice.encode());
        self.add_row(reference_key(&Reference { ino, extent }), u64::from(slice.len).encode());
        *self.referenced_byte_changes.entry(slice.chunk).or_default() += i64::from(slice.len);
        if !self.meta.begun_chores.is_empty() {
            // Whoever is listing this chunk's owners may have missed this one.
            self.meta.begun_chores.remove(&chore_key(Chore::Mixed, slice.chunk.0));
        }
    }

    /// Deletes an extent and its reference.
    pub(super) fn delete_extent(&mut self, ino: Ino, extent: Extent) {
        self.delete_row(extent_key(ino, extent.end()));
        self.delete_row(reference_key(&Reference { ino, extent }));
        *self.referenced_byte_changes.entry(extent.slice.chunk).or_default() -=
            i64::from(extent.slice.len);
    }

    /// Deletes an extent that no reference or count knows of.
    pub fn forget_extent(&mut self, ino: Ino, extent: Extent) {
        self.delete_row(extent_key(ino, extent.end()));
    }

    /// Deletes the part of an extent that lies in `range`, and gives its length.
    pub(super) fn cut_extent(&mut self, ino: Ino, extent: Extent, range: &Range<u64>) -> u64 {
        self.delete_extent(ino, extent);
        let mut cut = u64::from(extent.slice.len);
        let head = extent.clip(0, range.start);
        let tail = extent.clip(range.end, u64::MAX);
        for kept in [head, tail].into_iter().flatten() {
            self.insert_extent(ino, kept);
            cut -= u64::from(kept.slice.len);
        }
        cut
    }

    /// Inserts an extent, as one with the extent before it if they meet in the chunk too.
    pub(super) fn insert_joined_to_previous(&mut self, ino: Ino, mut extent: Extent) -> Result<()> {
        let may_join = extent.start > 0 && extent.slice.offset.0 > 0;
        if may_join
            && let Some(previous) = self.extent_ending_at(ino, extent.start)?
            && let Some(joined) = previous.join(extent)
        {
            self.delete_extent(ino, previous);
            extent = joined;
        }
        self.insert_extent(ino, extent);
        Ok(())
    }
}
