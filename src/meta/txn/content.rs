//! Changes what a file holds. Every write, truncation, hole and shared range goes through here, and nothing that
//! only moves data does.

use std::ops::Range;

use super::Txn;
use crate::error::Result;
use crate::meta::rows::{Extent, Ino};

#[derive(Debug, Clone, Copy)]
pub struct Unmapped {
    /// How much of the range had been mapped.
    pub bytes: u64,
    /// Where to go on, if the range may hold more extents.
    pub resume_at: Option<u64>,
}

impl Txn<'_> {
    /// Maps an extent over a hole.
    pub fn map(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        self.insert_joined_to_previous(ino, extent)
    }

    /// Makes a hole of a range, and gives how much of it had been mapped.
    pub fn unmap_all(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        Ok(self.unmap_at_most(ino, range, usize::MAX)?.bytes)
    }

    /// Makes a hole of a range, but stops after `max_extents`.
    pub fn unmap_at_most(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        max_extents: usize,
    ) -> Result<Unmapped> {
        let extents: Vec<Extent> =
            self.extents(ino, range.start, range.end).take(max_extents).collect::<Result<_>>()?;
        let mut bytes = 0;
        for extent in &extents {
            bytes += self.cut_extent(ino, *extent, &range);
        }
        let resume_at = match extents.last() {
            Some(last) if extents.len() == max_extents && last.end() < range.end => {
                Some(last.end())
            }
            _ => None,
        };
        Ok(Unmapped { bytes, resume_at })
    }
}
