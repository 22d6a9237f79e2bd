//! Changes where a file's bytes are stored, and never what they are.

use super::Txn;
use crate::error::{Damage, Result};
use crate::meta::rows::{Extent, Ino};

impl Txn<'_> {
    /// Points mapped bytes at another copy of them. The caller knows that `target` holds the same bytes.
    pub fn relocate(&mut self, ino: Ino, mut target: Extent) -> Result<()> {
        let range = target.start..target.end();
        let sources = self.first_extents(ino, range.clone(), usize::MAX)?;
        let mut mapped = 0;
        for source in sources {
            mapped += self.cut_extent(ino, source, &range);
        }
        if mapped < u64::from(target.slice.len) {
            // Filling a hole would change the content.
            return Err(
                Damage::Rows(format!("a reference to inode {} has no extent", ino.0)).into()
            );
        }
        let next = self.extents(ino, range.end, range.end + 1).next().transpose()?;
        if let Some(next) = next
            && let Some(joined) = target.join(next)
        {
            self.delete_extent(ino, next);
            target = joined;
        }
        self.insert_joined_to_previous(ino, target)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::Arc;

    use fastrand::Rng;

    use super::*;
    use crate::disk::simulated::Simulated;
    use crate::disk::{Access, Disk};
    use crate::error::Error;
    use crate::meta::{Chunk, Meta, Reference, Tables};
    use crate::segments::{ChunkId, Position, Slice};

    const FILE: Ino = Ino(2);
    const CLONE: Ino = Ino(3);
    const MAPPED: [Range<u64>; 2] = [0..400, 500..1000];

    /// Every chunk holds the same bytes, behind as many others as its id says.
    fn copy_in(chunk: u64, range: Range<u64>) -> Extent {
        let len = (range.end - range.start) as usize;
        let slice = Slice::new(ChunkId(chunk), (chunk + range.start) as usize, len);
        Extent { start: range.start, slice }
    }

    fn extents(meta: &Meta, ino: Ino) -> Vec<Extent> {
        meta.extents(ino, 0, u64::MAX).map(Result::unwrap).collect()
    }

    /// Each mapped offset of a file, with the number of the byte that is read there.
    fn content(meta: &Meta, ino: Ino) -> Vec<(u64, u64)> {
        let mut content = Vec::new();
        for extent in extents(meta, ino) {
            assert!(meta.has_reference(&Reference { ino, extent }).unwrap());
            let first_byte = u64::from(extent.slice.offset.0) - extent.slice.chunk.0;
            content.extend((extent.start..extent.end()).zip(first_byte..));
        }
        content
    }

    fn two_files_in_one_chunk() -> Meta {
        let disk: Arc<dyn Disk> = Arc::new(Simulated::default());
        Tables::create(Arc::clone(&disk), 0, Position::default()).unwrap();
        let opened = Tables::open(disk, 0, Access::ReadWrite).unwrap();
        let mut meta = Meta::new(Arc::new(opened.tables), 0, opened.only_in_copy);
        let mut txn = Txn::new(&mut meta);
        txn.replace_chunk(ChunkId(1), None, Some(&Chunk::default())).unwrap();
        for ino in [FILE, CLONE] {
            for range in MAPPED {
                txn.map(ino, copy_in(1, range)).unwrap();
            }
        }
        txn.finish().unwrap();
        meta
    }

    fn relocate(meta: &mut Meta, target: Extent) -> Result<()> {
        let mut txn = Txn::new(meta);
        if txn.find_chunk(target.slice.chunk)?.is_none() {
            txn.replace_chunk(target.slice.chunk, None, Some(&Chunk::default()))?;
        }
        txn.relocate(FILE, target)?;
        txn.finish()
    }

    #[test]
    fn relocating_changes_no_content() {
        let mut rng = Rng::with_seed(1);
        let mut meta = two_files_in_one_chunk();
        let expected = content(&meta, FILE);
        let extents_of_clone = extents(&meta, CLONE);
        for _ in 0..500 {
            let mapped = rng.choice(MAPPED).unwrap();
            let start = rng.u64(mapped.clone());
            let target = copy_in(rng.u64(1..5), start..rng.u64(start + 1..=mapped.end));
            relocate(&mut meta, target).unwrap();
            assert_eq!(content(&meta, FILE), expected);
            assert_eq!(extents(&meta, CLONE), extents_of_clone);
            let referenced_bytes: u64 =
                meta.chunks(ChunkId(0)).map(|row| row.unwrap().1.referenced_bytes).sum();
            assert_eq!(referenced_bytes, 2 * expected.len() as u64);
        }
    }

    #[test]
    fn pieces_that_come_to_lie_together_are_joined() {
        let mut meta = two_files_in_one_chunk();
        for range in [0..100, 300..400, 100..300] {
            relocate(&mut meta, copy_in(2, range)).unwrap();
        }
        assert_eq!(extents(&meta, FILE), [copy_in(2, 0..400), copy_in(1, 500..1000)]);
    }

    #[test]
    fn relocating_never_fills_a_hole() {
        let mut meta = two_files_in_one_chunk();
        let before = extents(&meta, FILE);
        assert!(matches!(relocate(&mut meta, copy_in(2, 300..600)), Err(Error::Damaged(_))));
        assert_eq!(extents(&meta, FILE), before);
    }
}
