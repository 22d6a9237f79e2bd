//! Keeps the pages of a shared mapping from undoing a later `utimes`.
//!
//! Where writes go through, the daemon learns of a change to a mapping only when its page comes, and sets the
//! mtime then. So a file's dirty pages are fetched before its mtime is set. That empties the file's cache, which
//! is spared in the common case: a program such as cp or tar has just written the file, and does not map it.

use std::num::NonZeroUsize;

use fuser::Request;
use lru::LruCache;
use parking_lot::Mutex;

use super::mappings::has_shared_mapping;
use super::{Handler, WriteMode};
use crate::meta::{Ino, Kind};

const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(PartialEq, Eq)]
struct Writer {
    thread: u32,
    /// The count of page writes at the time. If it has grown, pages of this file may be on their way.
    pages: u64,
}

pub struct LastWriters {
    by_file: Mutex<LruCache<Ino, Writer>>,
    /// Reading a process's mappings can wait for a request of that process, so only one thread may.
    reading_mappings: Mutex<()>,
}

impl Default for LastWriters {
    fn default() -> Self {
        Self {
            by_file: Mutex::new(LruCache::new(REMEMBERED_FILES)),
            reading_mappings: Mutex::new(()),
        }
    }
}

impl Handler {
    pub fn note_writer(&self, request: &Request, ino: Ino) {
        let writer =
            Writer { thread: request.pid(), pages: self.connection.transfers.pages_answered() };
        self.last_writers.by_file.lock().put(ino, writer);
    }

    /// Whether the kernel may hold pages that would change an mtime that is set now.
    pub fn may_have_mapped_changes(&self, request: &Request, ino: Ino) -> bool {
        if self.settings.write_mode == WriteMode::Back {
            return false;
        }
        let Ok(inode) = self.fs.meta().inode(ino) else { return false };
        if inode.kind != Kind::File || inode.size == 0 {
            return false;
        }
        let caller =
            Writer { thread: request.pid(), pages: self.connection.transfers.pages_begun() };
        if self.last_writers.by_file.lock().pop(&ino) != Some(caller) {
            return true;
        }
        let Some(_reading) = self.last_writers.reading_mappings.try_lock() else { return true };
        let is_mapped = || has_shared_mapping(request.pid(), ino);
        self.connection.scheduler.in_case_it_blocks(is_mapped).unwrap_or(true)
    }
}
