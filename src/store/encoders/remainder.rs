//! What is left of a buffer of which some parts were stored already. It becomes a chunk of its own, since a chunk
//! never changes.

use std::ops::Range;

use crate::error::{Damage, Result};
use crate::meta::{Chore, Chunk, ChunkByte, Extent, Meta, Reference, Stored, Txn};
use crate::segments::{ChunkId, ChunkOffset, Slice};
use crate::store::buffers::Buffer;
use crate::store::copies::probe::Landmark;

/// A buffer is stored whole unless one part in this many is dead.
const TOLERATED_DEAD: usize = 32;
/// One transaction relocates all the extents.
const MAX_EXTENTS: usize = 4096;

pub(super) struct Remainder {
    pub data: Vec<u8>,
    /// In order, with gaps between them.
    kept: Vec<Kept>,
}

struct Kept {
    in_buffer: Range<ChunkOffset>,
    in_remainder: ChunkOffset,
}

impl Remainder {
    /// `None` if it is better to store the whole buffer, or nothing.
    pub fn of(meta: &Meta, buffer: &Buffer) -> Result<Option<Self>> {
        let mut remainder = Self { data: Vec::new(), kept: Vec::new() };
        for (index, reference) in meta.references(buffer.id, None).enumerate() {
            if index == MAX_EXTENTS {
                return Ok(None);
            }
            remainder.keep(reference?.extent.slice, buffer)?;
        }
        let dead = buffer.data.len() - remainder.data.len();
        let is_worth_it = !remainder.data.is_empty() && dead > buffer.data.len() / TOLERATED_DEAD;
        Ok(is_worth_it.then_some(remainder))
    }

    /// Slices come in the order of their offsets, and may overlap.
    fn keep(&mut self, slice: Slice, buffer: &Buffer) -> Result<()> {
        let bytes = slice.of(&buffer.data)?;
        match self.kept.last_mut() {
            Some(last) if slice.offset <= last.in_buffer.end => {
                let kept_already = (last.in_buffer.end.0 - slice.offset.0) as usize;
                self.data.extend(bytes.get(kept_already..).unwrap_or_default());
                last.in_buffer.end = last.in_buffer.end.max(slice.end());
            }
            _ => {
                let in_remainder = ChunkOffset(self.data.len() as u32);
                self.kept.push(Kept { in_buffer: slice.offset..slice.end(), in_remainder });
                self.data.extend(bytes);
            }
        }
        Ok(())
    }

    /// Where a slice of the buffer lies in the remainder, which is chunk `id`. `None` unless all of it was kept.
    fn translate(&self, slice: Slice, id: ChunkId) -> Option<Slice> {
        let index = self.kept.partition_point(|kept| kept.in_buffer.end < slice.end());
        let kept = self.kept.get(index)?;
        let skip = slice.offset.0.checked_sub(kept.in_buffer.start.0)?;
        Some(Slice { chunk: id, offset: ChunkOffset(kept.in_remainder.0 + skip), len: slice.len })
    }

    /// Makes it chunk `id`, in the place of the buffer's. False if the buffer has lost all its extents meanwhile.
    pub fn replace_buffer(
        &self,
        txn: &mut Txn,
        buffer: &Buffer,
        id: ChunkId,
        stored: Stored,
        landmarks: &[Landmark],
    ) -> Result<bool> {
        let Some(old_row) = txn.find_chunk(buffer.id)? else { return Ok(false) };
        let row = Chunk { referenced_bytes: 0, stored: Some(stored), ..old_row };
        txn.replace_chunk(id, None, Some(&row))?;
        let references: Vec<Reference> = txn.references(buffer.id, None).collect::<Result<_>>()?;
        for Reference { ino, extent } in references {
            let Some(slice) = self.translate(extent.slice, id) else {
                let problem = format!("dead bytes of chunk {} have an extent again", buffer.id.0);
                return Err(Damage::Rows(problem).into());
            };
            txn.relocate(ino, Extent { start: extent.start, slice })?;
        }
        for Landmark { fingerprint, first_byte } in landmarks {
            txn.delete_fingerprint(fingerprint, buffer.id);
            let byte = Slice { chunk: buffer.id, offset: first_byte.offset, len: 1 };
            if let Some(moved) = self.translate(byte, id) {
                txn.put_fingerprint(fingerprint, ChunkByte::first_of(moved));
            }
        }
        if txn.has_chore(Chore::Mixed, buffer.id.0)? {
            txn.add_chore(Chore::Mixed, id.0);
        }
        Ok(true)
    }
}
