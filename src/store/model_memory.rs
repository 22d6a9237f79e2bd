//! Shares memory between the cache, the models that decode for readers, and the encoders of rewrites.
//!
//! A reader never waits for an encoder, which may run at idle priority. Encoders leave room for readers instead, and the
//! cache shrinks while either needs much.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::segments::Cache;
use crate::threads::release_free_heap;

/// For all encoders at work.
pub const FOR_ENCODERS: usize = 460 << 20;
/// The same while readers need models too.
const FOR_ENCODERS_BESIDE_READERS: usize = FOR_ENCODERS / 2;
const READERS_EXPECTED_FOR: Duration = Duration::from_secs(10);
const MAX_DECODERS: usize = 2;
/// Beside encoders that hold more than this, only one model decodes at a time.
const OF_QUICK_ENCODERS: usize = 120 << 20;
/// What models may hold before the cache gives way.
const BESIDE_A_FULL_CACHE: usize = 160 << 20;
/// What a rewrite holds beside its encoders: gathered data, pending chunks and a cache of its own.
const OF_A_REWRITE: usize = 100 << 20;
const WORTH_RELEASING: u64 = 8 << 20;

pub struct ModelMemory {
    cache: Arc<Cache>,
    /// Taken before the cache's lock.
    held: Mutex<Held>,
    has_shrunk: Condvar,
}

#[derive(Default)]
struct Held {
    by_encoders: usize,
    by_decoders: usize,
    decoders: usize,
    last_decoded: Option<Instant>,
}

#[derive(Clone, Copy)]
enum Holder {
    Encoder,
    Decoder,
}

/// Gives its memory back when it is dropped.
pub struct Lease {
    memory: Arc<ModelMemory>,
    holder: Holder,
    bytes: usize,
}

impl Held {
    fn has_room_to_decode(&self) -> bool {
        self.decoders < if self.by_encoders > OF_QUICK_ENCODERS { 1 } else { MAX_DECODERS }
    }

    fn taken_from_cache(&self) -> u64 {
        let of_rewrite = if self.by_encoders > 0 { OF_A_REWRITE } else { 0 };
        (self.by_encoders + of_rewrite + self.by_decoders).saturating_sub(BESIDE_A_FULL_CACHE)
            as u64
    }
}

impl ModelMemory {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { cache, held: Mutex::default(), has_shrunk: Condvar::new() }
    }

    pub fn has_room_to_encode(&self, bytes: usize) -> bool {
        let held = self.held.lock();
        let expects_readers =
            held.last_decoded.is_some_and(|time| time.elapsed() < READERS_EXPECTED_FOR);
        held.by_encoders + bytes
            <= if expects_readers { FOR_ENCODERS_BESIDE_READERS } else { FOR_ENCODERS }
    }

    /// It does not wait, so that each rewrite can always keep one encoder at work.
    pub fn lease_for_encoder(self: &Arc<Self>, bytes: usize) -> Lease {
        let mut held = self.held.lock();
        held.by_encoders += bytes;
        self.take_from_cache(held);
        Lease { memory: Arc::clone(self), holder: Holder::Encoder, bytes }
    }

    /// Waits for other decoders. `cache` is where the result goes, which shows whether it is for a reader.
    pub fn lease_for_decoder(self: &Arc<Self>, bytes: usize, cache: &Cache) -> Lease {
        let mut held = self.held.lock();
        self.has_shrunk.wait_while(&mut held, |held| !held.has_room_to_decode());
        held.decoders += 1;
        held.by_decoders += bytes;
        if std::ptr::eq(cache, &*self.cache) {
            held.last_decoded = Some(Instant::now());
        }
        self.take_from_cache(held);
        Lease { memory: Arc::clone(self), holder: Holder::Decoder, bytes }
    }

    /// Small chunks lie on the heap, where a model with mappings of its own could not use their place.
    fn take_from_cache(&self, held: MutexGuard<Held>) {
        let evicted_bytes = self.cache.lend(held.taken_from_cache());
        drop(held);
        if evicted_bytes >= WORTH_RELEASING {
            release_free_heap();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut held = self.memory.held.lock();
        match self.holder {
            Holder::Encoder => held.by_encoders -= self.bytes,
            Holder::Decoder => {
                held.by_decoders -= self.bytes;
                held.decoders -= 1;
            }
        }
        self.memory.cache.lend(held.taken_from_cache());
        self.memory.has_shrunk.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::segments::ChunkId;

    const MIB: usize = 1 << 20;

    fn with_full_cache() -> (Arc<ModelMemory>, Arc<Cache>) {
        let cache = Arc::new(Cache::new(256 << 20));
        fill(&cache);
        (Arc::new(ModelMemory::new(Arc::clone(&cache))), cache)
    }

    fn fill(cache: &Cache) -> usize {
        for id in 0..64 {
            cache.load(ChunkId(id), || Ok(Vec::with_capacity(4 * MIB))).unwrap();
        }
        cache.stats().bytes as usize / MIB
    }

    #[test]
    fn the_cache_gives_way_to_large_models_and_grows_back() {
        let (memory, cache) = with_full_cache();
        let first = memory.lease_for_decoder(140 * MIB, &cache);
        assert!(fill(&cache) > 250);
        let second = memory.lease_for_decoder(140 * MIB, &cache);
        assert!(cache.stats().bytes as usize <= 136 * MIB && fill(&cache) <= 136);
        drop((first, second));
        assert!(fill(&cache) > 250);
    }

    #[test]
    fn a_reader_does_not_wait_for_encoders_and_they_then_leave_it_room() {
        let (memory, cache) = with_full_cache();
        let first = memory.lease_for_encoder(220 * MIB);
        drop(memory.lease_for_decoder(140 * MIB, &Cache::new(0)));
        assert!(memory.has_room_to_encode(220 * MIB));
        let second = memory.lease_for_encoder(220 * MIB);
        let reader = memory.lease_for_decoder(140 * MIB, &cache);
        assert!(!memory.held.lock().has_room_to_decode());
        drop((second, reader));
        assert!(!memory.has_room_to_encode(220 * MIB));
        drop(first);
        assert!(memory.has_room_to_encode(220 * MIB));
    }
}
