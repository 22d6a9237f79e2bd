//! Remembers the files whose compressed streams someone is reading. Only for those is a chunk rebuilt on a guess.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::error::Result;
use crate::meta::{Ino, Inode, Meta};

/// From this size a file's header and directory are stored apart from its streams. In a smaller one, the page that
/// would then be stored twice costs more than a percent.
pub const MIN_FILE_WITH_EDGES: u64 = 256 << 10;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(2);

/// It goes by the chunk in the middle of the file.
pub(super) fn has_edges(meta: &Meta, ino: Ino, inode: &Inode) -> Result<bool> {
    if inode.size < MIN_FILE_WITH_EDGES || inode.mapped == 0 {
        return Ok(false);
    }
    let Some(extent) = meta.extents(ino, inode.size / 2, u64::MAX).next() else { return Ok(false) };
    Ok(meta.find_chunk(extent?.slice.chunk)?.is_some_and(|chunk| chunk.is_rebuilt()))
}

pub(super) struct Rebuilding {
    last_read: Mutex<LruCache<Ino, Instant>>,
}

impl Default for Rebuilding {
    fn default() -> Self {
        Self { last_read: Mutex::new(LruCache::new(REMEMBERED_FILES)) }
    }
}

impl Rebuilding {
    pub fn note_read_of_streams(&self, ino: Ino) {
        self.last_read.lock().put(ino, Instant::now());
    }

    pub fn is_wanted(&self, ino: Ino) -> bool {
        self.last_read.lock().peek(&ino).is_some_and(|time| time.elapsed() < REMEMBERED_FOR)
    }
}
