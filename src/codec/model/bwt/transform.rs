//! The Burrows-Wheeler transform and its inverse.
//!
//! Undoing it is a chain of cache misses. A block is therefore cut into lanes, each with its own
//! starting row, and the chains of all lanes are followed together so that their misses overlap.

use libsais::BwtConstruction;
use libsais::bwt::AuxIndicesSamplingRate;

use crate::codec::{Error, Result};

/// A row and a byte must share 32 bits. Only a filter's output can need a second block.
pub const MAX_BLOCK: usize = 1 << 24;
const MAX_LANES: usize = 16;
const MIN_LANE: usize = 1 << 14;
/// Lanes lie a power of two apart and so share cache sets; they are written this much at a time.
const TILE: usize = 64;

fn lane_len(len: usize) -> usize {
    len.div_ceil(MAX_LANES).next_power_of_two().max(MIN_LANE)
}

pub fn lanes(len: usize) -> usize {
    len.div_ceil(lane_len(len))
}

/// A block of `1..=MAX_BLOCK` bytes, transformed. Its rows are its suffixes in sorted order.
pub struct Sorted {
    /// The block's last byte, then the byte before each row, leaving out the whole block's row.
    pub column: Vec<u8>,
    /// The row at which each lane starts.
    pub starts: Vec<u32>,
}

impl Sorted {
    pub fn new(block: &[u8]) -> Result<Self> {
        let sorted = BwtConstruction::for_text(block)
            .with_owned_temporary_array_buffer32()
            .single_threaded()
            .with_aux_indices(AuxIndicesSamplingRate::from(lane_len(block.len()) as i32))
            .run()
            .map_err(|error| Error::Unsupported(format!("suffix sorting failed: {error:?}")))?;
        let (column, starts, _) = sorted.into_parts();
        // The library counts the empty suffix as row zero.
        Ok(Self { column, starts: starts.iter().map(|row| *row as u32 - 1).collect() })
    }

    /// Fills `block`, which is as long as the column.
    pub fn restore(self, block: &mut [u8]) -> Result<()> {
        if self.starts.iter().any(|row| *row as usize >= block.len()) {
            return Err(Error::Corrupt("a starting row is outside the block"));
        }
        let steps = self.steps();
        let lane_len = lane_len(block.len());
        let mut rows = self.starts;
        let mut tiles = [[0; TILE]; MAX_LANES];
        for offset in (0..lane_len.min(block.len())).step_by(TILE) {
            for at in 0..TILE {
                for (row, tile) in rows.iter_mut().zip(&mut tiles) {
                    let step = steps[*row as usize];
                    tile[at] = step as u8;
                    *row = step >> 8;
                }
            }
            for (lane, tile) in block.chunks_mut(lane_len).zip(&tiles) {
                let rest = lane.get_mut(offset..).unwrap_or_default();
                let size = rest.len().min(TILE);
                rest[..size].copy_from_slice(&tile[..size]);
            }
        }
        Ok(())
    }

    /// For each row, the row of the suffix that is one byte shorter, above the row's first byte.
    fn steps(&self) -> Vec<u32> {
        let mut next = [0; 256];
        self.column.iter().for_each(|byte| next[usize::from(*byte)] += 1);
        let mut sum = 0;
        for slot in &mut next {
            sum += std::mem::replace(slot, sum);
        }
        let mut steps = vec![0; self.column.len()];
        let whole = self.starts[0];
        for (index, &byte) in (0u32..).zip(&self.column) {
            // The first byte leads to the empty suffix, whose row is never read.
            let row = index.saturating_sub(u32::from(index <= whole));
            let slot = &mut next[usize::from(byte)];
            steps[*slot] = row << 8 | u32::from(byte);
            *slot += 1;
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn abracadabra_gathers_its_letters() {
        let sorted = Sorted::new(b"abracadabra").unwrap();
        assert_eq!(sorted.column, b"ardrcaaaabb");
        assert_eq!(sorted.starts, [2]);
    }

    #[test]
    fn blocks_that_end_anywhere_in_a_lane_are_restored() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [1, 2, TILE, MIN_LANE - 1, MIN_LANE, MIN_LANE + 1, MAX_LANES * MIN_LANE + 1] {
            let block: Vec<u8> = (0..len).map(|_| rng.u8(..3)).collect();
            let sorted = Sorted::new(&block).unwrap();
            assert_eq!(sorted.starts.len(), lanes(len));
            let mut restored = vec![0; len];
            sorted.restore(&mut restored).unwrap();
            assert_eq!(restored, block);
        }
    }

    #[test]
    fn a_start_outside_the_block_is_rejected() {
        assert!(Sorted { column: vec![1, 2, 3], starts: vec![3] }.restore(&mut [0; 3]).is_err());
    }
}
