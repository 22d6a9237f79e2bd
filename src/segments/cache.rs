//! Decoded chunks under a budget in bytes. Readers of one chunk share a single decoding.
//!
//! The `lru` crate keeps the order. Caches that also weigh and load entries evict by rules of their own, and
//! this one must keep its newest chunk however large that is.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::address::ChunkId;
use crate::error::Result;
use crate::threads::blocking;

/// What an entry costs beyond its bytes, so that tiny chunks cannot exceed the budget.
const ENTRY_OVERHEAD: usize = 160;
/// Two of the largest chunks, so that a reader and what is decoded ahead of it do not evict each other.
const NEVER_LENT: u64 = 33 << 20;

type Loading = Arc<OnceLock<Result<Arc<Vec<u8>>>>>;

#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct CacheStats {
    pub hits: u64,
    pub misses: u64,
    pub bytes: u64,
}

pub struct Cache {
    budget: u64,
    inner: Mutex<Inner>,
}

struct Inner {
    ready: LruCache<ChunkId, Arc<Vec<u8>>>,
    loading: HashMap<ChunkId, Loading>,
    stats: CacheStats,
    /// The budget, less what is lent.
    limit: u64,
}

fn cost(data: &Vec<u8>) -> u64 {
    (data.capacity() + ENTRY_OVERHEAD) as u64
}

impl Cache {
    pub fn new(budget: u64) -> Self {
        let inner = Inner {
            ready: LruCache::unbounded(),
            loading: HashMap::new(),
            stats: CacheStats::default(),
            limit: budget,
        };
        Self { budget, inner: Mutex::new(inner) }
    }

    /// Less what is lent.
    pub fn budget(&self) -> u64 {
        self.inner.lock().limit
    }

    /// Keeps this much below the budget until the next call, and gives the bytes that it has evicted for that.
    pub fn lend(&self, bytes: u64) -> u64 {
        let mut inner = self.inner.lock();
        let before = inner.stats.bytes;
        inner.limit = self.budget.saturating_sub(bytes).max(self.budget.min(NEVER_LENT));
        inner.shrink_to_limit();
        before - inner.stats.bytes
    }

    pub fn stats(&self) -> CacheStats {
        self.inner.lock().stats
    }

    /// Whether the chunk is here or on its way.
    pub fn expects(&self, id: ChunkId) -> bool {
        let inner = self.inner.lock();
        inner.ready.contains(&id) || inner.loading.contains_key(&id)
    }

    /// The chunk if it is ready, counted as a hit or a miss.
    pub fn get(&self, id: ChunkId) -> Option<Arc<Vec<u8>>> {
        let mut inner = self.inner.lock();
        let found = inner.ready.get(&id).cloned();
        match found {
            Some(_) => inner.stats.hits += 1,
            None => inner.stats.misses += 1,
        }
        found
    }

    /// As `get`, but not counted.
    pub fn peek(&self, id: ChunkId) -> Option<Arc<Vec<u8>>> {
        self.inner.lock().ready.get(&id).cloned()
    }

    /// The chunk from the cache, from another thread's `load`, or from this one's. Errors are not kept.
    pub fn load(
        &self,
        id: ChunkId,
        load: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Arc<Vec<u8>>> {
        let loading = {
            let mut inner = self.inner.lock();
            if let Some(data) = inner.ready.get(&id) {
                return Ok(Arc::clone(data));
            }
            Arc::clone(inner.loading.entry(id).or_default())
        };
        blocking::announce();
        let finish = || {
            let result = load().map(Arc::new);
            let mut inner = self.inner.lock();
            inner.loading.remove(&id);
            if let Ok(data) = &result {
                inner.insert(id, Arc::clone(data));
            }
            result
        };
        loading.get_or_init(finish).clone()
    }

    pub fn evict(&self, id: ChunkId) {
        let mut inner = self.inner.lock();
        if let Some(data) = inner.ready.pop(&id) {
            inner.stats.bytes -= cost(&data);
        }
    }
}

impl Inner {
    fn insert(&mut self, id: ChunkId, data: Arc<Vec<u8>>) {
        self.stats.bytes += cost(&data);
        if let Some(replaced) = self.ready.put(id, data) {
            self.stats.bytes -= cost(&replaced);
        }
        self.shrink_to_limit();
    }

    fn shrink_to_limit(&mut self) {
        // The newest chunk stays even if it alone is over the budget, or every read would decode it again.
        while self.stats.bytes > self.limit
            && self.ready.len() > 1
            && let Some((_, oldest)) = self.ready.pop_lru()
        {
            self.stats.bytes -= cost(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    #[test]
    fn concurrent_readers_decode_a_chunk_once() {
        let cache = Cache::new(1 << 20);
        let loads = AtomicU32::new(0);
        let slow = || {
            loads.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(20));
            Ok(vec![7; 100])
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert_eq!(*cache.load(ChunkId(1), slow).unwrap(), [7; 100]));
            }
        });
        assert_eq!(loads.into_inner(), 1);
    }

    #[test]
    fn the_budget_counts_bytes_and_evicts_the_oldest() {
        let cache = Cache::new(10_000);
        for id in 0..10 {
            cache.load(ChunkId(id), || Ok(vec![0; 3000])).unwrap();
            assert!(cache.stats().bytes <= 10_000);
        }
        assert_eq!((0..10).filter(|id| cache.expects(ChunkId(*id))).collect::<Vec<_>>(), [7, 8, 9]);
    }
}
