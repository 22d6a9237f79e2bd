//! WRITE requests: a program's own, which it waits for, and pages that the kernel sends later.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use fuser::{ReplyWrite, Request, WriteFlags};
use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::translate::contain;
use super::turns::{BULK, Turn};
use super::{Handler, WriteMode};
use crate::error::Error;
use crate::fs::Times;
use crate::meta::Ino;
use crate::threads::blocking;

/// Finding a path is slow, so a file whose pages keep failing is logged this often.
const LOG_EVERY: Duration = Duration::from_secs(10);
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// When each file's lost pages were last logged.
pub struct LoggedLosses(Mutex<LruCache<Ino, Instant>>);

impl Default for LoggedLosses {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_FILES)))
    }
}

impl LoggedLosses {
    fn is_due(&self, ino: Ino) -> bool {
        let mut logged = self.0.lock();
        let is_due = logged.get(&ino).is_none_or(|last| last.elapsed() > LOG_EVERY);
        if is_due {
            logged.put(ino, Instant::now());
        }
        is_due
    }
}

impl Handler {
    fn turn_to_write(&self, request: &Request, data: &[u8]) -> Turn<'_> {
        let mut turn = self.turns.take(request.pid());
        turn.is_bulk = data.len() >= BULK;
        // After a large write the encoders need the CPU.
        turn.may_poll = !turn.is_bulk;
        turn
    }

    fn times(&self) -> Times {
        match self.write_mode {
            WriteMode::Through => Times::Touch,
            WriteMode::Back => Times::Keep,
        }
    }

    pub fn write_for_caller(
        &self,
        request: &Request,
        ino: Ino,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.turn_to_write(request, data);
        self.note_writer(request, ino);
        let write = || {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                self.drop_set_ids_for_write(request, ino)?;
            }
            self.fs.write_with(ino, offset, data, self.times())
        };
        match contain(write) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    pub fn write_pages(
        &self,
        request: &Request,
        ino: Ino,
        offset: u64,
        data: &[u8],
        reply: ReplyWrite,
    ) {
        let transfer = self.turns.writeback.begin(data.len());
        let _turn = self.turn_to_write(request, data);
        match contain(|| self.fs.write_with(ino, offset, data, self.times())) {
            Ok(()) => {
                if self.write_mode == WriteMode::Through {
                    // Older kernels would go on showing the times from before.
                    self.fs.mark_size_stale(ino);
                }
                reply.written(data.len() as u32);
            }
            Err(errno) => {
                self.report_loss(ino, offset, Errno::from_raw_os_error(errno.code()));
                reply.error(errno);
            }
        }
        // Before the turn, whose end may park this thread.
        drop(transfer);
    }

    /// The program that wrote the pages hears of this only if it checks `fsync` or `close`.
    fn report_loss(&self, ino: Ino, offset: u64, errno: Errno) {
        self.turns.writeback.note_failure(errno);
        if self.logged_losses.is_due(ino) {
            blocking::announce();
            let (path, cause) = (self.fs.describe(ino), Error::from(errno));
            tracing::error!(
                "{path}: data that the kernel had cached is lost, at byte {offset}: {cause}"
            );
        }
    }
}
