//! Enters the landmarks of rewritten data in the index again, so that copies of it are still recognised.

use std::collections::BTreeMap;

use super::Source;
use super::gathered::OldSlice;
use super::moves::Move;
use crate::error::Result;
use crate::maintain::rows::PAGE;
use crate::meta::{ChunkByte, Fingerprint};
use crate::segments::Cache;
use crate::store::Store;
use crate::store::probe::{Landmark, PROBE_EVERY, PROBE_LEN, Probe, is_found_by_block_hash};

/// The landmarks in the old slices that have yet to be moved.
#[derive(Default)]
pub(super) struct Landmarks(BTreeMap<ChunkByte, Fingerprint>);

impl Landmarks {
    /// The cache has the chunks of these slices, as far as it is large enough.
    pub fn find_in(
        &mut self,
        store: &Store,
        cache: &Cache,
        source: &Source,
        slices: &[OldSlice],
    ) -> Result<()> {
        let size = source.inode.size;
        if source.destination.target.deduplicate
            && is_found_by_block_hash(size)
            && source.inode.mapped == size
        {
            return Ok(());
        }
        for old in slices {
            let end = old.file_offset + u64::from(old.slice.len);
            for start in (Probe::start_before(old.file_offset)..end).step_by(PROBE_EVERY as usize) {
                if old.file_offset >= start + PROBE_LEN {
                    continue;
                }
                let probe = Probe::at(&store.meta(), source.destination.ino, size, start)?;
                let Some(probe) = probe.filter(|probe| probe.first_byte().is_in(old.slice)) else {
                    continue;
                };
                // Damage is reported for the slices themselves.
                if let Ok(Some(bytes)) =
                    probe.bytes(|slice| store.chunks().copy_slice(cache, slice))
                {
                    let Landmark { fingerprint, first_byte } = probe.landmark(store.salt(), &bytes);
                    self.0.insert(first_byte, fingerprint);
                }
            }
        }
        Ok(())
    }

    /// Gives those that these moves take along, at their new places.
    pub fn take_moved(&mut self, moves: &[Move]) -> Vec<Landmark> {
        let mut moved = Vec::new();
        for step in moves {
            let first = ChunkByte::first_of(step.from);
            let end = ChunkByte { offset: step.from.end(), ..first };
            for (byte, fingerprint) in self.0.extract_if(first..end, |_, _| true) {
                let first_byte =
                    ChunkByte::first_of(step.to.part(byte.offset.0 - first.offset.0, 1));
                moved.push(Landmark { fingerprint, first_byte });
            }
        }
        moved
    }

    /// For moves that have been carried out.
    pub fn enter_moved(&mut self, store: &Store, moves: &[Move]) -> Result<()> {
        for landmarks in self.take_moved(moves).chunks(PAGE) {
            store.transact(|txn| {
                for landmark in landmarks {
                    txn.put_fingerprint(&landmark.fingerprint, landmark.first_byte);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
