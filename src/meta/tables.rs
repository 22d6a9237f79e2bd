//! The rows on disk: the database and its copy, each of which can replace the other.

mod apply;
mod rebuild;

use std::ops::{ControlFlow, Deref};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::batch::{FAST_LEVEL, SMALL_LEVEL};
use super::copy::{self, Copy};
use super::encoding::{Row, Value};
use super::key::{Key, Table, position_key};
use super::layer::{Change, Layer};
use super::sql::{self, Database, Direction};
use crate::disk::{Access, Disk, HOST_BLOCK};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::segments::Position;

/// The files that hold metadata.
pub const FILES: [&str; 3] = [sql::NAME, sql::WAL, copy::NAME];

/// A scan reads no further ahead than this.
const MAX_PAGE_BYTES: usize = 256 << 10;
/// A file is compacted once one part in this many could go.
const WORTH_COMPACTING: u64 = 16;
/// Each table has a page, however few its rows.
const UNUSED_IN_EMPTY_DATABASE: u64 = 48 << 10;

/// Some rows of a scan, bounded in number and in bytes.
pub struct Page {
    pub rows: Vec<(Key, Value)>,
    max_rows: usize,
    bytes: usize,
}

impl Page {
    pub fn new(max_rows: usize) -> Self {
        Self { rows: Vec::new(), max_rows, bytes: 0 }
    }

    pub fn push(&mut self, key: Key, value: Value) {
        self.bytes += value.len();
        self.rows.push((key, value));
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= self.max_rows || self.bytes >= MAX_PAGE_BYTES
    }
}

/// Lock order: `copy`, then `database`, then the rest.
pub struct Tables {
    disk: Arc<dyn Disk>,
    salt: u64,
    access: Access,
    /// `None` while it is damaged.
    copy: Mutex<Option<Copy>>,
    database: RwLock<Database>,
    /// How often the database has been rebuilt. It changes only under that one's write lock.
    rebuilds: AtomicU64,
    /// Where a read-only store's database is recovered or rebuilt.
    scratch: Mutex<Option<tempfile::TempDir>>,
    /// What `size` last learned from the host.
    known_size: AtomicU64,
    /// The damage that `verify` has yet to report.
    unreported_damage: Mutex<Vec<String>>,
}

pub struct Opened {
    pub tables: Tables,
    /// The last commit that either file holds.
    pub position: Position,
    /// The changes that only the copy has.
    pub only_in_copy: Layer,
}

fn position_in(database: &Database) -> Result<Position> {
    let value = database.get(&position_key())?;
    match value.and_then(|value| Position::take(&mut value.as_slice())) {
        Some(position) => Ok(position),
        None => Err(Damage::Rows(format!("{} is damaged: it names no commit", sql::NAME)).into()),
    }
}

impl Tables {
    /// Writes both files anew, with no rows but the position.
    pub fn create(disk: Arc<dyn Disk>, salt: u64, position: Position) -> Result<()> {
        let mut database = Database::new(Arc::clone(&disk), salt, Access::ReadWrite);
        database
            .write_replacement(|writer| writer.put(&position_key(), Some(&position.encode())))?;
        database.install_replacement()?;
        dump(&disk, salt, &database, FAST_LEVEL)?;
        Ok(())
    }

    pub fn open(disk: Arc<dyn Disk>, salt: u64, access: Access) -> Result<Opened> {
        for name in FILES {
            if let Some(file) = unless_unreadable(disk.open(name).context_of_read(name))? {
                file.forget_cache().context_of_read(name)?;
            }
        }
        let tables = Self {
            copy: Mutex::new(Copy::open(&disk, salt)?),
            database: RwLock::new(Database::new(Arc::clone(&disk), salt, access)),
            disk,
            salt,
            access,
            rebuilds: AtomicU64::new(0),
            scratch: Mutex::default(),
            known_size: AtomicU64::new(0),
            unreported_damage: Mutex::default(),
        };
        if access == Access::ReadWrite {
            tables.database.read().discard_replacement()?;
            if let Some(copy) = &*tables.copy.lock() {
                copy.sync()?;
            }
        } else if tables.disk.size_of(sql::WAL)? > 0 && tables.disk.size_of(sql::NAME)? > 0 {
            // Replaying a WAL takes writing.
            *tables.database.write() = tables.in_scratch(&[sql::NAME, sql::WAL])?;
        }
        let mut only_in_copy = Layer::new();
        let position = tables.compare_with_copy(&mut only_in_copy)?;
        Ok(Opened { tables, position, only_in_copy })
    }

    /// Gives the last commit that either file holds, and puts what only the copy has into `only_in_copy`.
    fn compare_with_copy(&self, only_in_copy: &mut Layer) -> Result<Position> {
        let in_database = self.position()?;
        let mut copy = self.copy.lock();
        match &*copy {
            Some(copy) if copy.dump.commit > in_database.commit => {
                let mut database = self.database.write();
                let reason = format!("{} is older than its copy", sql::NAME);
                self.rebuild(&mut database, copy, &reason)?;
                position_in(&database)
            }
            Some(copy) if copy.last.commit >= in_database.commit => {
                copy.replay(Some(in_database.commit), |key, value| {
                    only_in_copy.insert(key, Change::of(value));
                    Ok(())
                })?;
                let in_copy = match only_in_copy.remove(&position_key()) {
                    Some(Change::Put(value)) => Position::take(&mut value.as_slice()),
                    _ => None,
                };
                Ok(in_copy.unwrap_or(in_database))
            }
            _ => {
                *copy = None;
                self.note_damaged_copy();
                Ok(in_database)
            }
        }
    }

    /// The bytes of all metadata files, as far as the host tells them. During an outage, what it told last.
    pub fn size(&self) -> u64 {
        let mut total = 0;
        for name in FILES {
            match self.disk.size_of(name) {
                Ok(size) => total += size,
                Err(Error::Unavailable { .. }) => return self.known_size.load(Relaxed),
                Err(_) => {}
            }
        }
        self.known_size.store(total, Relaxed);
        total
    }

    /// Runs `work` on the database. If that is damaged, rebuilds it from `copy` and tries once more.
    /// The caller may hold the copy's lock already; otherwise `copy` takes it, but only for a rebuild.
    fn with_database<T, C: Deref<Target = Option<Copy>>>(
        &self,
        copy: impl FnOnce() -> C,
        mut work: impl FnMut(&Database) -> Result<T>,
    ) -> Result<T> {
        let database = self.database.read();
        let rebuilds = self.rebuilds.load(Relaxed);
        match work(&database) {
            Err(Error::Damaged(damage)) => {
                drop(database);
                self.rebuild_once(&copy(), rebuilds, damage)?;
                work(&self.database.read())
            }
            result => result,
        }
    }

    fn read<T>(&self, work: impl FnMut(&Database) -> Result<T>) -> Result<T> {
        self.with_database(|| self.copy.lock(), work)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Value>> {
        self.read(|database| database.get(key))
    }

    pub fn scan(&self, from: &Key, to: &Key, max_rows: usize) -> Result<Page> {
        self.read(|database| {
            let mut page = Page::new(max_rows);
            database.scan(from, to, Direction::Forwards, |key, value| {
                page.push(key, Value::from_slice(value));
                Ok(if page.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            Ok(page)
        })
    }

    /// The last commit that both files hold.
    pub fn position(&self) -> Result<Position> {
        self.read(position_in)
    }

    pub fn copy_is_damaged(&self) -> bool {
        self.copy.lock().is_none()
    }

    /// Removes the copy, as the last way to free space for deleting. The next `apply` with room writes a new one.
    pub fn give_up_copy(&self) -> Result<()> {
        let mut copy = self.copy.lock();
        if copy.take().is_some() {
            tracing::warn!(
                "{} is removed until there is room again, so that deleting can go on",
                copy::NAME
            );
        }
        self.disk.remove(copy::NAME).context(copy::NAME)
    }

    fn has_room_for(&self, bytes: u64) -> Result<bool> {
        Ok(self.disk.checked_space()?.usable() >= bytes)
    }

    /// Does nothing if the host lacks the room.
    fn rewrite_copy(&self, copy: &mut Option<Copy>, level: u32) -> Result<()> {
        if let Some(old) = copy
            && !self.has_room_for(old.dump.offset.min(self.disk.size_of(sql::NAME)?))?
        {
            return Ok(());
        }
        let write = |database: &Database| dump(&self.disk, self.salt, database, level);
        match self.with_database(|| &*copy, write) {
            Ok(fresh) => *copy = Some(fresh),
            Err(Error::NoSpace) => {}
            Err(error) => {
                if error.is_failure() && !matches!(error, Error::Damaged(_)) {
                    // The old file may have been replaced already, and then must not be appended to.
                    *copy = None;
                }
                return Err(error);
            }
        }
        Ok(())
    }

    /// Squeezes the unused space out of both files, if there is enough of it to matter.
    /// The caller keeps `apply` out, and has applied all that the copy holds.
    pub fn compact(&self) -> Result<()> {
        let mut copy = self.copy.lock();
        let sql::Occupancy { size, unused } = self.with_database(|| &*copy, Database::occupancy)?;
        if unused > size / WORTH_COMPACTING + UNUSED_IN_EMPTY_DATABASE {
            // For a moment there will be no database, and a crash then leaves only the copy.
            self.forget_copy_unless_whole(&mut copy)?;
            if copy.is_none() {
                self.rewrite_copy(&mut copy, SMALL_LEVEL)?;
            }
            if copy.is_some() && self.has_room_for(size)? {
                self.with_database(|| &*copy, Database::write_compacted_replacement)?;
                self.database.write().install_replacement()?;
            }
        }
        // Saving less than a block may free nothing.
        let has_long_runs = |copy: &Copy| {
            copy.last.offset - copy.dump.offset > copy.dump.offset / WORTH_COMPACTING + HOST_BLOCK
        };
        if copy.as_ref().is_none_or(has_long_runs) {
            self.rewrite_copy(&mut copy, SMALL_LEVEL)?;
        }
        Ok(())
    }
}

fn dump(disk: &Arc<dyn Disk>, salt: u64, database: &Database, level: u32) -> Result<Copy> {
    Copy::write(disk, salt, position_in(database)?.commit, level, |writer| {
        for table in Table::ALL {
            database.scan_table(table, Direction::Forwards, |key, value| {
                writer.put(&key, Some(value))
            })?;
        }
        Ok(())
    })
}
