//! The file `writer.lock`. A lock on it crosses network filesystems, which a lock on a directory does not,
//! and it names the last writer for hosts that pass on no lock at all. A store works without it.

use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, AtFlags, StatxFlags};
use rustix::rand::{GetRandomFlags, getrandom};
use xxhash_rust::xxh3::xxh3_64;

use super::host::{drop_cached_pages, try_flock};
use super::{Access, Disk, HostDisk};
use crate::error::is_outage;

pub const NAME: &str = "writer.lock";
/// Two numbers of 16 digits, a space and a newline.
const TEXT_LEN: usize = 34;

/// A random number that stands for one opening of the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct WriterId(u64);

impl WriterId {
    pub fn random() -> io::Result<Self> {
        let mut bytes = [0; 8];
        getrandom(&mut bytes, GetRandomFlags::empty())?;
        Ok(Self(u64::from_le_bytes(bytes)))
    }

    fn text(self) -> String {
        format!("{:016x} {:016x}\n", self.0, xxh3_64(&self.0.to_le_bytes()))
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let (number, _checksum) = str::from_utf8(text).ok()?.split_once(' ')?;
        let id = Self(u64::from_str_radix(number, 16).ok()?);
        (id.text().as_bytes() == text).then_some(id)
    }
}

pub struct WriterLock {
    file: std::fs::File,
    access: Access,
    is_local: bool,
}

/// The store does without a lock file that is of no use, but not because of an outage.
fn unless_unusable<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if is_outage(&error) => Err(error),
        Err(_) => Ok(None),
    }
}

impl WriterLock {
    /// `None` if the file is missing or of no use. Fails only during an outage.
    pub fn open(disk: &HostDisk) -> io::Result<Option<Self>> {
        let file = unless_unusable(disk.open_to_watch(NAME))?;
        Ok(file.map(|file| Self { file, access: disk.access(), is_local: disk.is_local() }))
    }

    /// `None` if the disk is read-only or full. Fails only during an outage.
    pub fn create(disk: &HostDisk) -> io::Result<Option<Self>> {
        if unless_unusable(disk.create(NAME))?.is_none() {
            return Ok(None);
        }
        Self::open(disk)
    }

    /// False only if someone else holds it: a host that has no locks keeps nobody out.
    pub fn try_lock(&self) -> io::Result<bool> {
        Ok(unless_unusable(try_flock(&self.file, self.access))?.unwrap_or(true))
    }

    /// `None` if the file is empty or damaged. Fails only during an outage.
    pub(super) fn last_writer(&self) -> io::Result<Option<WriterId>> {
        if !self.is_local {
            // A read stops at the cached size, and is served from cached pages.
            let fresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
            let _ = fs::statx(&self.file, "", fresh, StatxFlags::SIZE);
            drop_cached_pages(&self.file, 0, TEXT_LEN);
        }
        let mut text = [0; TEXT_LEN];
        let read = unless_unusable(self.file.read_exact_at(&mut text, 0))?;
        Ok(read.and_then(|()| WriterId::parse(&text)))
    }

    pub(super) fn set_last_writer(&self, id: WriterId) -> io::Result<()> {
        self.file.write_all_at(id.text().as_bytes(), 0)?;
        // Other clients see it only once it has reached the server.
        if self.is_local { Ok(()) } else { self.file.sync_data() }
    }
}
