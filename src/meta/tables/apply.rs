//! Writes a layer of changes to the copy and the database: at once, or in pieces when the disk is short of room.

use std::sync::atomic::Ordering::Relaxed;

use super::{Tables, position_key};
use crate::error::{Error, Result};
use crate::meta::batch::FAST_LEVEL;
use crate::meta::copy::Copy;
use crate::meta::encoding::Row;
use crate::meta::{Key, Layer, sql};
use crate::segments::Position;

/// Changes may outgrow the copy's dump by this much before it is rewritten.
const COPY_SLACK: u64 = 128 << 10;
/// The rows of the first piece. Pieces double while they fit, and shrink when one does not.
const FIRST_PIECE: usize = 256;
/// So few bytes of new rows may fit into the pages that the database has.
const FEW_NEW_BYTES: u64 = 64 << 10;

/// `None` deletes the row.
type Change<'a> = (&'a Key, Option<&'a [u8]>);

impl Tables {
    /// Brings both files to the commit at `position`, which is durable in the segments.
    ///
    /// After `NoSpace` both still name the earlier commit. The database may have some of the rows, which does no
    /// harm: the caller keeps them all in its overlay, and recovery replays them all.
    pub fn apply(&self, layer: &Layer, position: Position) -> Result<()> {
        let (key, value) = (position_key(), position.encode());
        let mut changes: Vec<Change> =
            layer.iter().map(|(key, value)| (key, value.as_deref())).collect();
        changes.push((&key, Some(&value)));
        let mut copy = self.copy.lock();
        match self.write_both(&mut copy, position.commit, &changes, &changes) {
            Err(Error::NoSpace) => {
                let (rows, last) = changes.split_at(layer.len());
                // Deletions go first, since they shrink the file.
                let (deletions, others): (Vec<Change>, Vec<Change>) =
                    rows.iter().partition(|(_, value)| value.is_none());
                let rebuilds = self.rebuilds.load(Relaxed);
                self.write_in_pieces(&copy, &deletions, rebuilds)?;
                self.require_room_for_new_rows(&copy, &others)?;
                self.write_in_pieces(&copy, &others, rebuilds)?;
                self.write_both(&mut copy, position.commit, &changes, last)?;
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

    /// Changes neither file if either finds no space.
    fn write_both(
        &self,
        copy: &mut Option<Copy>,
        commit: u64,
        for_copy: &[Change],
        for_database: &[Change],
    ) -> Result<()> {
        let before = copy.as_ref().map(|copy| copy.last);
        let appended = match copy {
            Some(copy) if copy.last.commit < commit => copy.append(commit, |writer| {
                for_copy.iter().try_for_each(|(key, value)| writer.put(key, *value))
            }),
            _ => Ok(()),
        };
        let result = appended.and_then(|()| self.write_database(copy, for_database));
        // A database that was rebuilt on the way has the new run already.
        if let (Err(Error::NoSpace), Some(copy), Some(before)) = (&result, copy, before)
            && super::position_in(&self.database.read())
                .is_ok_and(|held| held.commit <= before.commit)
        {
            copy.cut_to(before)?;
        }
        result
    }

    fn write_database(&self, copy: &Option<Copy>, changes: &[Change]) -> Result<()> {
        self.with_database(
            || copy,
            |database| {
                database.write(|writer| {
                    changes.iter().try_for_each(|(key, value)| writer.put(key, *value))
                })
            },
        )
    }

    /// Space that goes to a part of the new rows gains nothing, and may be the last that deleting has.
    fn require_room_for_new_rows(&self, copy: &Option<Copy>, rows: &[Change]) -> Result<()> {
        let mut needed = 0;
        for (key, value) in rows {
            if self.with_database(|| copy, |database| database.get(key))?.is_none() {
                needed += (key.whole().len() + value.map_or(0, <[u8]>::len)) as u64;
            }
        }
        let fits = needed <= FEW_NEW_BYTES || needed <= self.disk.checked_space()?.usable();
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// A rebuild of the database since `rebuilds` was read has undone the earlier pieces, so all must be tried again.
    fn write_in_pieces(
        &self,
        copy: &Option<Copy>,
        changes: &[Change],
        rebuilds: u64,
    ) -> Result<()> {
        let mut done = 0;
        let mut len = FIRST_PIECE;
        while done < changes.len() {
            let piece = &changes[done..changes.len().min(done + len)];
            match self.write_database(copy, piece) {
                Ok(()) => {
                    done += piece.len();
                    len = 2 * piece.len();
                }
                Err(Error::NoSpace) if piece.len() > 1 => len = piece.len().div_ceil(4),
                Err(error) => return Err(error),
            }
        }
        if self.rebuilds.load(Relaxed) == rebuilds { Ok(()) } else { Err(Error::NoSpace) }
    }
}
