//! The rows on disk: the database and its copy, each of which mends the other.

mod apply;

use std::ops::Deref;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::copy::{self, Copy};
use super::encoding::{Row, Value};
use super::sql::{self, Database};
use super::{Key, Layer, Table};
use crate::disk::{Access, Disk, HostDisk};
use crate::error::{Context, Error, Result};
use crate::segments::Position;

/// The files that hold metadata.
pub const FILES: [&str; 3] = [sql::NAME, sql::WAL, copy::NAME];

/// A scan reads no further ahead than this.
const BATCH_BYTES: usize = 256 << 10;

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
    /// With the number of times that it has been rebuilt.
    database: RwLock<(Database, u64)>,
    /// Where a read-only store's database is recovered or rebuilt.
    scratch: Mutex<Option<tempfile::TempDir>>,
    mended: Mutex<Vec<String>>,
}

fn position_key() -> Key {
    Table::State.key().number(0)
}

fn position_in(database: &Database) -> Result<Position> {
    let position = database.get(&position_key())?.and_then(|value| Position::take(&mut &value[..]));
    position.ok_or_else(|| Error::Damaged(format!("{} is damaged: it names no commit", sql::NAME)))
}

impl Tables {
    fn new(disk: Arc<dyn Disk>, salt: u64, access: Access) -> Self {
        let database =
            RwLock::new((Database::new(Arc::clone(&disk), salt, access == Access::ReadOnly), 0));
        let copy = Mutex::new(Copy::open(&*disk, salt));
        Self {
            disk,
            salt,
            access,
            copy,
            database,
            scratch: Mutex::default(),
            mended: Mutex::default(),
        }
    }

    /// Writes both files anew, with no rows but the position.
    pub fn create(disk: Arc<dyn Disk>, salt: u64, position: Position) -> Result<()> {
        let mut database = Database::new(Arc::clone(&disk), salt, false);
        database.draft(|writer| writer.put(&position_key(), Some(&position.encode())))?;
        database.adopt()?;
        dump(&*disk, salt, &database, 1).map(drop)
    }

    /// Also gives the last commit that either file holds, and the changes that only the copy has.
    pub fn open(disk: Arc<dyn Disk>, salt: u64, access: Access) -> Result<(Self, Position, Layer)> {
        for name in FILES {
            if let Ok(file) = disk.open(name) {
                file.forget_cache().context(name)?;
            }
        }
        let tables = Self::new(disk, salt, access);
        if access == Access::ReadWrite {
            tables.database.read().0.discard_draft()?;
        } else if tables.file_size(sql::WAL) > 0 && tables.file_size(sql::NAME) > 0 {
            // Replaying a WAL takes writing.
            tables.database.write().0 = tables.in_scratch(&[sql::NAME, sql::WAL])?;
        }
        let mut position = tables.read(position_in)?;
        let mut copy = tables.copy.lock();
        let mut ahead = Layer::new();
        match &*copy {
            Some(copy) if copy.dump_commit > position.commit => {
                let (database, _) = &mut *tables.database.write();
                tables.rebuild(database, copy, format!("{} is older than its copy", sql::NAME))?;
                position = position_in(database)?;
            }
            Some(copy) if copy.commit >= position.commit => {
                copy.replay(Some(position.commit), |key, value| {
                    ahead.insert(key, value.map(Value::from_slice));
                    Ok(())
                })?;
                let later = ahead.remove(&position_key()).flatten();
                position =
                    later.and_then(|value| Position::take(&mut &value[..])).unwrap_or(position);
            }
            _ => {
                *copy = None;
                tables.note(format!("{} is damaged or missing", copy::NAME));
            }
        }
        drop(copy);
        Ok((tables, position, ahead))
    }

    /// Replaces both files with every row that can still be read from either. Rows may then be
    /// missing or out of date, so the caller must repair what they describe.
    pub fn salvage(disk: Arc<dyn Disk>, salt: u64, nothing: Position) -> Result<()> {
        let mut database = Database::new(Arc::clone(&disk), salt, false);
        database.draft(|writer| {
            writer.put(&position_key(), Some(&nothing.encode()))?;
            Copy::salvage(&*disk, salt, |key, value| writer.put(&key, value))?;
            for (table, backwards) in
                Table::ALL.into_iter().flat_map(|table| [(table, false), (table, true)])
            {
                let keep = |key: Key, value: &[u8]| writer.put(&key, Some(value)).map(|()| true);
                match database.scan(&table.key(), &table.key().limit(), backwards, keep) {
                    Ok(()) | Err(Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        })?;
        database.adopt()?;
        dump(&*disk, salt, &database, 1).map(drop)
    }

    fn file_size(&self, name: &str) -> u64 {
        self.disk.open(name).and_then(|file| file.size()).unwrap_or(0)
    }

    /// The bytes of all metadata files.
    pub fn size(&self) -> u64 {
        FILES.iter().map(|name| self.file_size(name)).sum()
    }

    /// Logs damage to the metadata, and keeps it for `verify` to report.
    fn note(&self, damage: String) {
        log::warn!("{damage}");
        self.mended.lock().push(damage);
    }

    fn in_scratch(&self, files: &[&str]) -> Result<Database> {
        let what = "cannot make a temporary copy of the metadata";
        let directory = tempfile::Builder::new().prefix("crimpfs-").tempdir().context(what)?;
        let scratch = HostDisk::new(directory.path(), Access::ReadWrite).context(what)?;
        for name in files {
            let (from, to) =
                (self.disk.open(name).context(name)?, scratch.create(name).context(what)?);
            crate::disk::copy(&*from, &*to).context(what)?;
        }
        *self.scratch.lock() = Some(directory);
        Ok(Database::new(Arc::new(scratch), self.salt, false))
    }

    fn rebuild(&self, database: &mut Database, copy: &Copy, damage: String) -> Result<()> {
        self.note(format!("{damage}; {} stands in for it", copy::NAME));
        if self.access == Access::ReadOnly {
            *database = self.in_scratch(&[])?;
        }
        let draft = |database: &Database| {
            database.draft(|writer| copy.replay(None, |key, value| writer.put(&key, value)))
        };
        match draft(database) {
            Err(Error::NoSpace)
                if self.access == Access::ReadWrite && self.is_whole_on_disk(copy) =>
            {
                // The damaged file has nothing that the copy lacks, and its space is needed.
                database.remove()?;
                self.disk.settle_space();
                draft(database)?;
            }
            result => result?,
        }
        database.adopt()
    }

    fn is_whole_on_disk(&self, copy: &Copy) -> bool {
        Copy::open(&*self.disk, self.salt).is_some_and(|on_disk| on_disk.len >= copy.len)
    }

    /// Rebuilds the database unless another thread has done so since `generation`.
    fn mend(&self, copy: &Option<Copy>, generation: u64, damage: String) -> Result<()> {
        let (database, current) = &mut *self.database.write();
        if *current != generation {
            return Ok(());
        }
        // A copy that lost its end would silently take the tree back in time.
        let known = position_in(database).map_or(0, |position| position.commit);
        let Some(copy) = copy.as_ref().filter(|copy| copy.commit >= known) else {
            return Err(Error::Damaged(format!(
                "{damage}, and so is {}: run crimpfs check --repair",
                copy::NAME
            )));
        };
        self.rebuild(database, copy, damage)?;
        *current += 1;
        Ok(())
    }

    /// Runs `work` on the database. If that is damaged, mends it from `copy` and tries once more.
    fn using<T, C: Deref<Target = Option<Copy>>>(
        &self,
        copy: impl FnOnce() -> C,
        mut work: impl FnMut(&Database) -> Result<T>,
    ) -> Result<T> {
        let mut attempt = || {
            let database = self.database.read();
            (work(&database.0), database.1)
        };
        match attempt() {
            (Err(Error::Damaged(damage)), generation) => self.mend(&copy(), generation, damage)?,
            (result, _) => return result,
        }
        attempt().0
    }

    fn read<T>(&self, work: impl FnMut(&Database) -> Result<T>) -> Result<T> {
        self.using(|| self.copy.lock(), work)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Value>> {
        self.read(|database| database.get(key))
    }

    pub fn scan(&self, from: &Key, to: &Key, limit: usize) -> Result<Batch> {
        self.read(|database| {
            let mut batch = Batch::new(limit);
            database.scan(from, to, false, |key, value| {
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
        if self.copy.lock().take().is_some() {
            log::warn!(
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
            && !self.has_room_for(old.dump_len.min(self.file_size(sql::NAME)))?
        {
            return Ok(());
        }
        match self.using(|| &*copy, |database| dump(&*self.disk, self.salt, database, level)) {
            Ok(fresh) => *copy = Some(fresh),
            Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Squeezes the unused space out of both files, if there is enough of it to matter.
    /// The caller keeps `apply` out, and has applied all that the copy holds.
    pub fn compact(&self) -> Result<()> {
        let mut copy = self.copy.lock();
        let (size, slack) = self.using(|| &*copy, Database::size_and_slack)?;
        if slack > size / 16 + (48 << 10) && self.has_room_for(size)? {
            self.using(|| &*copy, Database::draft_compacted)?;
            self.database.write().0.adopt()?;
        }
        if copy.as_ref().is_none_or(|copy| copy.len > copy.dump_len + copy.dump_len / 16 + 4096) {
            self.rewrite_copy(&mut copy, 9)?;
        }
        Ok(())
    }

    /// Reads both files whole. Gives all the damage met since the last call; in a writable store it is mended.
    pub fn verify(&self) -> Result<Vec<String>> {
        let mut copy = self.copy.lock();
        let copy_is_sound = copy.as_ref().is_none_or(|copy| self.is_whole_on_disk(copy));
        if !copy_is_sound {
            self.note(format!("{} is damaged or missing", copy::NAME));
        }
        self.using(|| &*copy, Database::verify)?;
        if self.access == Access::ReadWrite && (!copy_is_sound || copy.is_none()) {
            self.rewrite_copy(&mut copy, 1)?;
        }
        Ok(std::mem::take(&mut self.mended.lock()))
    }
}

fn dump(disk: &dyn Disk, salt: u64, database: &Database, level: u32) -> Result<Copy> {
    Copy::write(disk, salt, position_in(database)?.commit, level, |writer| {
        let mut keep = |key: Key, value: &[u8]| writer.put(&key, Some(value)).map(|()| true);
        Table::ALL.iter().try_for_each(|table| {
            database.scan(&table.key(), &table.key().limit(), false, &mut keep)
        })
    })
}
