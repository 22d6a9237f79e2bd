//! Writes a whole new database beside the one in use, and puts it in that one's place.

use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};

use super::{Database, NAME, WAL, Writer, connect, transact};
use crate::disk::{self, Access};
use crate::error::{Context, Error, Result};
use crate::meta::volume::{PAGE, Volume};
use crate::meta::{Table, vfs};

const REPLACEMENT: &str = "meta.db.new";

impl Database {
    /// Writes a new database beside this one, from the rows that `fill` gives; `install_replacement` switches to it.
    pub fn write_replacement(&self, fill: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.make_replacement(|volume| {
            let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
            let mut connection = connect(volume, REPLACEMENT, flags, "")?;
            connection.execute_batch(&format!("PRAGMA page_size = {PAGE}"))?;
            vfs::reserve_checksums(&connection);
            connection.execute_batch(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA auto_vacuum = FULL",
            )?;
            create_tables(&connection)?;
            transact(&mut connection, fill)
        })
    }

    /// A replacement with the same rows in full pages.
    pub fn write_compacted_replacement(&self) -> Result<()> {
        self.make_replacement(|volume| {
            self.connect()?.execute("VACUUM INTO ?", [volume.path(REPLACEMENT)])?;
            Ok(())
        })
    }

    fn make_replacement(&self, write: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
        let volume = Volume::for_replacement(Arc::clone(&self.disk), self.salt);
        self.discard_replacement()?;
        let result = write(&volume).and_then(|()| self.finish_replacement(&volume));
        if result.is_err() {
            let _ = self.discard_replacement();
        }
        result
    }

    /// Marks the replacement as a database that has a WAL, and syncs it.
    fn finish_replacement(&self, volume: &Volume) -> Result<()> {
        let connection = connect(volume, REPLACEMENT, OpenFlags::SQLITE_OPEN_READ_WRITE, "")?;
        connection.execute_batch(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL",
        )?;
        disk::sync(self.disk.open(REPLACEMENT).context_of_read(REPLACEMENT)?.sync(), REPLACEMENT)
    }

    pub fn discard_replacement(&self) -> Result<()> {
        for suffix in ["", "-journal", "-wal"] {
            self.disk.remove(&format!("{REPLACEMENT}{suffix}")).context(REPLACEMENT)?;
        }
        Ok(())
    }

    /// The file goes before its WAL: a crash then leaves no database, which the copy mends, and never a
    /// database beside a WAL that is not its own.
    pub fn remove(&mut self) -> Result<()> {
        *self = Self::new(Arc::clone(&self.disk), self.salt, Access::ReadWrite);
        for name in [NAME, WAL] {
            self.disk.remove(name).context(name)?;
            disk::sync_directory(&*self.disk)?;
        }
        Ok(())
    }

    /// Puts the replacement in the database's place.
    pub fn install_replacement(&mut self) -> Result<()> {
        self.remove()?;
        self.disk.rename(REPLACEMENT, NAME).context(REPLACEMENT)?;
        match self.disk.create(WAL).context(WAL) {
            // The rename must be synced in any case, and SQLite makes the WAL itself when it needs one.
            Ok(_) | Err(Error::Unavailable { .. }) => {}
            Err(error) => return Err(error),
        }
        disk::sync_directory(&*self.disk)?;
        self.discard_replacement()
    }
}

fn create_tables(connection: &Connection) -> Result<()> {
    let mut sql = String::from("BEGIN;");
    for table in Table::ALL.into_iter().filter(|table| table.is_in_schema()).map(Table::name) {
        sql += &format!("CREATE TABLE {table} (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;");
    }
    sql += "COMMIT";
    Ok(connection.execute_batch(&sql)?)
}
