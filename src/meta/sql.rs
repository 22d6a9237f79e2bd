//! The SQLite database: tables of keys and values.

mod replacement;

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{CachedStatement, Connection, ErrorCode, OpenFlags};

use super::encoding::Value;
use super::volume::{PAGE, Volume};
use super::{Key, Table, vfs};
use crate::disk::{Access, Disk};
use crate::error::{Damage, Error, Result};

pub const NAME: &str = "meta.db";
pub const WAL: &str = "meta.db-wal";
const MAX_IDLE_READERS: usize = 4;
/// The page cache of each connection.
const CACHE_KIB: u32 = 6144;
/// Enough for the five statements of every table.
const CACHED_STATEMENTS: usize = 64;
/// With this many times its size free, the database can grow: its WAL and a checkpoint each take at most its size.
const AMPLE_SPACE_FACTOR: u64 = 3;
/// This much is tried whatever the host calls available, since root may use more.
const SMALL_CHECKPOINT: u64 = 64 << 10;

#[derive(Debug, Clone, Copy)]
pub enum Direction {
    Forwards,
    Backwards,
}

pub struct Occupancy {
    /// The bytes of the file.
    pub size: u64,
    /// How many of them hold nothing.
    pub unused: u64,
}

struct Statements {
    get: String,
    scan: String,
    scan_back: String,
    put: String,
    delete: String,
}

static STATEMENTS: LazyLock<[Statements; Table::ALL.len()]> = LazyLock::new(|| {
    let home = |table: Table| if table.is_in_schema() { table } else { Table::State };
    Table::ALL.map(home).map(Table::name).map(|table| Statements {
        get: format!("SELECT value FROM {table} WHERE key = ?"),
        scan: format!("SELECT key, value FROM {table} WHERE key >= ? AND key < ? ORDER BY key"),
        scan_back: format!(
            "SELECT key, value FROM {table} WHERE key >= ? AND key < ? ORDER BY key DESC"
        ),
        put: format!("INSERT OR REPLACE INTO {table} VALUES (?, ?)"),
        delete: format!("DELETE FROM {table} WHERE key = ?"),
    })
});

/// The rows of a table that the schema lacks keep its number in front, and so follow those of `state` itself.
fn stored_key(key: &Key) -> &[u8] {
    if key.table().is_in_schema() { key.fields() } else { key.whole() }
}

fn stored_end_of_scan(to: &Key) -> &[u8] {
    const END_OF_STATE: &[u8] = &[Table::IN_SCHEMA as u8];
    if to.table() == Table::State { to.fields().min(END_OF_STATE) } else { stored_key(to) }
}

fn key_from_stored(table: Table, stored: &[u8]) -> Key {
    table.key().bytes(if table.is_in_schema() {
        stored
    } else {
        stored.get(1..).unwrap_or_default()
    })
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        if let Some(cause) = vfs::take_cause() {
            return cause;
        }
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::NoSpace,
            Some(ErrorCode::OutOfMemory | ErrorCode::DatabaseBusy) => {
                Self::Host { action: NAME.into(), source: Arc::new(std::io::Error::other(error)) }
            }
            // Our statements are fixed, so any other complaint is about what the file holds.
            _ => Damage::Database { file: NAME, source: Arc::new(error) }.into(),
        }
    }
}

/// Changes rows within one transaction.
pub struct Writer<'a> {
    connection: &'a Connection,
    /// Changes come sorted by table, so the last table's statements are kept at hand.
    current: Option<Prepared<'a>>,
}

struct Prepared<'a> {
    table: Table,
    put: CachedStatement<'a>,
    delete: CachedStatement<'a>,
}

impl<'a> Prepared<'a> {
    fn new(connection: &'a Connection, table: Table) -> Result<Self> {
        let sql = &STATEMENTS[table as usize];
        let put = connection.prepare_cached(&sql.put)?;
        let delete = connection.prepare_cached(&sql.delete)?;
        Ok(Self { table, put, delete })
    }
}

impl Writer<'_> {
    /// `None` deletes the row.
    pub fn put(&mut self, key: &Key, value: Option<&[u8]>) -> Result<()> {
        let prepared = match &mut self.current {
            Some(prepared) if prepared.table == key.table() => prepared,
            current => current.insert(Prepared::new(self.connection, key.table())?),
        };
        match value {
            Some(value) => prepared.put.execute((stored_key(key), value))?,
            None => prepared.delete.execute([stored_key(key)])?,
        };
        Ok(())
    }
}

fn transact(
    connection: &mut Connection,
    fill: impl FnOnce(&mut Writer) -> Result<()>,
) -> Result<()> {
    let transaction = connection.transaction()?;
    fill(&mut Writer { connection: &transaction, current: None })?;
    Ok(transaction.commit()?)
}

/// Moves the WAL's transactions into the database, and gives its space back.
fn checkpoint(connection: &Connection) -> Result<()> {
    Ok(connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
}

fn page_count(connection: &Connection) -> Result<u64> {
    Ok(connection.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? as u64)
}

fn connect(volume: &Volume, name: &str, flags: OpenFlags, query: &str) -> Result<Connection> {
    vfs::register();
    vfs::forget_cause();
    let uri = format!("file:{}?{query}", volume.path(name));
    let flags = flags | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags_and_vfs(uri, flags, vfs::NAME)?;
    // With no file locks, each connection would take itself for the last and delete the WAL.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    connection.execute_batch(
        &format!("PRAGMA cache_size = -{CACHE_KIB}; PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 0"),
    )?;
    Ok(connection)
}

/// Connections are made when first needed, so opening cannot fail. Readers never wait for the writer.
pub struct Database {
    disk: Arc<dyn Disk>,
    salt: u64,
    volume: Arc<Volume>,
    /// A read-only database has no WAL, and nothing changes it: nothing need be written to read it.
    access: Access,
    readers: Mutex<Vec<Connection>>,
    writer: Mutex<Option<Connection>>,
}

impl Database {
    pub fn new(disk: Arc<dyn Disk>, salt: u64, access: Access) -> Self {
        let volume = Volume::new(Arc::clone(&disk), salt);
        Self { disk, salt, volume, access, readers: Mutex::default(), writer: Mutex::default() }
    }

    fn connect(&self) -> Result<Connection> {
        match self.access {
            Access::ReadOnly => {
                connect(&self.volume, NAME, OpenFlags::SQLITE_OPEN_READ_ONLY, "immutable=1")
            }
            Access::ReadWrite => connect(&self.volume, NAME, OpenFlags::SQLITE_OPEN_READ_WRITE, ""),
        }
    }

    fn reuse_or_connect(&self, idle: Option<Connection>) -> Result<Connection> {
        match idle {
            Some(connection) => Ok(connection),
            None => self.connect(),
        }
    }

    /// A connection on which anything has failed is closed.
    fn with_reader<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = self.readers.lock().pop();
        let connection = self.reuse_or_connect(idle)?;
        let value = work(&connection)?;
        let mut readers = self.readers.lock();
        if readers.len() < MAX_IDLE_READERS {
            readers.push(connection);
        }
        Ok(value)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Value>> {
        self.with_reader(|connection| {
            let mut statement = connection.prepare_cached(&STATEMENTS[key.table() as usize].get)?;
            let mut rows = statement.query([stored_key(key)])?;
            match rows.next()? {
                Some(row) => Ok(Some(Value::from_slice(blob(row, 0)?))),
                None => Ok(None),
            }
        })
    }

    /// Visits the rows in `from..to`, both of one table, until `visit` breaks.
    pub fn scan(
        &self,
        from: &Key,
        to: &Key,
        direction: Direction,
        mut visit: impl FnMut(Key, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let sql = &STATEMENTS[from.table() as usize];
        self.with_reader(|connection| {
            let mut statement = connection.prepare_cached(match direction {
                Direction::Forwards => &sql.scan,
                Direction::Backwards => &sql.scan_back,
            })?;
            let mut rows = statement.query([stored_key(from), stored_end_of_scan(to)])?;
            while let Some(row) = rows.next()? {
                let key = key_from_stored(from.table(), blob(row, 0)?);
                if visit(key, blob(row, 1)?)?.is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    pub fn scan_table(
        &self,
        table: Table,
        direction: Direction,
        mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.scan(&table.key(), &table.key().limit(), direction, |key, value| {
            visit(key, value)?;
            Ok(ControlFlow::Continue(()))
        })
    }

    /// One durable transaction, then a checkpoint, so that the WAL is empty nearly all the time.
    /// `NoSpace` means that nothing has changed, and that this transaction holds no space in the WAL.
    pub fn write(&self, fill: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut connection = self.reuse_or_connect(writer.take())?;
        connection.execute_batch("PRAGMA synchronous = FULL")?;
        if self.disk.size_of(WAL)? > 0 {
            // Adding to a WAL that lacks the room to be emptied would use up whatever space is freed for that.
            checkpoint(&connection)?;
        }
        let written = transact(&mut connection, |writer| {
            let pages_before = page_count(writer.connection)?;
            fill(writer)?;
            self.require_room_for_checkpoint(writer.connection, pages_before)
        });
        // After `NoSpace` the checkpoint still runs, since that is what empties the WAL.
        if !matches!(written, Ok(()) | Err(Error::NoSpace)) {
            return written;
        }
        // If this finds no space or meets an outage, the transaction stands in the WAL, and a later checkpoint will move it.
        checkpoint(&connection).or_else(Error::ignore_temporary)?;
        *writer = Some(connection);
        written
    }

    /// A transaction that cannot leave the WAL would hold that space until someone else frees some.
    fn require_room_for_checkpoint(
        &self,
        connection: &Connection,
        pages_before: u64,
    ) -> Result<()> {
        let pages = page_count(connection)?;
        if self.disk.checked_space()?.usable() >= AMPLE_SPACE_FACTOR * pages * PAGE as u64 {
            return Ok(());
        }
        connection.cache_flush()?;
        let size = |name| self.disk.size_of(name);
        let needed = if self.disk.copies_on_write() {
            size(WAL)?
        } else if pages > pages_before {
            (pages * PAGE as u64).saturating_sub(size(NAME)?)
        } else {
            0
        };
        let fits = needed <= SMALL_CHECKPOINT || needed <= self.disk.checked_space()?.usable();
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Reads every page from the disk, past any cache of ours.
    pub fn verify(&self) -> Result<()> {
        let verdict: String =
            self.connect()?.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict == "ok" {
            return Ok(());
        }
        // SQLite lists a page that it could not read among its findings, whatever the reason was.
        if let Some(outage @ Error::Unavailable { .. }) = vfs::take_cause() {
            return Err(outage);
        }
        Err(Damage::Rows(format!("{NAME} is damaged: {}", verdict.replace('\n', " "))).into())
    }

    pub fn occupancy(&self) -> Result<Occupancy> {
        let sql = "SELECT sum(pgsize), sum(unused) FROM dbstat WHERE aggregate = TRUE";
        self.with_reader(|connection| {
            let (size, unused): (i64, i64) =
                connection.query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
            Ok(Occupancy { size: size as u64, unused: unused as u64 })
        })
    }
}

fn blob<'a>(row: &'a rusqlite::Row, column: usize) -> Result<&'a [u8]> {
    row.get_ref(column)?
        .as_blob()
        .map_err(|_| Error::from(Damage::Rows(format!("{NAME} holds a row that is not ours"))))
}
