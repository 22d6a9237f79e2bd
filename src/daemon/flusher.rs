//! Gets the kernel's dirty pages of all files, with `syncfs` on the daemon's own mount.
//!
//! The caller's own flush may not have queued them. On recent kernels `sync` only wakes the kernel's flusher,
//! and `syncfs` is one pass of it. Such a pass skips every file while the queue is congested, and skips a page
//! that was changed again while its last write is still queued.
//!
//! The mount is busy during a pass. A detached copy of it would avoid that, but `umount` would then not be
//! the last user of the filesystem, and would not wait for it.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{mounts, process};
use crate::error::Result;
use crate::fuse::{self, Connection};

/// A program that keeps the queue congested must not hold up a sync for ever.
const MAX_PASSES: usize = 16;
/// During a remount the kernel sends SYNCFS under a lock that our own `syncfs` needs.
const LOCK_WAIT: Duration = Duration::from_secs(5);
/// How long a slow `syncfs` gets to return once the queue is empty.
const RETURN_WAIT: Duration = Duration::from_millis(500);

pub struct Flusher {
    connection: Arc<Connection>,
    /// As `Mount::device`.
    device: String,
}

impl Flusher {
    pub fn new(connection: Arc<Connection>, device: String) -> Self {
        Self { connection, device }
    }

    /// Returns once the pages that were dirty are answered. A request thread must not call it.
    pub fn flush(&self) -> Result<()> {
        self.run_passes(Duration::MAX)
    }

    /// As `flush`, for a SYNCFS request.
    pub fn flush_while_kernel_waits(&self) -> Result<()> {
        self.run_passes(LOCK_WAIT)
    }

    /// `limit` bounds each wait for the kernel to queue the pages, and not the wait for the queue.
    fn run_passes(&self, limit: Duration) -> Result<()> {
        let transfers = &self.connection.transfers;
        let congestion_threshold = fuse::lowest_congestion_threshold();
        for pass in 0..MAX_PASSES {
            let transfers_before = transfers.answered();
            let pages_before = transfers.pages_answered();
            let returned = self.start_syncfs()?;
            let has_returned = returned.recv_timeout(limit).is_ok();
            self.connection.wait_for_queued_writes();
            // A `syncfs` that waited only for pages returns now, and must not leave the mount busy.
            if !has_returned && returned.recv_timeout(RETURN_WAIT).is_err() {
                return Ok(());
            }
            let may_have_been_congested =
                transfers.answered() - transfers_before >= congestion_threshold;
            // Only the first pass can meet a write that was queued before the flush began.
            let may_have_met_older_write = pass == 0 && transfers.pages_answered() != pages_before;
            if !may_have_been_congested && !may_have_met_older_write {
                return Ok(());
            }
        }
        tracing::warn!(
            "a sync gave up on the kernel's pages, since programs keep writing more: some may be left"
        );
        Ok(())
    }

    /// The receiver gets a message once the call has returned and the mount is no longer in use.
    fn start_syncfs(&self) -> Result<mpsc::Receiver<()>> {
        let device = self.device.clone();
        let (sender, returned) = mpsc::channel();
        process::spawn("flush", move || {
            fuse::close_descriptors_of_this_thread();
            if let Some(directory) = mounts::open_directory(&device) {
                // Its errors are those of page writes, which the connection has noted.
                let _ = rustix::fs::syncfs(directory);
            }
            let _ = sender.send(());
        })?;
        Ok(returned)
    }
}
