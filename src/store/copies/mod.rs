//! Finds the parts of a sealed buffer that are stored already, before the buffer is encoded.
//!
//! 1. `probe` gives the fingerprint of a file's bytes at a few fixed places.
//! 2. `originals` looks that up, and finds the owner's other files that have the same bytes there.
//! 3. `comparison` compares the buffer with such a file, byte for byte, and relocates the extents that are equal.
//!
//! `search` takes a buffer through these steps, and `reader` gets it the bytes. A file that has matched is followed
//! from then on. Nothing here can fail a write: whatever is not found is simply stored.

mod comparison;
mod originals;
pub mod probe;
mod reader;
mod search;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;

use self::originals::Original;
use self::probe::Landmark;
use self::reader::Credit;
pub(super) use self::reader::Patience;
use self::search::Search;
use super::buffers::Buffer;
use super::chunks::Chunks;
use super::metadata::Metadata;
use crate::meta::{Extent, Ino, Inode};

const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(super) struct Copies {
    salt: u64,
    /// The original that each file's earlier buffers have matched.
    followed: Mutex<LruCache<Ino, Original>>,
    credit: Credit,
    last_search_found_some: AtomicBool,
    chunks: Arc<Chunks>,
    metadata: Arc<Metadata>,
}

/// An extent in the buffer, or as much of it as lies between the starts of two probes.
struct Part {
    ino: Ino,
    inode: Inode,
    extent: Extent,
}

/// The outcome for one buffer.
#[derive(Default)]
pub(super) struct Found {
    pub shared_bytes: u64,
    /// The rows of the index that point into the buffer.
    pub landmarks: Vec<Landmark>,
}

impl Copies {
    pub fn new(salt: u64, chunks: Arc<Chunks>, metadata: Arc<Metadata>) -> Self {
        Self {
            salt,
            followed: Mutex::new(LruCache::new(REMEMBERED_FILES)),
            credit: Credit::default(),
            last_search_found_some: AtomicBool::new(false),
            chunks,
            metadata,
        }
    }

    /// Points the buffer's extents at stored copies of their bytes, and enters the others in the index.
    pub fn share_known_content(&self, buffer: &Buffer, patience: Patience) -> Found {
        self.credit.earn_for_written(buffer.data.len() as u64);
        let mut search = Search::new(self, buffer, patience);
        // What was relocated before an error stands. An error that matters is met again in storing the buffer.
        let _ = search.run();
        let found = search.into_found();
        self.credit.earn_for_shared(found.shared_bytes);
        self.last_search_found_some.store(found.shared_bytes > 0, Relaxed);
        found
    }

    pub fn are_being_written(&self) -> bool {
        self.last_search_found_some.load(Relaxed)
    }

    fn followed_by(&self, ino: Ino) -> Option<Original> {
        self.followed.lock().get(&ino).copied()
    }

    fn follow(&self, ino: Ino, original: Option<Original>) {
        let mut followed = self.followed.lock();
        match original {
            Some(original) => followed.put(ino, original),
            None => followed.pop(&ino),
        };
    }
}
