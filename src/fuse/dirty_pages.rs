//! Gets the kernel's dirty pages of one file, for the requests that it makes without sending them first.

use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};

use super::{Handler, Turns};
use crate::error::{Context, Result};
use crate::fs::Fs;
use crate::meta::Ino;

#[derive(Clone)]
pub struct DirtyPages {
    pub notifier: Arc<OnceLock<Notifier>>,
    pub turns: Arc<Turns>,
}

impl DirtyPages {
    /// Returns once the daemon has all that was written to the file from `start` up to `end`, if there is one.
    /// The kernel drops those pages from its cache.
    pub fn fetch(&self, ino: Ino, start: u64, end: Option<u64>) -> Result<()> {
        let len = end.map_or(0, |end| end - start);
        self.notifier
            .wait()
            .inval_inode(INodeNo(ino.0), start as i64, len as i64)
            .context("cannot make the kernel send a file's pages")?;
        self.turns.writeback.wait(&self.turns, None);
        Ok(())
    }
}

impl Handler {
    /// The request threads must stay free to serve the pages, so `work` runs and replies on another.
    pub fn with_dirty_pages(&self, work: impl FnOnce(&Fs, &DirtyPages) + Send + 'static) {
        let (fs, pages) = (Arc::clone(&self.fs), self.dirty_pages.clone());
        self.fetcher.submit(move || work(&fs, &pages));
    }
}
