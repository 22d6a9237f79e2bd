//! Remembers the files whose compressed streams someone is reading. Only for those is a chunk rebuilt on a guess.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::meta::Ino;

/// From this size a file's header and directory are stored apart from its streams. In a smaller one, the page that
/// would then be stored twice costs more than a percent.
pub const MIN_FILE_WITH_EDGES: u64 = 256 << 10;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(2);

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
