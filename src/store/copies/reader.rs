//! Gets one search the bytes of other chunks, as far as decoding them is worth it, and verifies those chunks.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Copies;
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::meta::Chunk;
use crate::segments::{ChunkId, Slice};
use crate::store::buffers::Buffer;

/// Decoded bytes. This much is there from the start, for a tree that is copied in another order than it was packed.
const MAX_CREDIT: u64 = 256 << 20;
const CREDIT_PER_SHARED_BYTE: u64 = 16;
/// The bytes of a chunk that takes seconds to decode count this many times.
const COST_OF_SLOW_BYTE: u64 = 16;
const MAX_LOADS_IN_COMMIT: u32 = 16;

/// How long a search may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// A commit is doing it.
    Brief,
    /// An encoder is doing it, which a commit can overtake.
    Ample,
}

/// The bytes that searches may still decode. So a few known files amid unique ones cannot make writing crawl.
pub(super) struct Credit(AtomicU64);

impl Default for Credit {
    fn default() -> Self {
        Self(AtomicU64::new(MAX_CREDIT))
    }
}

impl Credit {
    pub fn earn_for_written(&self, bytes: u64) {
        self.0.update(Relaxed, Relaxed, |credit| MAX_CREDIT.min(credit + bytes));
    }

    pub fn earn_for_shared(&self, bytes: u64) {
        self.earn_for_written(CREDIT_PER_SHARED_BYTE * bytes);
    }

    fn try_spend(&self, bytes: u64) -> bool {
        self.0.try_update(Relaxed, Relaxed, |credit| credit.checked_sub(bytes)).is_ok()
    }
}

pub(super) struct Reader<'a> {
    copies: &'a Copies,
    buffer: &'a Buffer,
    patience: Patience,
    loads: u32,
    is_sound: HashMap<ChunkId, bool>,
}

impl<'a> Reader<'a> {
    pub fn new(copies: &'a Copies, buffer: &'a Buffer, patience: Patience) -> Self {
        Self { copies, buffer, patience, loads: 0, is_sound: HashMap::new() }
    }

    /// `None` if the chunk has died, is damaged, or would take too long.
    pub fn read(&mut self, slice: Slice) -> Result<Option<Vec<u8>>> {
        let id = slice.chunk;
        if id == self.buffer.id {
            return Ok(Some(slice.of(&self.buffer.data)?.to_vec()));
        }
        let cache = self.copies.chunks.cache();
        if let Some(chunk) = cache.peek(id) {
            return Ok(Some(slice.of(&chunk)?.to_vec()));
        }
        let Some(row) = self.copies.metadata.read().find_chunk(id)? else { return Ok(None) };
        let len = row.stored.as_ref().map(|stored| stored.len);
        // Whoever is decoding it already has paid for that.
        let is_paid_for = !takes_seconds(&row) && cache.expects(id);
        if let Some(len) = len
            && !is_paid_for
            && !self.try_to_afford(&row, len.into())
        {
            return Ok(None);
        }
        let bytes = self.copies.chunks.copy_slice(cache, slice).unwrap_or(None);
        if len == Some(slice.len) {
            // No other part of the copy will need it.
            cache.evict(id);
        }
        Ok(bytes)
    }

    fn try_to_afford(&mut self, chunk: &Chunk, len: u64) -> bool {
        self.loads += 1;
        if takes_seconds(chunk) {
            let encoding_takes_as_long = match &*self.buffer.policy {
                Policy::Profile(profile) => {
                    *profile >= chunk.policy.parse().unwrap_or(Profile::Archive).max(Profile::Tight)
                }
                Policy::Codec(pipeline) => pipeline.decodes_slowly(),
            };
            return self.patience == Patience::Ample
                && encoding_takes_as_long
                && self.copies.credit.try_spend(COST_OF_SLOW_BYTE * len);
        }
        (self.patience == Patience::Ample || self.loads <= MAX_LOADS_IN_COMMIT)
            && self.copies.credit.try_spend(len)
    }

    /// Whether the chunk is whole on the disk, or yet to be written. The cache may have outlived its frame, and
    /// writing a file again must heal it.
    pub fn is_sound(&mut self, id: ChunkId) -> Result<bool> {
        if let Some(&is_sound) = self.is_sound.get(&id) {
            return Ok(is_sound);
        }
        let chunks = &self.copies.chunks;
        let is_sound = match chunks.place_of(id)? {
            Some(place) => matches!(chunks.verify(id, place), Ok(Some(_))),
            None => true,
        };
        self.is_sound.insert(id, is_sound);
        Ok(is_sound)
    }
}

/// `small` gives a model no more than it decodes in a few milliseconds.
fn takes_seconds(chunk: &Chunk) -> bool {
    chunk.policy != Profile::Small.name() && chunk.decodes_slowly()
}
