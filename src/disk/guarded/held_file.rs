//! One file of the store, kept open, with what it should look like if nobody else has touched it.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::Statx;
use rustix::io::Errno;

use super::harm::Harm;
use crate::disk::host::{HostFile, drop_cached_pages};
use crate::disk::{File, HostDisk};

/// As long as a frame's header, which its checksums make unique.
const SAMPLE_LEN: usize = 32;
const MAX_SAMPLES: usize = 4;
/// Nobody else can have opened the store during a shorter pause between two writes.
const PAUSE: Duration = Duration::from_millis(3);
/// Fewer wrong bytes than this are rot, which `check` reports, and not someone else's frame.
const MIN_REWRITTEN: usize = 6;

pub struct HeldFile {
    pub name: String,
    file: Arc<HostFile>,
    inode: u64,
    /// Locked during each change, so that a change of ours is never taken for someone else's.
    expected: Mutex<Expected>,
}

struct Expected {
    len: u64,
    /// The start of our first write, and of the latest ones that followed a pause. A writer that opened
    /// the store before one of those puts its own frames just there, which need not change the length.
    samples: Vec<Sample>,
    last_write: Option<Instant>,
}

struct Sample {
    offset: u64,
    bytes: [u8; SAMPLE_LEN],
}

impl Expected {
    fn forget_samples(&mut self, range: Range<u64>) {
        self.samples.retain(|sample| {
            sample.offset >= range.end || sample.offset + SAMPLE_LEN as u64 <= range.start
        });
    }
}

pub fn is_gone(errno: Errno) -> bool {
    matches!(errno, Errno::NOENT | Errno::STALE)
}

impl HeldFile {
    pub fn open(host: &HostDisk, name: &str) -> io::Result<Self> {
        let file = Arc::new(HostFile(host.open_to_watch(name)?));
        let status = host.status(name)?;
        let expected = Expected { len: status.stx_size, samples: Vec::new(), last_write: None };
        Ok(Self { name: name.into(), file, inode: status.stx_ino, expected: Mutex::new(expected) })
    }

    pub fn file(&self) -> Arc<dyn File> {
        self.file.clone()
    }

    pub fn len(&self) -> u64 {
        self.expected.lock().len
    }

    /// Writes through `file`, which is the caller's own descriptor of this file.
    pub fn write_at(&self, file: &dyn File, data: &[u8], offset: u64) -> io::Result<()> {
        let mut expected = self.expected.lock();
        let end = offset + data.len() as u64;
        expected.forget_samples(offset..end);
        if let Err(error) = file.write_at(data, offset) {
            // A part of it may have been written.
            expected.len = file.size().unwrap_or(expected.len);
            return Err(error);
        }
        expected.len = expected.len.max(end);
        let follows_pause = expected.last_write.is_none_or(|last| last.elapsed() > PAUSE);
        if follows_pause && let Some(bytes) = data.first_chunk() {
            if expected.samples.len() == MAX_SAMPLES {
                // The sample of the first write stays, and the oldest of the others goes.
                expected.samples.remove(1);
            }
            expected.samples.push(Sample { offset, bytes: *bytes });
        }
        expected.last_write = Some(Instant::now());
        Ok(())
    }

    pub fn truncate(&self, file: &dyn File, size: u64) -> io::Result<()> {
        let mut expected = self.expected.lock();
        expected.forget_samples(size..u64::MAX);
        let result = file.truncate(size);
        expected.len = if result.is_ok() { size } else { file.size().unwrap_or(expected.len) };
        result
    }

    pub fn forget_samples(&self, range: Range<u64>) {
        self.expected.lock().forget_samples(range);
    }

    /// `None` if the host fails to answer. That proves nothing, and the next write or sync will report it.
    fn status_in_place(&self, host: &HostDisk) -> Result<Option<Statx>, Harm> {
        match host.status(&self.name) {
            Ok(status) if status.stx_ino == self.inode => Ok(Some(status)),
            Ok(_) => Err(Harm::Replaced(self.name.clone())),
            Err(errno) if is_gone(errno) => Err(Harm::Removed(self.name.clone())),
            Err(_) => Ok(None),
        }
    }

    /// Its name must still lead to it.
    pub fn check_in_place(&self, host: &HostDisk) -> Result<(), Harm> {
        self.status_in_place(host)?;
        Ok(())
    }

    /// It must be in place, and no longer than we made it.
    pub fn check_not_grown(&self, host: &HostDisk) -> Result<(), Harm> {
        let expected = self.expected.lock();
        match self.status_in_place(host)? {
            Some(status) if status.stx_size > expected.len => Err(self.other_writer()),
            _ => Ok(()),
        }
    }

    /// It must be in place, and just as long as we made it.
    pub fn check_len(&self, host: &HostDisk) -> Result<(), Harm> {
        let expected = self.expected.lock();
        let mut status = self.status_in_place(host)?;
        if !host.is_local() && status.is_some_and(|status| status.stx_size < expected.len) {
            // Our own writes may still be on their way to the server. If they fail, the descriptor that
            // they went through is told as well.
            if self.file.sync().is_err() {
                return Ok(());
            }
            status = self.status_in_place(host)?;
        }
        match status {
            Some(status) if status.stx_size != expected.len => Err(self.other_writer()),
            _ => Ok(()),
        }
    }

    /// It must still hold what we wrote.
    pub fn check_samples(&self, host: &HostDisk) -> Result<(), Harm> {
        for sample in &self.expected.lock().samples {
            if !host.is_local() {
                drop_cached_pages(&self.file.0, sample.offset, SAMPLE_LEN);
            }
            let mut found = sample.bytes;
            if self.file.read_at(&mut found, sample.offset).is_err() {
                continue;
            }
            let wrong =
                found.iter().zip(&sample.bytes).filter(|(found, ours)| found != ours).count();
            if wrong >= MIN_REWRITTEN {
                return Err(self.other_writer());
            }
        }
        Ok(())
    }

    fn other_writer(&self) -> Harm {
        Harm::OtherWriter(self.name.clone())
    }
}
