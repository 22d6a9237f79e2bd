//! SQLite's files on a `Disk`, with a checksum in the last bytes of each database page.
//!
//! The store's lock already keeps other processes out, so file locks do nothing and the WAL index
//! lives on the heap.

use std::collections::BTreeMap;
use std::ffi::c_int;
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

/// One database's view of a disk. SQLite knows its files as `<id>/<name>`.
pub struct Volume {
    id: u64,
    pub disk: Arc<dyn Disk>,
    salt: u64,
    /// The regions of the WAL index.
    pub index: Mutex<Vec<Box<[AtomicU64]>>>,
    /// For each WAL lock: the number of sharers, or -1 if held exclusively.
    locks: Mutex<[i32; 8]>,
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
    pub fn for_draft(disk: Arc<dyn Disk>, salt: u64) -> Arc<Self> {
        Self::register(disk, salt, Some(Mutex::default()))
    }

    fn register(
        disk: Arc<dyn Disk>,
        salt: u64,
        written_pages: Option<Mutex<Vec<bool>>>,
    ) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = NEXT.fetch_add(1, Ordering::Relaxed);
        let (index, locks) = Default::default();
        let volume = Arc::new(Self { id, disk, salt, index, locks, written_pages });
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
        let (mut written, page) = (written.lock(), offset as usize / PAGE);
        if written.len() <= page {
            written.resize(page + 1, false);
        }
        written[page] = true;
    }
}

/// One of its files.
pub struct Open {
    pub volume: Arc<Volume>,
    pub file: Arc<dyn File>,
    pub name: String,
    is_database: bool,
    /// A new file's name becomes durable with its first sync.
    is_new: bool,
    held: [bool; 8],
}

impl Open {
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
        Ok(Self { volume, file, name, is_database, is_new, held: [false; 8] })
    }

    fn checksum(&self, page: &[u8], offset: u64) -> [u8; CHECKSUM] {
        xxh3_64_with_seed(&page[..PAGE - CHECKSUM], self.volume.salt ^ offset).to_le_bytes()
    }

    /// False if the file ended first.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<bool> {
        if !self.is_database {
            let count = self.file.read_at(buffer, offset).context_of_read(&self.name)?;
            buffer[count..].fill(0);
            return Ok(count == buffer.len());
        }
        if self.volume.was_never_written(offset) {
            buffer.fill(0);
            return Ok(false);
        }
        let (mut page, within) = ([0; PAGE], offset as usize % PAGE);
        let start = offset - within as u64;
        // An unreadable sector is damage like any other: the copy can mend it.
        let count =
            unless_unreadable(self.file.read_at(&mut page, start).context_of_read(&self.name))?;
        let is_empty = count == Some(0) && start == 0;
        let sound = is_empty
            || (count == Some(PAGE) && page[PAGE - CHECKSUM..] == self.checksum(&page, start));
        if !sound && start == 0 && buffer.len() == FILE_HEADER {
            // A checkpoint may have torn the page, which the WAL then has whole. SQLite does without this peek
            // past the WAL, and verifies the page when it reads it in earnest.
            buffer.fill(0);
            return Ok(false);
        }
        match page.get(within..within + buffer.len()) {
            Some(bytes) if sound => buffer.copy_from_slice(bytes),
            _ => return Err(Damage::Checksum { file: self.name.clone(), offset: start }.into()),
        }
        Ok(!is_empty)
    }

    pub fn write(&self, data: &[u8], offset: u64) -> Result<()> {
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
            disk::sync(self.volume.disk.sync(), "the store's directory")
        } else {
            Ok(())
        }
    }

    pub fn lock(&mut self, slots: std::ops::Range<usize>, flags: c_int) -> c_int {
        let mut locks = self.volume.locks.lock();
        let exclusive = flags & ffi::SQLITE_SHM_EXCLUSIVE != 0;
        let take = flags & ffi::SQLITE_SHM_LOCK != 0;
        if take
            && slots
                .clone()
                .any(|slot| !self.held[slot] && (locks[slot] < 0 || exclusive && locks[slot] > 0))
        {
            return ffi::SQLITE_BUSY;
        }
        for slot in slots {
            if std::mem::replace(&mut self.held[slot], take) != take {
                locks[slot] = match (take, exclusive) {
                    (true, true) => -1,
                    (true, false) => locks[slot] + 1,
                    (false, _) => (locks[slot] - 1).max(0),
                };
            }
        }
        ffi::SQLITE_OK
    }
}
