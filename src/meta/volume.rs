//! SQLite's files on a `Disk`, with a checksum in the last bytes of each database page.
//!
//! The store's lock already keeps other processes out, so file locks do nothing and the WAL index
//! lives on the heap.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::ffi;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::disk::{self, Disk, File};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};

pub const PAGE: usize = 4096;
pub const CHECKSUM: usize = 8;
/// What SQLite reads of a database as it opens the file.
const FILE_HEADER: usize = 100;
/// The number of locks in a WAL index.
const WAL_LOCKS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
}

#[derive(Debug, Clone, Copy, Default)]
enum WalLock {
    #[default]
    Free,
    /// With the number of files that hold it.
    Shared(u32),
    Exclusive,
}

impl WalLock {
    /// `None` if it cannot be taken now.
    fn taken(self, mode: LockMode) -> Option<Self> {
        match (self, mode) {
            (Self::Free, LockMode::Exclusive) => Some(Self::Exclusive),
            (Self::Free, LockMode::Shared) => Some(Self::Shared(1)),
            (Self::Shared(holders), LockMode::Shared) => Some(Self::Shared(holders + 1)),
            (Self::Shared(_), LockMode::Exclusive) | (Self::Exclusive, _) => None,
        }
    }

    fn released(self) -> Self {
        match self {
            Self::Shared(holders) if holders > 1 => Self::Shared(holders - 1),
            _ => Self::Free,
        }
    }
}

/// How a read ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Read {
    Whole,
    /// The file ended first, and the rest of the buffer is zeros.
    Short,
}

/// One database's view of a disk. SQLite knows its files as `<id>/<name>`.
pub struct Volume {
    id: u64,
    pub disk: Arc<dyn Disk>,
    salt: u64,
    /// The regions of the WAL index.
    pub index: Mutex<Vec<Box<[AtomicU64]>>>,
    locks: Mutex<[WalLock; WAL_LOCKS]>,
    /// Counts the writes and truncations that have ended.
    changes: AtomicU64,
    /// For a database that is being made: whether each page has been written. With its journal off, SQLite
    /// skips writing a page that it has freed, and may read it back all the same.
    written_pages: Option<Mutex<Vec<bool>>>,
}

static VOLUMES: Mutex<BTreeMap<u64, Weak<Volume>>> = Mutex::new(BTreeMap::new());

impl Volume {
    pub fn new(disk: Arc<dyn Disk>, salt: u64) -> Arc<Self> {
        Self::register(disk, salt, None)
    }

    /// For one database that does not exist yet.
    pub fn for_replacement(disk: Arc<dyn Disk>, salt: u64) -> Arc<Self> {
        Self::register(disk, salt, Some(Mutex::default()))
    }

    fn register(
        disk: Arc<dyn Disk>,
        salt: u64,
        written_pages: Option<Mutex<Vec<bool>>>,
    ) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = NEXT.fetch_add(1, Ordering::Relaxed);
        let volume = Arc::new(Self {
            id,
            disk,
            salt,
            index: Mutex::default(),
            locks: Mutex::default(),
            changes: AtomicU64::new(0),
            written_pages,
        });
        let mut volumes = VOLUMES.lock();
        volumes.retain(|_, volume| volume.strong_count() > 0);
        volumes.insert(id, Arc::downgrade(&volume));
        volume
    }

    pub fn find(id: u64) -> Option<Arc<Self>> {
        VOLUMES.lock().get(&id)?.upgrade()
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.id)
    }

    fn was_never_written(&self, offset: u64) -> bool {
        let Some(written) = &self.written_pages else { return false };
        written.lock().get(offset as usize / PAGE) != Some(&true)
    }

    fn note_written(&self, offset: u64) {
        let Some(written) = &self.written_pages else { return };
        let mut written = written.lock();
        let page = offset as usize / PAGE;
        if written.len() <= page {
            written.resize(page + 1, false);
        }
        written[page] = true;
    }
}

/// A file of a volume that SQLite has open.
pub struct VolumeFile {
    pub volume: Arc<Volume>,
    file: Arc<dyn File>,
    name: String,
    is_database: bool,
    /// A new file's name becomes durable with its first sync.
    is_new: bool,
    holds_lock: [bool; WAL_LOCKS],
    known_size: Option<KnownSize>,
}

#[derive(Clone, Copy)]
struct KnownSize {
    bytes: u64,
    /// The volume's count of changes before the host was asked.
    changes: u64,
}

impl VolumeFile {
    /// `flags` are SQLite's.
    pub fn new(volume: Arc<Volume>, name: String, flags: c_int) -> Result<Self> {
        let is_database = flags & ffi::SQLITE_OPEN_MAIN_DB != 0;
        let existing = volume.disk.open_if_present(&name)?;
        let is_new = existing.is_none();
        let file = match existing {
            Some(file) => file,
            None if flags & ffi::SQLITE_OPEN_CREATE == 0 => {
                return Err(Damage::MissingFile(name).into());
            }
            // Otherwise deleting rows on a full btrfs would take space, and free none.
            None if is_database => volume.disk.create_in_place(&name).context(&name)?,
            None => volume.disk.create(&name).context(&name)?,
        };
        let holds_lock = [false; WAL_LOCKS];
        Ok(Self { volume, file, name, is_database, is_new, holds_lock, known_size: None })
    }

    /// SQLite asks before every query, and a system call would be a third of that query's time.
    pub fn size(&mut self) -> Result<u64> {
        let changes = self.volume.changes.load(Ordering::SeqCst);
        if let Some(known) = self.known_size
            && known.changes == changes
        {
            return Ok(known.bytes);
        }
        let bytes = self.file.size().context_of_read(&self.name)?;
        self.known_size = Some(KnownSize { bytes, changes });
        Ok(bytes)
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        let result = self.file.truncate(size).context(&self.name);
        self.volume.changes.fetch_add(1, Ordering::SeqCst);
        result
    }

    fn checksum(&self, page: &[u8], offset: u64) -> [u8; CHECKSUM] {
        xxh3_64_with_seed(&page[..PAGE - CHECKSUM], self.volume.salt ^ offset).to_le_bytes()
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<Read> {
        if self.is_database {
            return self.read_from_page(buffer, offset);
        }
        let count = self.file.read_at(buffer, offset).context_of_read(&self.name)?;
        buffer[count..].fill(0);
        Ok(if count == buffer.len() { Read::Whole } else { Read::Short })
    }

    /// Verifies the whole page, of which SQLite may want only a part.
    fn read_from_page(&self, buffer: &mut [u8], offset: u64) -> Result<Read> {
        if self.volume.was_never_written(offset) {
            buffer.fill(0);
            return Ok(Read::Short);
        }
        let mut page = [0; PAGE];
        let within = offset as usize % PAGE;
        let start = offset - within as u64;
        // An unreadable sector is damage like any other, which the copy can repair.
        let count =
            unless_unreadable(self.file.read_at(&mut page, start).context_of_read(&self.name))?;
        let is_empty_file = count == Some(0) && start == 0;
        let is_sound = is_empty_file
            || (count == Some(PAGE) && page[PAGE - CHECKSUM..] == self.checksum(&page, start));
        if !is_sound && start == 0 && buffer.len() == FILE_HEADER {
            // A checkpoint may have torn the first page, which the WAL then has whole. SQLite reads this header
            // without looking at the WAL, can do without it, and later reads the whole page in the usual way.
            buffer.fill(0);
            return Ok(Read::Short);
        }
        match page.get(within..within + buffer.len()) {
            Some(bytes) if is_sound => buffer.copy_from_slice(bytes),
            _ => return Err(Damage::Checksum { file: self.name.clone(), offset: start }.into()),
        }
        Ok(if is_empty_file { Read::Short } else { Read::Whole })
    }

    pub fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        let result = self.write_with_checksum(data, offset);
        self.volume.changes.fetch_add(1, Ordering::SeqCst);
        result
    }

    fn write_with_checksum(&self, data: &[u8], offset: u64) -> Result<()> {
        let what = format_args!("cannot write {}", self.name);
        if !self.is_database {
            return self.file.write_at(data, offset).context(what);
        }
        let mut page: [u8; PAGE] =
            data.try_into().map_err(|_| Error::Failed(format!("{what}: not a whole page")))?;
        let checksum = self.checksum(&page, offset);
        page[PAGE - CHECKSUM..].copy_from_slice(&checksum);
        self.volume.note_written(offset);
        self.file.write_at(&page, offset).context(what)
    }

    pub fn sync(&mut self) -> Result<()> {
        disk::sync(self.file.sync(), &self.name)?;
        if std::mem::take(&mut self.is_new) {
            disk::sync_directory(&*self.volume.disk)?;
        }
        Ok(())
    }

    /// Takes all of these WAL locks, or none. One that this file holds already stays as it is.
    pub fn try_lock(&mut self, slots: Range<usize>, mode: LockMode) -> bool {
        let mut locks = self.volume.locks.lock();
        let mut after = *locks;
        for slot in slots.clone() {
            if !self.holds_lock[slot] {
                let Some(taken) = locks[slot].taken(mode) else { return false };
                after[slot] = taken;
            }
        }
        *locks = after;
        self.holds_lock[slots].fill(true);
        true
    }

    pub fn unlock(&mut self, slots: Range<usize>) {
        let mut locks = self.volume.locks.lock();
        for slot in slots {
            if self.holds_lock[slot] {
                self.holds_lock[slot] = false;
                locks[slot] = locks[slot].released();
            }
        }
    }
}

impl Drop for VolumeFile {
    fn drop(&mut self) {
        self.unlock(0..WAL_LOCKS);
    }
}
