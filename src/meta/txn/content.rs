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
        self.save_hole(ino, extent.start..extent.end())?;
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
        let extents = self.first_extents(ino, range.clone(), max_extents)?;
        let mut bytes = 0;
        for extent in &extents {
            if let Some(part) = extent.clip(range.start, range.end) {
                self.save_extent(ino, part)?;
            }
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::simulated::Simulated;
    use crate::disk::{Access, Disk};
    use crate::meta::{Chunk, Layer, Meta, Tables};
    use crate::segments::{ChunkId, Position, Slice};

    const FILE: Ino = Ino(2);
    const CHUNK: ChunkId = ChunkId(1);

    fn empty() -> (Arc<Tables>, Meta) {
        let disk: Arc<dyn Disk> = Arc::new(Simulated::default());
        Tables::create(Arc::clone(&disk), 0, Position::default()).unwrap();
        let tables = Arc::new(Tables::open(disk, 0, Access::ReadWrite).unwrap().tables);
        (Arc::clone(&tables), Meta::new(tables, 0, Layer::new()))
    }

    fn map(meta: &mut Meta, start: u64) {
        let mut txn = Txn::new(meta);
        if txn.find_chunk(CHUNK).unwrap().is_none() {
            txn.replace_chunk(CHUNK, None, Some(&Chunk::default())).unwrap();
        }
        txn.map(FILE, Extent { start, slice: Slice::new(CHUNK, start as usize, 10) }).unwrap();
        txn.finish().unwrap();
    }

    fn unmap_everything(meta: &mut Meta) {
        let mut txn = Txn::new(meta);
        txn.unmap_all(FILE, 0..u64::MAX).unwrap();
        txn.finish().unwrap();
    }

    fn freeze_and_apply(tables: &Tables, meta: &mut Meta) {
        tables.apply(&meta.freeze(), Position { commit: 1, ..Position::default() }).unwrap();
    }

    fn assert_no_extent(meta: &Meta) {
        assert_eq!(meta.extents(FILE, 0, u64::MAX).count(), 0);
        assert_eq!(meta.references(CHUNK, None).count(), 0);
    }

    #[test]
    fn appends_leave_no_deleted_rows_behind() {
        let (_, mut meta) = empty();
        for start in (0..10_000).step_by(10) {
            map(&mut meta, start);
        }
        let rows = meta.freeze();
        assert_eq!(rows.len(), 3, "an extent, its reference and its chunk: {rows:?}");
    }

    #[test]
    fn an_extent_that_a_failed_apply_has_written_can_be_deleted() {
        let (tables, mut meta) = empty();
        map(&mut meta, 0);
        freeze_and_apply(&tables, &mut meta);
        meta.merge_frozen_back();
        unmap_everything(&mut meta);
        assert_no_extent(&meta);
    }

    #[test]
    fn an_extent_that_a_failed_apply_has_not_deleted_does_not_come_back() {
        let (tables, mut meta) = empty();
        map(&mut meta, 0);
        freeze_and_apply(&tables, &mut meta);
        meta.discard_frozen();
        unmap_everything(&mut meta);
        meta.freeze();
        map(&mut meta, 0);
        meta.merge_frozen_back();
        unmap_everything(&mut meta);
        assert_no_extent(&meta);
    }
}
