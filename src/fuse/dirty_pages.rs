//! Gets the kernel's dirty pages of one file, for the requests that it makes without sending them first.

use std::sync::Arc;

use fuser::INodeNo;

use super::active_request::ActiveRequest;
use super::replies::Answer;
use super::{Connection, Handler, WriteMode};
use crate::error::{Context, Result};
use crate::fs::{Fs, MAX_SIZE};
use crate::meta::{Ino, Kind};

/// The kernel reads this length as "up to the end of the file".
const TO_THE_END: u64 = 0;
/// Each range beyond a file's known size ends this many times nearer to it than the one before, down to 1 MiB.
const SHRINKAGE: u64 = 4;
const LEAST_BEYOND_SIZE: u64 = 1 << 20;

impl Connection {
    /// Returns once the daemon has all that was written to the file from `start` up to `end`, if there is one.
    /// The kernel drops those pages from its cache. A request thread must not call it.
    pub(super) fn fetch_dirty_pages(&self, ino: Ino, start: u64, end: Option<u64>) -> Result<()> {
        let len = match end {
            Some(end) => end - start,
            None => TO_THE_END,
        };
        self.notifier
            .wait()
            .inval_inode(INodeNo(ino.0), start as i64, len as i64)
            .context("cannot make the kernel send a file's pages")?;
        self.wait_for_queued_writes();
        Ok(())
    }

    /// The same for all files, on a mount that `syncfs` cannot reach. It empties the kernel's cache of them.
    pub fn fetch_all_dirty_pages(&self, fs: &Fs) {
        for ino in fs.held_inodes() {
            let known_size = match fs.meta().inode(ino) {
                Ok(inode) if inode.kind == Kind::File => inode.size,
                Ok(_) => continue,
                Err(_) => 0,
            };
            let mut end = MAX_SIZE;
            if self.write_mode == WriteMode::Back {
                // The kernel goes through a range upwards, and would follow a program that appends without end. So
                // it gets ranges that shrink towards the known size, and follows only to the end of one.
                while end.saturating_sub(known_size) > LEAST_BEYOND_SIZE {
                    let start = known_size + (end - known_size) / SHRINKAGE;
                    self.drop_pages(ino, start, end);
                    end = start;
                }
            }
            self.drop_pages(ino, 0, end);
        }
        self.wait_for_queued_writes();
    }

    fn drop_pages(&self, ino: Ino, start: u64, end: u64) {
        // It fails if the kernel has forgotten the file meanwhile.
        let _ =
            self.notifier.wait().inval_inode(INodeNo(ino.0), start as i64, (end - start) as i64);
    }
}

impl Handler {
    /// The kernel keeps the pages of a write locked until that is answered, so another thread has to wait for them.
    pub fn drop_pages_after_answer(&self, ino: Ino, offset: u64, len: usize) {
        let connection = Arc::clone(&self.connection);
        self.page_fetcher.submit(move || {
            // It fails if the kernel has forgotten the file meanwhile.
            let _ =
                connection.notifier.wait().inval_inode(INodeNo(ino.0), offset as i64, len as i64);
        });
    }

    /// For `work` that fetches dirty pages. The request threads must stay free to serve those, so it runs
    /// and replies on another.
    pub fn answer_on_fetcher<A: Answer<Reply: Send + 'static>>(
        &self,
        mut active: ActiveRequest,
        reply: A::Reply,
        work: impl FnOnce(&Fs, &Connection) -> Result<A> + Send + 'static,
    ) {
        let trace = active.defer();
        let fs = Arc::clone(&self.fs);
        let connection = Arc::clone(&self.connection);
        self.page_fetcher.submit(move || trace.answer(reply, || work(&fs, &connection)));
    }
}
