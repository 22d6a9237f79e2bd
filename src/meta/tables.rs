//! The rows on disk: the database and its copy, each of which can replace the other.

mod apply;
mod rebuild;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::batch::{FAST_LEVEL, SMALL_LEVEL};
use super::copy::{self, Copy};
use super::encoding::{Row, Value};
use super::sql::{self, Database, Direction};
use super::{Key, Layer, Table};
use crate::disk::{Access, Disk};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::segments::Position;

/// The files that hold metadata.
pub const FILES: [&str; 3] = [sql::NAME, sql::WAL, copy::NAME];

/// A scan reads no further ahead than this.
const BATCH_BYTES: usize = 256 << 10;
/// A file is compacted once one part in this many could go.
const WORTH_COMPACTING: u64 = 16;
/// Each table has a page, however few its rows.
const UNUSED_IN_EMPTY_DATABASE: u64 = 48 << 10;
/// Saving less than this may free nothing.
const HOST_BLOCK: u64 = 4096;

/// Some rows of a scan, bounded in number and in bytes.
pub struct Batch {
    pub rows: Vec<(Key, Value)>,
    limit: usize,
    bytes: usize,
}

impl Batch {
    pub fn new(limit: usize) -> Self {
        Self { rows: Vec::new(), limit, bytes: 0 }
    }

    pub fn push(&mut self, key: Key, value: Value) {
        self.bytes += value.len();
        self.rows.push((key, value));
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= self.limit || self.bytes >= BATCH_BYTES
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

fn position_key() -> Key {
    Table::State.key().number(0)
}

fn position_in(database: &Database) -> Result<Position> {
    let position = database.get(&position_key())?.and_then(|value| Position::take(&mut &value[..]));
    Ok(position
        .ok_or_else(|| Damage::Rows(format!("{} is damaged: it names no commit", sql::NAME)))?)
}

impl Tables {
    /// Writes both files anew, with no rows but the position.
    pub fn create(disk: Arc<dyn Disk>, salt: u64, position: Position) -> Result<()> {
        let mut database = Database::new(Arc::clone(&disk), salt, Access::ReadWrite);
        database.draft(|writer| writer.put(&position_key(), Some(&position.encode())))?;
        database.adopt()?;
        dump(&*disk, salt, &database, FAST_LEVEL)?;
        Ok(())
    }

    pub fn open(disk: Arc<dyn Disk>, salt: u64, access: Access) -> Result<Opened> {
        for name in FILES {
            if let Some(file) = unless_unreadable(disk.open(name).context_of_read(name))? {
                file.forget_cache().context(name)?;
            }
        }
        let tables = Self {
            copy: Mutex::new(Copy::open(&*disk, salt)?),
            database: RwLock::new(Database::new(Arc::clone(&disk), salt, access)),
            disk,
            salt,
            access,
            rebuilds: AtomicU64::new(0),
            scratch: Mutex::default(),
            unreported_damage: Mutex::default(),
        };
        if access == Access::ReadWrite {
            tables.database.read().discard_draft()?;
        } else if tables.disk.size_of(sql::WAL)? > 0 && tables.disk.size_of(sql::NAME)? > 0 {
            // Replaying a WAL takes writing.
            *tables.database.write() = tables.in_scratch(&[sql::NAME, sql::WAL])?;
        }
        let (position, only_in_copy) = tables.compare_with_copy()?;
        Ok(Opened { tables, position, only_in_copy })
    }

    fn compare_with_copy(&self) -> Result<(Position, Layer)> {
        let mut position = self.position()?;
        let mut only_in_copy = Layer::new();
        let mut copy = self.copy.lock();
        match &*copy {
            Some(copy) if copy.dump.commit > position.commit => {
                let mut database = self.database.write();
                self.rebuild(
                    &mut database,
                    copy,
                    &format!("{} is older than its copy", sql::NAME),
                )?;
                position = position_in(&database)?;
            }
            Some(copy) if copy.last.commit >= position.commit => {
                copy.replay(Some(position.commit), |key, value| {
                    only_in_copy.insert(key, value.map(Value::from_slice));
                    Ok(())
                })?;
                if let Some(Some(value)) = only_in_copy.remove(&position_key()) {
                    position = Position::take(&mut &value[..]).unwrap_or(position);
                }
            }
            _ => {
                *copy = None;
                self.note_damage(format!("{} is damaged or missing", copy::NAME));
            }
        }
        Ok((position, only_in_copy))
    }

    /// The bytes of all metadata files, as far as the host tells them.
    pub fn size(&self) -> u64 {
        FILES.iter().map(|name| self.disk.size_of(name).unwrap_or(0)).sum()
    }

    /// Runs `work` on the database. If that is damaged, rebuilds it from `copy` and tries once more.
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

    pub fn scan(&self, from: &Key, to: &Key, limit: usize) -> Result<Batch> {
        self.read(|database| {
            let mut batch = Batch::new(limit);
            database.scan(from, to, Direction::Forwards, |key, value| {
                batch.push(key, Value::from_slice(value));
                Ok(!batch.is_full())
            })?;
            Ok(batch)
        })
    }

    /// The last commit that both files hold.
    pub fn position(&self) -> Result<Position> {
        self.read(position_in)
    }

    pub fn copy_is_damaged(&self) -> bool {
        self.copy.lock().is_none()
    }

    /// The last way to let deleting go on. The next `apply` that has the room writes a new one.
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
        match self
            .with_database(|| &*copy, |database| dump(&*self.disk, self.salt, database, level))
        {
            Ok(fresh) => *copy = Some(fresh),
            Err(Error::NoSpace) => {}
            Err(error @ Error::Unavailable { .. }) => {
                // The file may have been replaced already, and then nothing must be added to the old one.
                *copy = Copy::open(&*self.disk, self.salt).unwrap_or(None);
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Squeezes the unused space out of both files, if there is enough of it to matter.
    /// The caller keeps `apply` out, and has applied all that the copy holds.
    pub fn compact(&self) -> Result<()> {
        let mut copy = self.copy.lock();
        let (size, unused) = self.with_database(|| &*copy, Database::size_and_unused_bytes)?;
        if unused > size / WORTH_COMPACTING + UNUSED_IN_EMPTY_DATABASE && self.has_room_for(size)? {
            self.with_database(|| &*copy, Database::draft_compacted)?;
            self.database.write().adopt()?;
        }
        let has_long_runs = |copy: &Copy| {
            copy.last.offset - copy.dump.offset > copy.dump.offset / WORTH_COMPACTING + HOST_BLOCK
        };
        if copy.as_ref().is_none_or(has_long_runs) {
            self.rewrite_copy(&mut copy, SMALL_LEVEL)?;
        }
        Ok(())
    }
}

fn dump(disk: &dyn Disk, salt: u64, database: &Database, level: u32) -> Result<Copy> {
    Copy::write(disk, salt, position_in(database)?.commit, level, |writer| {
        for table in Table::ALL {
            database.scan_table(table, Direction::Forwards, |key, value| {
                writer.put(&key, Some(value))
            })?;
        }
        Ok(())
    })
}
