//! The second copy of the metadata: a compressed dump of all rows, then the changes since.
//!
//! Each of these runs is a series of record frames closed by a seal. It is synced before the database
//! takes the same changes, so the copy is never the older of the two.

use std::sync::Arc;

use super::{Key, Table, batch};
use crate::disk::{self, Disk, File};
use crate::error::{Context, Damage, Result, unless_unreadable};
use crate::segments::frame::{Frame, Frames, HEADER, Kind};

pub const NAME: &str = "meta.copy";
const FRAME_LEN: usize = 1 << 20;

pub struct Copy {
    file: Arc<dyn File>,
    salt: u64,
    /// The end of the first run.
    pub dump: RunEnd,
    /// The end of the last whole run.
    pub last: RunEnd,
}

#[derive(Debug, Clone, Copy)]
pub struct RunEnd {
    pub offset: u64,
    /// The commit that the run brings the copy to.
    pub commit: u64,
}

/// Takes the rows of one run.
pub struct Writer<'a> {
    frames: Frames<'a>,
    offset: u64,
    commit: u64,
    level: u32,
    batch: Vec<u8>,
}

fn frames(file: &dyn File, salt: u64) -> Frames<'_> {
    // No segment has id zero, whose seed this is.
    Frames { file, name: NAME, seed: salt }
}

impl Copy {
    /// Verifies the file and keeps to its sound beginning; `None` if not even the dump is whole.
    pub fn open(disk: &dyn Disk, salt: u64) -> Result<Option<Self>> {
        let Some(file) = unless_unreadable(disk.open(NAME).context_of_read(NAME))? else {
            return Ok(None);
        };
        let frames = frames(&*file, salt);
        let mut offset = 0;
        let mut run_ends = None;
        while let Some((_, frame)) = unless_unreadable(frames.next(offset))?.flatten()
            && unless_unreadable(frames.read(offset, frame.size()))?.is_some()
        {
            offset += frame.size();
            if frame.kind == Kind::Seal {
                let last = RunEnd { offset, commit: frame.id };
                let first = run_ends.map_or(last, |(first, _)| first);
                run_ends = Some((first, last));
            }
        }
        Ok(run_ends.map(|(dump, last)| Self { file, salt, dump, last }))
    }

    /// Replaces the file with one dump.
    pub fn write(
        disk: &dyn Disk,
        salt: u64,
        commit: u64,
        level: u32,
        fill: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<Self> {
        let len = disk::write_whole(disk, NAME, |file| {
            write_run(frames(file, salt), 0, commit, level, fill)
        })?;
        let dump = RunEnd { offset: len, commit };
        Ok(Self { file: disk.open(NAME).context(NAME)?, salt, dump, last: dump })
    }

    pub fn append(
        &mut self,
        commit: u64,
        fill: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        self.cut_to(self.last)?;
        let frames = frames(&*self.file, self.salt);
        let offset = write_run(frames, self.last.offset, commit, batch::FAST_LEVEL, fill)?;
        disk::sync(self.file.sync(), NAME)?;
        self.last = RunEnd { offset, commit };
        Ok(())
    }

    /// Goes back to the end of a run. Frames of a run that was cut short must not come back among the next one's.
    pub fn cut_to(&mut self, end: RunEnd) -> Result<()> {
        self.last = end;
        if self.file.size().context_of_read(NAME)? > end.offset {
            self.file.truncate(end.offset).context(NAME)?;
            disk::sync(self.file.sync(), NAME)?;
        }
        Ok(())
    }

    /// Visits the changes of every run later than commit `after`, or of all runs.
    pub fn replay(
        &self,
        after: Option<u64>,
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let frames = frames(&*self.file, self.salt);
        let mut offset = 0;
        while offset < self.last.offset {
            let (_, frame) = frames.next(offset)?.ok_or_else(|| Damage::ShortFile(NAME.into()))?;
            if frame.kind == Kind::Record && Some(frame.id) > after {
                let (_, bytes) = frames.read(offset, frame.size())?;
                batch::replay(&bytes[HEADER..], frame.decoded_len as usize, &mut visit)?;
            }
            offset += frame.size();
        }
        Ok(())
    }

    /// Visits the changes of every frame that still verifies.
    pub fn salvage(
        disk: &dyn Disk,
        salt: u64,
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let Some(file) = unless_unreadable(disk.open(NAME).context_of_read(NAME))? else {
            return Ok(());
        };
        let frames = frames(&*file, salt);
        let mut next = 0;
        while let Some((offset, frame)) = unless_unreadable(frames.next(next))?.flatten() {
            next = offset + frame.size();
            if frame.kind == Kind::Record
                && let Some((_, bytes)) = unless_unreadable(frames.read(offset, frame.size()))?
            {
                batch::replay(&bytes[HEADER..], frame.decoded_len as usize, &mut visit)?;
            }
        }
        Ok(())
    }
}

fn write_run(
    frames: Frames,
    offset: u64,
    commit: u64,
    level: u32,
    fill: impl FnOnce(&mut Writer) -> Result<()>,
) -> Result<u64> {
    let mut writer = Writer { frames, offset, commit, level, batch: Vec::new() };
    fill(&mut writer)?;
    writer.flush()?;
    frames.write(writer.offset, &Frame::new(Kind::Seal, commit, &[], 0), &[])?;
    Ok(writer.offset + HEADER as u64)
}

impl Writer<'_> {
    pub fn put(&mut self, key: &Key, value: Option<&[u8]>) -> Result<()> {
        // Hashes do not compress, and losing them only costs some deduplication.
        if key.table() != Table::Hashes {
            batch::put(&mut self.batch, key, value);
        }
        if self.batch.len() >= FRAME_LEN { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let (frame, payload) = batch::record(self.commit, &self.batch, self.level)?;
        self.frames.write(self.offset, &frame, &payload)?;
        self.offset += frame.size();
        self.batch.clear();
        Ok(())
    }
}
