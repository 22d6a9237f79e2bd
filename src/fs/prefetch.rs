//! Watches how files are read, and decodes ahead of sequential reads and tree walks.
//!
//! It passes over every error, and leaves that to the read that needs the data.

mod stream;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use self::stream::{LARGE_READ, MAX_WINDOW, Stream};
use crate::error::Result;
use crate::meta::{Chunk, Ino, Inode, Meta};
use crate::segments::{ChunkId, Place};
use crate::store::Chunks;
use crate::threads::{Pool, priority};

/// One read asks for at most one part in this many of the cache.
const SHARE_OF_CACHE: u64 = 4;
const MAX_EXTENTS: usize = 256;
const MAX_QUEUED: usize = 128;
/// Chunk ids follow the order of writing, which is near the order of a walk, forwards or backwards.
const NEIGHBOURS: u64 = 4;
/// This many files read from their start in one chunk make a walk.
const WALK_AFTER: u32 = 2;
const TRACKED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Prefetch {
    chunks: Arc<Chunks>,
    pool: Pool,
    queue: Arc<Queue>,
    streams: Mutex<LruCache<Ino, Stream>>,
    /// How many files were started in each recent chunk.
    files_started: Mutex<LruCache<ChunkId, u32>>,
}

#[derive(Default)]
struct Queue {
    /// The jobs that wait for a thread, cancelled ones too.
    jobs: AtomicUsize,
    not_cancelled: Mutex<HashSet<ChunkId>>,
}

/// What one read tells of the next ones.
pub(super) struct Outlook {
    pub is_long_stream: bool,
    may_rebuild: bool,
    wanted: Vec<(ChunkId, Place)>,
    /// The decoded bytes that may still be added to `wanted`.
    room: u64,
}

impl Outlook {
    fn want(&mut self, id: ChunkId, chunk: &Chunk) {
        if let (Ok(place), Some(stored)) = (chunk.place(id), &chunk.stored)
            && (self.may_rebuild || !chunk.is_rebuilt())
            && !self.wanted.contains(&(id, place))
            && let Some(room) = self.room.checked_sub(stored.len.into())
        {
            self.room = room;
            self.wanted.push((id, place));
        }
    }
}

impl Prefetch {
    pub fn start(chunks: Arc<Chunks>, threads: usize) -> Result<Self> {
        Ok(Self {
            chunks,
            pool: Pool::new("prefetch", threads, priority::run_in_bulk)?,
            queue: Arc::default(),
            streams: Mutex::new(LruCache::new(TRACKED)),
            files_started: Mutex::new(LruCache::new(TRACKED)),
        })
    }

    /// Notes a read, which is about to load `first_chunk` itself.
    pub fn observe(
        &self,
        meta: &Meta,
        ino: Ino,
        inode: &Inode,
        read: &Range<u64>,
        first_chunk: Option<ChunkId>,
    ) -> Outlook {
        let room = self.chunks.cache().budget() / SHARE_OF_CACHE;
        let mut outlook =
            Outlook { is_long_stream: false, may_rebuild: false, wanted: Vec::new(), room };
        let is_whole_small_file =
            read.end - read.start == inode.size && inode.size <= 2 * LARGE_READ;
        if !is_whole_small_file {
            let mut streams = self.streams.lock();
            let stream = streams.get_or_insert_mut(ino, Stream::default);
            let ahead = stream.advance(read, MAX_WINDOW.min(room / 2));
            outlook.is_long_stream = stream.is_long();
            outlook.may_rebuild = stream.is_worth_rebuilding_for();
            drop(streams);
            if let Some(ahead) = ahead {
                self.want_range(&mut outlook, meta, ino, ahead, first_chunk);
            }
        }
        if let Some(id) = first_chunk
            && read.start == 0
            && self.count_file_started_in(id) == WALK_AFTER
        {
            self.want_neighbours(&mut outlook, meta, id);
        }
        outlook
    }

    fn want_range(
        &self,
        outlook: &mut Outlook,
        meta: &Meta,
        ino: Ino,
        range: Range<u64>,
        except: Option<ChunkId>,
    ) {
        for extent in meta.extents(ino, range.start, range.end).take(MAX_EXTENTS).flatten() {
            let id = extent.slice.chunk;
            if Some(id) != except
                && !self.chunks.cache().expects(id)
                && let Ok(chunk) = meta.chunk(id)
            {
                outlook.want(id, &chunk);
            }
        }
    }

    fn want_neighbours(&self, outlook: &mut Outlook, meta: &Meta, centre: ChunkId) {
        let first = ChunkId(centre.0.saturating_sub(NEIGHBOURS));
        for (id, chunk) in meta.chunks(first).take(2 * NEIGHBOURS as usize + 1).flatten() {
            // A guess is not worth seconds of a model's time.
            if id != centre && !self.chunks.cache().expects(id) && !chunk.decodes_slowly() {
                outlook.want(id, &chunk);
            }
        }
    }

    fn count_file_started_in(&self, id: ChunkId) -> u32 {
        let mut files_started = self.files_started.lock();
        let count = files_started.get_or_insert_mut(id, || 0);
        *count = count.saturating_add(1);
        *count
    }

    /// The caller holds no view of the metadata, since with no threads the work is done at once.
    pub fn fetch(&self, outlook: &Outlook) {
        for &(id, place) in &outlook.wanted {
            let is_full = self.queue.jobs.load(Ordering::Relaxed) >= MAX_QUEUED;
            if is_full || !self.queue.not_cancelled.lock().insert(id) {
                continue;
            }
            self.queue.jobs.fetch_add(1, Ordering::Relaxed);
            let queue = Arc::clone(&self.queue);
            let chunks = Arc::clone(&self.chunks);
            self.pool.submit(move || {
                queue.jobs.fetch_sub(1, Ordering::Relaxed);
                let is_still_wanted = queue.not_cancelled.lock().remove(&id);
                if is_still_wanted && !chunks.cache().expects(id) {
                    let _ = chunks.load(chunks.cache(), id, place);
                }
            });
        }
    }

    /// For a reader that overtakes the threads, or they would decode what it has already used and evicted.
    pub fn cancel(&self, id: ChunkId) {
        self.queue.not_cancelled.lock().remove(&id);
    }
}
