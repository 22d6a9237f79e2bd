//! The signatures that `fs` and `maintain` still call.

use super::{Chunk, Extent, Ino, Inode, Totals, Txn, Usage};
use crate::error::Result;

impl Usage {
    pub fn add(&mut self, other: Self, sign: i64) {
        if sign < 0 { *self -= other } else { *self += other }
    }
}

impl Totals {
    pub fn count_inode(&mut self, inode: &Inode, sign: i64) {
        if sign < 0 { self.subtract_inode(inode) } else { self.add_inode(inode) }
    }

    pub fn count_chunk(&mut self, chunk: &Chunk, sign: i64) {
        if sign < 0 { self.subtract_chunk(chunk) } else { self.add_chunk(chunk) }
    }
}

impl Txn<'_> {
    pub fn set_extent(&mut self, ino: Ino, extent: Extent, present: bool) {
        if present { self.insert_extent(ino, extent) } else { self.delete_extent(ino, extent) }
    }

    pub fn unmap(
        &mut self,
        ino: Ino,
        from: u64,
        to: u64,
        limit: usize,
    ) -> Result<(u64, Option<u64>)> {
        let unmapped = self.unmap_at_most(ino, from..to, limit)?;
        Ok((unmapped.bytes, unmapped.resume_at))
    }

    pub fn remap(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        self.relocate(ino, extent)
    }
}
