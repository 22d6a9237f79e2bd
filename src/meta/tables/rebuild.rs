//! Finds damage in the database or its copy, and makes either again from the other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Tables, dump, position_in};
use crate::disk::{self, Access, Disk, HostDisk};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::meta::batch::FAST_LEVEL;
use crate::meta::copy::{self, Copy};
use crate::meta::encoding::Row;
use crate::meta::key::{Table, position_key};
use crate::meta::sql::{self, Database, Direction};
use crate::segments::Position;

impl Tables {
    /// Reads both files whole. Gives all the damage met since the last call; a writable store has repaired it.
    pub fn verify(&self) -> Result<Vec<String>> {
        let mut copy = self.copy.lock();
        let mut copy_is_whole = false;
        if let Some(copy) = &*copy {
            copy_is_whole = self.is_whole_on_disk(copy)?;
            if !copy_is_whole {
                self.note_damaged_copy();
            }
        }
        self.with_database(|| &*copy, Database::verify)?;
        if self.access == Access::ReadWrite && !copy_is_whole {
            self.rewrite_copy(&mut copy, FAST_LEVEL)?;
        }
        Ok(std::mem::take(&mut self.unreported_damage.lock()))
    }

    /// Replaces both files with every row that can still be read from either. Rows may then be
    /// missing or out of date, so the caller must repair what they describe.
    pub fn salvage(disk: Arc<dyn Disk>, salt: u64) -> Result<()> {
        let mut database = Database::new(Arc::clone(&disk), salt, Access::ReadWrite);
        database.write_replacement(|writer| {
            writer.put(&position_key(), Some(&Position::default().encode()))?;
            Copy::salvage(&*disk, salt, |key, value| writer.put(&key, value))?;
            for table in Table::ALL {
                // A scan ends at the first damaged page, so each table is read from both ends.
                for direction in [Direction::Forwards, Direction::Backwards] {
                    let keep = |key, value: &[u8]| writer.put(&key, Some(value));
                    match database.scan_table(table, direction, keep) {
                        Ok(()) | Err(Error::Damaged(_)) => {}
                        Err(error) => return Err(error),
                    }
                }
            }
            Ok(())
        })?;
        database.install_replacement()?;
        dump(&disk, salt, &database, FAST_LEVEL)?;
        Ok(())
    }

    /// Logs damage to the metadata, and keeps it for `verify` to report.
    fn note_damage(&self, damage: String) {
        tracing::warn!("{damage}");
        self.unreported_damage.lock().push(damage);
    }

    pub(super) fn note_damaged_copy(&self) {
        self.note_damage(format!("{} is damaged or missing", copy::NAME));
    }

    /// A writable database outside the store, which begins with copies of these files.
    pub(super) fn in_scratch(&self, files: &[&str]) -> Result<Database> {
        let what = "cannot make a temporary copy of the metadata";
        let directory = tempfile::Builder::new().prefix("crimpfs-").tempdir().context(what)?;
        let scratch = HostDisk::new(directory.path(), Access::ReadWrite).context(what)?;
        for name in files {
            let from = self.disk.open(name).context_of_read(name)?;
            let to = scratch.create(name).context(what)?;
            // This changes nothing in the store.
            disk::copy(&*from, &*to).context_of_read(what)?;
        }
        *self.scratch.lock() = Some(directory);
        Ok(Database::new(Arc::new(scratch), self.salt, Access::ReadWrite))
    }

    /// Rebuilds the database, unless another thread has done so since the count was `rebuilds`.
    pub(super) fn rebuild_once(
        &self,
        copy: &Option<Copy>,
        rebuilds: u64,
        damage: Damage,
    ) -> Result<()> {
        let mut database = self.database.write();
        if self.rebuilds.load(Relaxed) != rebuilds {
            return Ok(());
        }
        // A copy that lost its end would silently take the tree back in time.
        let known = unless_unreadable(position_in(&database))?.unwrap_or_default();
        match copy {
            Some(copy) if copy.last.commit >= known.commit => {
                self.rebuild(&mut database, copy, &damage.to_string())?;
                self.rebuilds.fetch_add(1, Relaxed);
                Ok(())
            }
            _ => {
                let both = Damage::DatabaseAndCopy { copy: copy::NAME, source: Box::new(damage) };
                Err(both.with_advice().into())
            }
        }
    }

    /// For a database that has some rows of commits whose records are lost. The copy takes a commit whole or not at all.
    pub fn go_back_to_copy(&self) -> Result<()> {
        let copy = self.copy.lock();
        let Some(copy) = &*copy else { return Ok(()) };
        let reason = format!("{} holds a part of the lost commits", sql::NAME);
        let mut database = self.database.write();
        self.rebuild(&mut database, copy, &reason)?;
        self.rebuilds.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(super) fn rebuild(&self, database: &mut Database, copy: &Copy, reason: &str) -> Result<()> {
        self.note_damage(format!("{reason}; {} stands in for it", copy::NAME));
        if self.access == Access::ReadOnly {
            *database = self.in_scratch(&[])?;
        }
        match write_replacement_from(database, copy) {
            Err(Error::NoSpace)
                if self.access == Access::ReadWrite && self.is_whole_on_disk(copy)? =>
            {
                // The damaged file has nothing that the copy lacks, and its space is needed.
                database.remove()?;
                self.disk.settle_space();
                write_replacement_from(database, copy)?;
            }
            result => result?,
        }
        database.install_replacement()
    }

    pub(super) fn forget_copy_unless_whole(&self, copy: &mut Option<Copy>) -> Result<()> {
        if let Some(known) = copy
            && !self.is_whole_on_disk(known)?
        {
            self.note_damaged_copy();
            *copy = None;
        }
        Ok(())
    }

    fn is_whole_on_disk(&self, copy: &Copy) -> Result<bool> {
        let on_disk = Copy::open(&self.disk, self.salt)?;
        Ok(on_disk.is_some_and(|on_disk| on_disk.last.offset >= copy.last.offset))
    }
}

fn write_replacement_from(database: &Database, copy: &Copy) -> Result<()> {
    database.write_replacement(|writer| copy.replay(None, |key, value| writer.put(&key, value)))
}
