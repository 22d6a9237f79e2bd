//! Probes: the stretches of a file by which a copy of it is recognised.
//!
//! They lie at fixed offsets, so a file has the same ones however it was written, and unique data is hardly hashed.
//! Their sizes decide what the index can find again, so they must stay as they are.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::Result;
use crate::meta::{ChunkByte, Extent, Fingerprint, Hash, Ino, Meta};
use crate::segments::Slice;

/// A probe begins at each multiple of this.
pub const PROBE_EVERY: u64 = 1 << 20;
/// Longer than the licence or the preamble that different files have in common. A file's end cuts it short.
pub const PROBE_LEN: u64 = 16 << 10;
/// Less than this compresses to about the size of its row in the index.
const MIN_PROBE: u64 = 128;
const MAX_EXTENTS: usize = 1024;

pub struct Probe {
    /// Within the file.
    pub range: Range<u64>,
    /// Never empty. Holes count as zeros, since which zeros become holes depends on the sizes of the writes.
    pub extents: Vec<Extent>,
}

/// A row for the index.
#[derive(Debug, Clone, Copy)]
pub struct Landmark {
    pub fingerprint: Fingerprint,
    /// The first byte of the probe that is not in a hole.
    pub first_byte: ChunkByte,
}

impl Probe {
    /// Where the last probe begins that does not begin behind `offset`.
    pub fn start_before(offset: u64) -> u64 {
        offset - offset % PROBE_EVERY
    }

    /// `None` if the file has too little data at `start`, or has it in too many pieces.
    pub fn at(meta: &Meta, ino: Ino, file_size: u64, start: u64) -> Result<Option<Self>> {
        let range = start..file_size.min(start + PROBE_LEN);
        if range.end < start + MIN_PROBE {
            return Ok(None);
        }
        let extents = meta.extents_within(ino, range.clone(), MAX_EXTENTS)?;
        let is_usable = (1..MAX_EXTENTS).contains(&extents.len());
        Ok(is_usable.then_some(Self { range, extents }))
    }

    pub fn first_byte(&self) -> ChunkByte {
        ChunkByte::first_of(self.extents[0].slice)
    }

    /// `None` if `read` has no bytes for some slice.
    pub fn bytes(
        &self,
        mut read: impl FnMut(Slice) -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        for extent in &self.extents {
            let Some(part) = read(extent.slice)? else { return Ok(None) };
            bytes.resize((extent.start - self.range.start) as usize, 0);
            bytes.extend(part);
        }
        bytes.resize((self.range.end - self.range.start) as usize, 0);
        Ok(Some(bytes))
    }

    pub fn landmark(&self, salt: u64, bytes: &[u8]) -> Landmark {
        let hash = xxh3_64_with_seed(bytes, salt).to_le_bytes();
        let fingerprint = std::array::from_fn(|index| hash[index]);
        Landmark { fingerprint, first_byte: self.first_byte() }
    }
}

/// A file this short is one block. Once it is optimized it is found by that block's hash, and needs no landmark.
pub fn is_found_by_block_hash(file_size: u64) -> bool {
    file_size <= PROBE_LEN
}

/// With the owner in the hash, equal content of different owners is never found.
pub fn hash_block(salt: u64, owner: u32, block: &[u8]) -> Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&salt.to_le_bytes()).update(&owner.to_le_bytes()).update(block);
    let mut hash = Hash::default();
    hasher.finalize_xof().fill(&mut hash);
    hash
}
