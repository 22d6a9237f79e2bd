//! Writes a layer of changes to the copy and the database: at once, or in small transactions on a full disk.

use std::sync::atomic::Ordering::Relaxed;

use super::{Tables, position_in};
use crate::error::{Error, Result};
use crate::meta::batch::FAST_LEVEL;
use crate::meta::copy::Copy;
use crate::meta::encoding::Row;
use crate::meta::key::{Key, position_key, unfinished_apply_key};
use crate::meta::{Layer, sql};
use crate::segments::Position;

/// Changes may outgrow the copy's dump by this much before it is rewritten.
const COPY_SLACK: u64 = 128 << 10;
/// The rows of the first small transaction. Transactions grow while they fit, and shrink when one does not.
const FIRST_TRANSACTION_ROWS: usize = 256;
const GROWTH: usize = 2;
const SHRINKAGE: usize = 4;
/// So few bytes of new rows may fit into the pages that the database has.
const FEW_NEW_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
struct RowChange<'a> {
    key: &'a Key,
    /// `None` deletes the row.
    value: Option<&'a [u8]>,
}

impl Tables {
    /// Brings both files to the commit at `position`, which is durable in the segments.
    ///
    /// After `NoSpace` both still name the earlier commit. The database may have some of the rows, which does no
    /// harm: the caller keeps them all in its overlay, and recovery replays them all.
    pub fn apply(&self, layer: &Layer, position: Position) -> Result<()> {
        let position_key = position_key();
        let position_value = position.encode();
        let mut changes: Vec<RowChange> =
            layer.iter().map(|(key, change)| RowChange { key, value: change.bytes() }).collect();
        changes.push(RowChange { key: &position_key, value: Some(&position_value) });
        let unfinished_key = unfinished_apply_key();
        changes.push(RowChange { key: &unfinished_key, value: None });
        let mut copy = self.copy.lock();
        match self.write_both(&mut copy, position.commit, &changes, &changes) {
            Err(Error::NoSpace) => {
                let (rows, only_state) = changes.split_at(layer.len());
                let commit = position.commit.encode();
                let mark = RowChange { key: &unfinished_key, value: Some(&commit) };
                self.write_rows_to_full_disk(&copy, rows, mark)?;
                self.write_both(&mut copy, position.commit, &changes, only_state)?;
            }
            result => result?,
        }
        let database_size = self.disk.size_of(sql::NAME)?;
        let is_too_long =
            |copy: &Copy| copy.last.offset > database_size.min(2 * copy.dump.offset) + COPY_SLACK;
        if copy.as_ref().is_none_or(is_too_long) {
            self.rewrite_copy(&mut copy, FAST_LEVEL)?;
        }
        Ok(())
    }

    /// Whether the database has some rows of a commit after this one, and so holds a tree that never existed.
    pub fn has_rows_beyond(&self, commit: u64) -> Result<bool> {
        let Some(value) = self.get(&unfinished_apply_key())? else { return Ok(false) };
        Ok(u64::take(&mut &value[..]).is_some_and(|unfinished| unfinished > commit))
    }

    /// Changes neither file if either finds no space.
    fn write_both(
        &self,
        copy: &mut Option<Copy>,
        commit: u64,
        for_copy: &[RowChange],
        for_database: &[RowChange],
    ) -> Result<()> {
        let before = copy.as_ref().map(|copy| copy.last);
        let mut result = match copy {
            Some(copy) if copy.last.commit < commit => copy.append(commit, |writer| {
                for change in for_copy {
                    writer.put(change.key, change.value)?;
                }
                Ok(())
            }),
            _ => Ok(()),
        };
        if result.is_ok() {
            result = self.write_database(copy, for_database);
        }
        // A rebuild during this call may have copied the new rows into the database. The append is undone only if
        // the database still names the earlier commit.
        if matches!(result, Err(Error::NoSpace))
            && let Some(copy) = copy
            && let Some(before) = before
            && position_in(&self.database.read()).is_ok_and(|held| held.commit <= before.commit)
        {
            copy.cut_to(before)?;
        }
        result
    }

    fn write_database(&self, copy: &Option<Copy>, changes: &[RowChange]) -> Result<()> {
        let fill = |writer: &mut sql::Writer| {
            for change in changes {
                writer.put(change.key, change.value)?;
            }
            Ok(())
        };
        self.with_database(|| copy, |database| database.write(fill))
    }

    /// Writes rows to the database alone, in transactions as small as it takes.
    ///
    /// Each ends with `mark`, since a rebuild takes that away, and so may a row that came from the copy.
    fn write_rows_to_full_disk(
        &self,
        copy: &Option<Copy>,
        rows: &[RowChange],
        mark: RowChange,
    ) -> Result<()> {
        // Deletions go first, since they shrink the file.
        let (deletions, others): (Vec<RowChange>, Vec<RowChange>) =
            rows.iter().partition(|row| row.value.is_none());
        let rebuilds = self.rebuilds.load(Relaxed);
        self.write_in_small_transactions(copy, &deletions, mark, rebuilds)?;
        self.require_room_for_new_rows(copy, &others)?;
        self.write_in_small_transactions(copy, &others, mark, rebuilds)
    }

    /// Fails unless all new rows may fit. Writing only some of them gains nothing, and uses space that deleting needs.
    fn require_room_for_new_rows(&self, copy: &Option<Copy>, rows: &[RowChange]) -> Result<()> {
        let mut needed = 0;
        for RowChange { key, value } in rows {
            if self.with_database(|| copy, |database| database.get(key))?.is_none() {
                needed += (key.whole().len() + value.map_or(0, <[u8]>::len)) as u64;
            }
        }
        let fits = needed <= FEW_NEW_BYTES || needed <= self.disk.checked_space()?.usable();
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Fails if the database was rebuilt since `rebuilds` was read, since that undoes the earlier transactions.
    fn write_in_small_transactions(
        &self,
        copy: &Option<Copy>,
        changes: &[RowChange],
        mark: RowChange,
        rebuilds: u64,
    ) -> Result<()> {
        let mut done = 0;
        let mut len = FIRST_TRANSACTION_ROWS;
        while done < changes.len() {
            let rows = &changes[done..changes.len().min(done + len)];
            match self.write_database(copy, &[rows, &[mark]].concat()) {
                Ok(()) => {
                    done += rows.len();
                    len = GROWTH * rows.len();
                }
                Err(Error::NoSpace) if rows.len() > 1 => len = rows.len().div_ceil(SHRINKAGE),
                Err(error) => return Err(error),
            }
        }
        if self.rebuilds.load(Relaxed) == rebuilds { Ok(()) } else { Err(Error::NoSpace) }
    }
}
