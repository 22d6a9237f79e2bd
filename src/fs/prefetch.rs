//! Watches how files are read, and decodes ahead of sequential reads and tree walks.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use super::Fs;
use crate::codec::Pipeline;
use crate::error::Result;
use crate::meta::{Chunk, Ino, Inode, Meta};
use crate::segments::{ChunkId, Place};
use crate::threads::{Pool, priority};

const WINDOW: u64 = 8 << 20;
/// The kernel sends readahead from several threads, so large reads arrive a little out of order.
const LARGE_READ: u64 = 64 << 10;
const MAX_EXTENTS: usize = 256;
const MAX_QUEUED: usize = 128;
/// Chunk ids follow the order of writing, which is near the order of a walk, forwards or backwards.
const NEIGHBOURS: u64 = 4;
/// This many files read from their start in one chunk make a walk.
const WALK_AFTER: u32 = 2;
const RANDOM_AFTER: u32 = 64;
const TRACKED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Prefetch {
    pool: Pool,
    /// The jobs that wait for a worker, and those of their chunks that no reader has decoded meanwhile.
    jobs: AtomicUsize,
    queued: Mutex<HashSet<ChunkId>>,
    streams: Mutex<LruCache<Ino, Stream>>,
    /// How many files were started in each recent chunk.
    visits: Mutex<LruCache<ChunkId, u32>>,
}

#[derive(Default)]
struct Stream {
    next: u64,
    /// The bytes read in order up to `next`.
    run: u64,
    fetched_to: u64,
    /// Rises with each jump and falls with each read in order.
    randomness: u32,
}

#[derive(Default)]
pub(super) struct Pattern {
    pub is_stream: bool,
    turned_random: bool,
    wanted: Vec<(ChunkId, Place)>,
}

impl Prefetch {
    pub fn new(threads: usize) -> Result<Self> {
        let (streams, visits) =
            (Mutex::new(LruCache::new(TRACKED)), Mutex::new(LruCache::new(TRACKED)));
        Ok(Self {
            pool: Pool::new("prefetch", threads, priority::run_in_bulk)?,
            jobs: AtomicUsize::new(0),
            queued: Mutex::default(),
            streams,
            visits,
        })
    }

    /// False if the chunk is queued already, or the queue is full.
    fn enqueue(&self, id: ChunkId) -> bool {
        let is_added =
            self.jobs.load(Ordering::Relaxed) < MAX_QUEUED && self.queued.lock().insert(id);
        self.jobs.fetch_add(is_added.into(), Ordering::Relaxed);
        is_added
    }

    /// Takes a chunk off the queue; true if it was there. A reader that overtakes the workers does so too,
    /// or they would decode what it has already used and evicted.
    pub fn claim(&self, id: ChunkId) -> bool {
        self.queued.lock().remove(&id)
    }
}

impl Stream {
    /// Notes a read, and gives the range to fetch.
    fn advance(&mut self, read: &Range<u64>, window: u64) -> Range<u64> {
        let len = read.end - read.start;
        if read.start == self.next
            || (len >= LARGE_READ && read.start.abs_diff(self.next) <= WINDOW)
        {
            (self.next, self.run) = (self.next.max(read.end), self.run + len);
            self.randomness = self.randomness.saturating_sub(1);
        } else {
            let randomness = self.randomness.saturating_add(u32::from(len < LARGE_READ));
            *self = Self { next: read.end, run: len, fetched_to: 0, randomness };
        }
        if self.run < LARGE_READ {
            return 0..0;
        }
        let from = self.fetched_to.max(read.start);
        // Waking the workers is dear, so a long stream gives them a good part of the window at a time.
        if self.run > window && from.saturating_sub(self.next) > window * 5 / 8 {
            return 0..0;
        }
        self.fetched_to = from.max(self.next.saturating_add(window.min(4 * self.run)));
        from..self.fetched_to
    }
}

impl Fs {
    /// Errors are left for the read that needs the data.
    pub(super) fn look_ahead(
        &self,
        meta: &Meta,
        ino: Ino,
        inode: &Inode,
        read: Range<u64>,
        first: Option<ChunkId>,
    ) -> Pattern {
        let mut pattern = Pattern::default();
        let budget = self.cache.budget() / 4;
        let mut room = budget;
        let mut want = |id: ChunkId, chunk: &Chunk| {
            if let (Ok(place), Some(stored)) = (chunk.place(id), &chunk.stored)
                && !pattern.wanted.contains(&(id, place))
                && let Some(left) = room.checked_sub(stored.len.into())
            {
                room = left;
                pattern.wanted.push((id, place));
            }
        };
        if read.end - read.start < inode.size || inode.size > 2 * LARGE_READ {
            let mut streams = self.prefetch.streams.lock();
            let stream = streams.get_or_insert_mut(ino, Stream::default);
            let ahead = stream.advance(&read, WINDOW.min(budget / 2));
            pattern.is_stream = stream.run >= WINDOW;
            pattern.turned_random = stream.randomness >= RANDOM_AFTER && !inode.random_reads;
            drop(streams);
            let extents = (!ahead.is_empty()).then(|| meta.extents(ino, ahead.start, ahead.end));
            for id in extents
                .into_iter()
                .flatten()
                .take(MAX_EXTENTS)
                .flatten()
                .map(|extent| extent.slice.chunk)
            {
                if Some(id) != first && !self.cache.expects(id) {
                    meta.chunk(id).iter().for_each(|chunk| want(id, chunk));
                }
            }
        }
        if let Some(id) = first.filter(|id| read.start == 0 && self.visit(*id) == WALK_AFTER) {
            let near = meta
                .chunks(ChunkId(id.0.saturating_sub(NEIGHBOURS)))
                .take(2 * NEIGHBOURS as usize + 1)
                .flatten();
            for (other, chunk) in
                near.filter(|(other, _)| !self.cache.expects(*other) && *other != id)
            {
                // A guess is not worth seconds of a model's time.
                let codec =
                    chunk.stored.as_ref().and_then(|stored| stored.codec.parse::<Pipeline>().ok());
                if codec.is_some_and(|codec| !codec.decodes_slowly()) {
                    want(other, &chunk);
                }
            }
        }
        pattern
    }

    fn visit(&self, id: ChunkId) -> u32 {
        let mut visits = self.prefetch.visits.lock();
        let count = visits.get_or_insert_mut(id, || 0);
        *count = count.saturating_add(1);
        *count
    }

    pub(super) fn start_prefetch(&self, ino: Ino, pattern: &Pattern) {
        if pattern.turned_random {
            // Only a hint, which a read-only store does without.
            let _ = self.record(|txn| {
                txn.update_inode(ino, |_, inode| {
                    inode.random_reads = true;
                    Ok(())
                })
            });
        }
        for &(id, place) in &pattern.wanted {
            let Some(fs) = self.this.upgrade().filter(|_| self.prefetch.enqueue(id)) else {
                continue;
            };
            self.prefetch.pool.submit(move || {
                fs.prefetch.jobs.fetch_sub(1, Ordering::Relaxed);
                if fs.prefetch.claim(id) && !fs.cache.expects(id) {
                    let _ = fs.cache.load(id, || fs.segments.decode(id, place));
                }
            });
        }
    }
}
