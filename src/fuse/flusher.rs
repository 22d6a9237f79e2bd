//! Gets the kernel's dirty pages of all files, with `syncfs` on the daemon's own mount.
//!
//! The caller's own flush may not have queued them. On recent kernels `sync` only wakes the kernel's flusher,
//! and `syncfs` skips files while the queue is congested; see `handshake`.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fuser::{ReplyEmpty, Request};

use super::first_requests::let_go_of_descriptors;
use super::translate::contain;
use super::{Handler, Turns, handshake};
use crate::error::{Context, Result};

/// A program that keeps the queue congested must not hold up a sync for ever.
const MAX_PASSES: usize = 16;
/// During a remount the kernel sends SYNCFS under a lock that our own `syncfs` needs.
const LOCK_WAIT: Duration = Duration::from_secs(5);

/// Opens a directory of the mount, if the daemon can still reach one.
pub type OpenDirectory = Arc<dyn Fn() -> Option<OwnedFd> + Send + Sync>;

#[derive(Clone)]
pub struct Flusher {
    pub(super) turns: Arc<Turns>,
    pub(super) open_directory: OpenDirectory,
}

impl Flusher {
    /// Returns once the pages that were dirty are answered. A request thread must not call it.
    pub fn flush(&self) -> Result<()> {
        self.flush_with_limit(Duration::MAX)
    }

    /// `limit` bounds each wait for the kernel to queue the pages, and not the wait for the queue.
    fn flush_with_limit(&self, limit: Duration) -> Result<()> {
        let writeback = &self.turns.writeback;
        let threshold = handshake::lowest_congestion_threshold();
        for _ in 0..MAX_PASSES {
            let before = writeback.transfers_answered();
            self.queue_pages(limit)?;
            writeback.wait(&self.turns, None);
            if writeback.transfers_answered() - before < threshold {
                break;
            }
        }
        Ok(())
    }

    fn queue_pages(&self, limit: Duration) -> Result<()> {
        let open_directory = Arc::clone(&self.open_directory);
        let (running, ended) = mpsc::channel::<()>();
        let queue = move || {
            let_go_of_descriptors();
            if let Some(directory) = open_directory() {
                // Its errors are those of page writes, which `Writeback` has noted.
                let _ = rustix::fs::syncfs(directory);
            }
            drop(running);
        };
        let thread = std::thread::Builder::new().name("flush".into());
        thread.spawn(queue).context("cannot start a thread")?;
        let _ = ended.recv_timeout(limit);
        Ok(())
    }
}

impl Handler {
    pub fn sync_filesystem(&self, request: &Request, reply: ReplyEmpty) {
        self.saw_sync.store(true, SeqCst);
        let mut turn = self.turns.take(request.pid());
        if is_own_thread(request.pid()) {
            return reply.ok();
        }
        // The barrier has to see this thread asleep.
        turn.may_poll = false;
        let (fs, flusher) = (Arc::clone(&self.fs), self.flusher.clone());
        self.syncer.submit(move || {
            match contain(|| flusher.flush_with_limit(LOCK_WAIT).and(fs.commit())) {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }
}

fn is_own_thread(thread: u32) -> bool {
    // SAFETY: the call takes plain integers, and signal 0 is not sent.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread, 0) == 0 }
}
