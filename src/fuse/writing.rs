//! The requests that change content: a program's own writes, the pages that the kernel sends later,
//! `fallocate` and `copy_file_range`.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fuser::{OpenFlags, Request, WriteFlags};
use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::active_request::catch_panic;
use super::replies::Written;
use super::{Handler, WriteMode};
use crate::error::{Error, Result};
use crate::fs::{Growth, MAX_WRITE, Times};
use crate::meta::Ino;
use crate::threads::blocking;

/// The answer to a copy counts its bytes in 32 bits.
const MAX_COPY: u64 = 1 << 31;
/// A longer copy takes long enough to hold up other requests.
const MAX_QUICK_COPY: u64 = 16 * MAX_WRITE as u64;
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

/// A place in a file.
pub struct Position {
    pub ino: Ino,
    pub offset: u64,
}

impl Handler {
    fn times(&self) -> Times {
        match self.settings.write_mode {
            WriteMode::Through => Times::Touch,
            WriteMode::Back => Times::Keep,
        }
    }

    /// The kernel puts bytes into its cache before it asks, so those that are refused must be dropped from it.
    fn permit_write(&self, at: &Position, len: usize) -> Result<()> {
        let result = self.fs.permit_write(at.ino, at.offset);
        if result.is_err() {
            self.drop_pages_after_answer(at.ino, at.offset, len);
        }
        result
    }

    pub fn write_for_caller(
        &self,
        request: &Request,
        at: Position,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
    ) -> Result<Written> {
        self.permit_write(&at, data.len())?;
        self.note_writer(request, at.ino);
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_set_ids_for_write(request, at.ino)?;
        } else if self.has_put_off_set_ids.load(SeqCst) {
            self.drop_set_ids_unless_privileged(request, at.ino)?;
        }
        if open_flags.0 & libc::O_APPEND == 0 || data.len() > MAX_WRITE {
            self.fs.write_with(at.ino, at.offset, data, self.times())?;
        } else {
            let offset = self.fs.append(at.ino, at.offset, data, self.times())?;
            if offset != at.offset {
                // The kernel has cached the bytes at the wrong place.
                for offset in [at.offset, offset] {
                    self.drop_pages_after_answer(at.ino, offset, data.len());
                }
            }
        }
        Ok(Written(data.len() as u32))
    }

    pub fn write_pages(&self, at: Position, data: &[u8]) -> Result<Written> {
        let write = || {
            self.permit_write(&at, data.len())?;
            self.fs.write_with(at.ino, at.offset, data, self.times())
        };
        if let Err(error) = catch_panic(write) {
            self.report_lost_pages(at, error.errno());
            return Err(error);
        }
        if self.settings.write_mode == WriteMode::Through {
            // Older kernels would go on showing the times from before.
            self.fs.mark_size_stale(at.ino);
        }
        Ok(Written(data.len() as u32))
    }

    /// The program that wrote the pages hears of this only if it checks `fsync` or `close`.
    fn report_lost_pages(&self, at: Position, errno: Errno) {
        self.connection.transfers.note_failed_page_write(errno);
        if self.logged_losses.is_due(at.ino) {
            blocking::announce();
            tracing::error!(
                "{}: data that the kernel had cached is lost, at byte {}: {}",
                self.fs.describe(at.ino),
                at.offset,
                Error::from(errno)
            );
        }
    }

    pub fn allocate(&self, request: &Request, at: Position, len: u64, mode: i32) -> Result<()> {
        let zeroing_modes = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing_modes | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.drop_set_ids_unless_privileged(request, at.ino)?;
        let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let growth = if keeps_size { Growth::KeepSize } else { Growth::Extend };
        if mode & libc::FALLOC_FL_ZERO_RANGE != 0 {
            self.fs.require_plausible_room(at.ino, at.offset, len)?;
        }
        if mode & zeroing_modes != 0 {
            self.fs.make_hole(at.ino, at.offset, len, growth)
        } else {
            self.fs.allocate(at.ino, at.offset, len, growth)
        }
    }

    pub fn copy(
        &self,
        request: &Request,
        from: Position,
        to: Position,
        len: u64,
    ) -> Result<Written> {
        self.note_writer(request, to.ino);
        self.drop_set_ids_unless_privileged(request, to.ino)?;
        if len > MAX_QUICK_COPY {
            blocking::announce();
        }
        let copied = self.fs.share(from.ino, from.offset, to.ino, to.offset, len.min(MAX_COPY))?;
        self.record_read(from.ino);
        Ok(Written(copied as u32))
    }
}
