//! READ, and the access times that reads set. The kernel keeps none for a FUSE file.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fuser::{LockOwner, OpenAccMode, OpenFlags, ReplyData};
use rustix::io::Errno;

use super::Handler;
use super::active_request::{ActiveRequest, catch_panic};
use super::replies::Data;
use super::writing::Position;
use crate::error::Result;
use crate::fs::{Purpose, Served};
use crate::meta::Ino;

/// A change that meets a full disk first tries to make room, which every read must not wait for.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Handler {
    /// Only direct I/O names a lock owner, and outside readahead the page cache asks for one page at a time.
    pub fn purpose_of_read(&self, len: u32, flags: OpenFlags, owner: Option<LockOwner>) -> Purpose {
        let is_direct = owner.is_some() || flags.0 & libc::O_DIRECT != 0;
        let is_readahead = !is_direct && len as usize > rustix::param::page_size();
        if is_readahead && self.agreed.retries_readahead_by_page {
            Purpose::Guess
        } else {
            Purpose::Needed
        }
    }

    pub fn read_data(
        &self,
        active: &ActiveRequest,
        at: Position,
        len: usize,
        flags: OpenFlags,
        purpose: Purpose,
        reply: ReplyData,
    ) {
        // The kernel also reads a page of which a write covers only a part.
        let is_access = flags.0 & libc::O_NOATIME == 0 && flags.acc_mode() != OpenAccMode::O_WRONLY;
        BUFFER.with_borrow_mut(|buffer| {
            let result = catch_panic(|| {
                if self.fs.read_for(purpose, at.ino, at.offset, len, buffer)? == Served::Declined {
                    // No program sees this. The kernel drops the error of any readahead.
                    return Err(Errno::AGAIN.into());
                }
                if is_access {
                    self.record_read(at.ino);
                }
                Ok(())
            });
            active.reply(reply, result.map(|()| Data(buffer)));
        });
    }

    pub fn read_link(&self, ino: Ino) -> Result<Data<Vec<u8>>> {
        if let Some(target) = self.link_target(ino) {
            return Ok(Data(target.clone()));
        }
        let target = self.fs.meta().inode(ino)?.target;
        self.record_read(ino);
        Ok(Data(target))
    }

    /// A read succeeds even if its time cannot be stored.
    pub fn record_read(&self, ino: Ino) {
        if !self.connection.records_reads.load(SeqCst) {
            return;
        }
        let failed_at = *self.access_time_failed_at.lock();
        if failed_at.is_some_and(|time| time.elapsed() < PAUSE_AFTER_FAILURE) {
            return;
        }
        match self.fs.record_read(ino) {
            Ok(true) => self.connection.drop_cached_attributes(ino),
            Ok(false) => {}
            Err(_) => *self.access_time_failed_at.lock() = Some(Instant::now()),
        }
    }
}
