//! The SQLite database: one table of keys and values for each `Table`.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::encoding::Value;
use super::volume::{PAGE, Volume};
use super::{Key, Table, vfs};
use crate::disk::{self, Access, Disk};
use crate::error::{Context, Damage, Error, Result};

pub const NAME: &str = "meta.db";
pub const WAL: &str = "meta.db-wal";
const DRAFT: &str = "meta.db.new";
const IDLE_READERS: usize = 4;
/// This much is tried whatever the host calls available, since root may use more.
const SMALL_CHECKPOINT: u64 = 64 << 10;

#[derive(Debug, Clone, Copy)]
pub enum Direction {
    Forwards,
    Backwards,
}

struct Statements {
    get: String,
    scan: String,
    scan_back: String,
    put: String,
    delete: String,
}

static STATEMENTS: LazyLock<[Statements; 12]> = LazyLock::new(|| {
    Table::ALL.map(Table::name).map(|table| Statements {
        get: format!("SELECT value FROM {table} WHERE key = ?"),
        scan: format!("SELECT key, value FROM {table} WHERE key >= ? AND key < ? ORDER BY key"),
        scan_back: format!(
            "SELECT key, value FROM {table} WHERE key >= ? AND key < ? ORDER BY key DESC"
        ),
        put: format!("INSERT OR REPLACE INTO {table} VALUES (?, ?)"),
        delete: format!("DELETE FROM {table} WHERE key = ?"),
    })
});

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        vfs::take_cause().unwrap_or_else(|| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::NoSpace,
            Some(ErrorCode::OutOfMemory | ErrorCode::DatabaseBusy) => {
                Self::Host { action: NAME.into(), source: Arc::new(std::io::Error::other(error)) }
            }
            // Our statements are fixed, so any other complaint is about what the file holds.
            _ => Damage::Database { file: NAME, source: Arc::new(error) }.into(),
        })
    }
}

/// Changes rows within one transaction.
pub struct Writer<'a> {
    connection: &'a Connection,
    /// Changes come sorted by table, so the last table's statements are kept at hand.
    current: Option<(Table, rusqlite::CachedStatement<'a>, rusqlite::CachedStatement<'a>)>,
}

impl Writer<'_> {
    pub fn put(&mut self, key: &Key, value: Option<&[u8]>) -> Result<()> {
        let (_, put, delete) = match &mut self.current {
            Some(current) if current.0 == key.table() => current,
            current => {
                let (sql, connection) = (&STATEMENTS[key.table() as usize], self.connection);
                current.insert((
                    key.table(),
                    connection.prepare_cached(&sql.put)?,
                    connection.prepare_cached(&sql.delete)?,
                ))
            }
        };
        match value {
            Some(value) => put.execute((key.fields(), value))?,
            None => delete.execute([key.fields()])?,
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

fn page_count(connection: &Connection) -> Result<u64> {
    Ok(connection.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? as u64)
}

fn connect(volume: &Volume, name: &str, flags: OpenFlags, query: &str) -> Result<Connection> {
    vfs::register();
    vfs::take_cause();
    let uri = format!("file:{}?{query}", volume.path(name));
    let flags = flags | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags_and_vfs(uri, flags, vfs::NAME)?;
    // With no file locks, each connection would take itself for the last and delete the WAL.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.set_prepared_statement_cache_capacity(64);
    connection.execute_batch(
        "PRAGMA cache_size = -6144; PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 0",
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

    fn with_reader<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = self.readers.lock().pop();
        let connection = idle.map_or_else(|| self.connect(), Ok)?;
        let value = work(&connection)?;
        let mut readers = self.readers.lock();
        if readers.len() < IDLE_READERS {
            readers.push(connection);
        }
        Ok(value)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Value>> {
        self.with_reader(|connection| {
            let mut statement = connection.prepare_cached(&STATEMENTS[key.table() as usize].get)?;
            let mut rows = statement.query([key.fields()])?;
            rows.next()?.map(|row| Ok(Value::from_slice(blob(row, 0)?))).transpose()
        })
    }

    /// Visits the rows in `from..to`, both of one table, until `visit` says false.
    pub fn scan(
        &self,
        from: &Key,
        to: &Key,
        direction: Direction,
        mut visit: impl FnMut(Key, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let sql = &STATEMENTS[from.table() as usize];
        self.with_reader(|connection| {
            let mut statement = connection.prepare_cached(match direction {
                Direction::Forwards => &sql.scan,
                Direction::Backwards => &sql.scan_back,
            })?;
            let mut rows = statement.query([from.fields(), to.fields()])?;
            while let Some(row) = rows.next()?
                && visit(from.table().key().bytes(blob(row, 0)?), blob(row, 1)?)?
            {}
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
            Ok(true)
        })
    }

    /// One durable transaction, then a checkpoint, so that the WAL is empty nearly all the time.
    /// `NoSpace` means that nothing has changed, and that the WAL has given its space back.
    pub fn write(&self, fill: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut connection = writer.take().map_or_else(|| self.connect(), Ok)?;
        connection.execute_batch("PRAGMA synchronous = FULL")?;
        let written = transact(&mut connection, |writer| {
            let pages_before = page_count(writer.connection)?;
            fill(writer)?;
            self.require_room_for_checkpoint(writer.connection, pages_before)
        });
        written.clone().or_else(Error::ignore_no_space)?;
        // If this finds no space, the transaction stands in the WAL, and a later checkpoint will move it.
        connection
            .query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))
            .or_else(|error| Error::from(error).ignore_temporary())?;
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
        // The WAL and the checkpoint each take at most the whole database.
        if self.disk.checked_space()?.usable() >= 3 * pages * PAGE as u64 {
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
        match self
            .connect()?
            .query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))?
        {
            verdict if verdict == "ok" => Ok(()),
            verdict => {
                Err(Damage::Rows(format!("{NAME} is damaged: {}", verdict.replace('\n', " ")))
                    .into())
            }
        }
    }

    /// The bytes of the file, and how many of them hold nothing.
    pub fn size_and_unused_bytes(&self) -> Result<(u64, u64)> {
        let sql = "SELECT sum(pgsize), sum(unused) FROM dbstat WHERE aggregate = TRUE";
        self.with_reader(|connection| {
            let (size, unused): (i64, i64) =
                connection.query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
            Ok((size as u64, unused as u64))
        })
    }

    /// Writes a new database beside this one, from the rows that `fill` gives; `adopt` switches to it.
    pub fn draft(&self, fill: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.make_draft(|volume| {
            let mut connection = connect(
                volume,
                DRAFT,
                OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
                "",
            )?;
            connection.execute_batch(&format!("PRAGMA page_size = {PAGE}"))?;
            vfs::reserve_checksums(&connection);
            connection.execute_batch(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA auto_vacuum = FULL",
            )?;
            let create = |table| {
                format!("CREATE TABLE {table} (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;")
            };
            connection.execute_batch(&format!(
                "BEGIN; {} COMMIT",
                Table::ALL.map(Table::name).map(create).concat()
            ))?;
            transact(&mut connection, fill)
        })
    }

    /// A draft with the same rows in full pages.
    pub fn draft_compacted(&self) -> Result<()> {
        self.make_draft(|volume| {
            Ok(self.connect()?.execute("VACUUM INTO ?", [volume.path(DRAFT)]).map(drop)?)
        })
    }

    fn make_draft(&self, write: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
        let volume = Volume::for_draft(Arc::clone(&self.disk), self.salt);
        self.discard_draft()?;
        let result = write(&volume).and_then(|()| {
            let connection = connect(&volume, DRAFT, OpenFlags::SQLITE_OPEN_READ_WRITE, "")?;
            connection.execute_batch(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL",
            )?;
            disk::sync(self.disk.open(DRAFT).context(DRAFT)?.sync(), DRAFT)
        });
        result.inspect_err(|_| _ = self.discard_draft())
    }

    pub fn discard_draft(&self) -> Result<()> {
        ["", "-journal", "-wal"]
            .iter()
            .try_for_each(|end| self.disk.remove(&format!("{DRAFT}{end}")).context(DRAFT))
    }

    /// The file goes before its WAL: a crash then leaves no database, which the copy mends, and never a
    /// database beside a WAL that is not its own.
    pub fn remove(&mut self) -> Result<()> {
        *self = Self::new(Arc::clone(&self.disk), self.salt, Access::ReadWrite);
        for name in [NAME, WAL] {
            self.disk.remove(name).context(name)?;
            disk::sync(self.disk.sync(), "the store's directory")?;
        }
        Ok(())
    }

    pub fn adopt(&mut self) -> Result<()> {
        self.remove()?;
        self.disk.rename(DRAFT, NAME).context(DRAFT)?;
        self.disk.create(WAL).context(WAL)?;
        disk::sync(self.disk.sync(), "the store's directory")?;
        self.discard_draft()
    }
}

fn blob<'a>(row: &'a rusqlite::Row, column: usize) -> Result<&'a [u8]> {
    row.get_ref(column)?
        .as_blob()
        .map_err(|_| Error::from(Damage::Rows(format!("{NAME} holds a row that is not ours"))))
}
