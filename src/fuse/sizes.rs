//! Makes the kernel ask again for the attributes of files whose stored size has changed.

use std::sync::Arc;

use fuser::{INodeNo, Notifier};

use crate::error::{Context, Result};
use crate::fs::Fs;

/// As the offset of a notice, it drops a file's attributes and leaves its pages.
const ATTRIBUTES_ONLY: i64 = -1;

#[derive(Clone)]
pub struct SizePublisher {
    fs: Arc<Fs>,
    notifier: Notifier,
}

impl SizePublisher {
    /// Publishes after each timed commit, until the store's timers stop.
    pub(super) fn start(fs: &Arc<Fs>, notifier: Notifier) -> Result<Self> {
        fs.track_stale_sizes();
        let publisher = Self { fs: Arc::clone(fs), notifier };
        let for_thread = publisher.clone();
        let run = move || {
            while for_thread.fs.store().wait_for_timed_commit() {
                for_thread.publish();
            }
        };
        let thread = std::thread::Builder::new().name("sizes".into());
        thread.spawn(run).context("cannot start a thread")?;
        Ok(publisher)
    }

    /// Never call it from a request: the kernel may be waiting for that.
    pub fn publish(&self) {
        for ino in self.fs.take_stale_sizes() {
            // It fails if the kernel has forgotten the file meanwhile.
            let _ = self.notifier.inval_inode(INodeNo(ino.0), ATTRIBUTES_ONLY, 0);
        }
    }
}
