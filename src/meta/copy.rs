//! The second copy of the metadata: a compressed dump of all rows, then the changes since.
//!
//! Each of these runs is a series of record frames closed by a seal. It is synced before the database
//! takes the same changes, so the copy is never the older of the two.

use std::sync::{Arc, OnceLock};

use super::{Key, Table, batch};
use crate::disk::{self, Disk, File};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::segments::frame::{Frame, Frames, HEADER, Kind};

pub const NAME: &str = "meta.copy";
/// A run is cut into records of about this many bytes, before compression.
const RECORD_LEN: usize = 1 << 20;

pub struct Copy {
    disk: Arc<dyn Disk>,
    /// Empty while an outage keeps the file from being opened after it was written.
    file: OnceLock<Arc<dyn File>>,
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
    // The plain salt is the seed of segment 0, which never exists.
    Frames { file, name: NAME, seed: salt }
}

impl Copy {
    /// Verifies the file and keeps to its sound beginning; `None` if not even the dump is whole.
    pub fn open(disk: &Arc<dyn Disk>, salt: u64) -> Result<Option<Self>> {
        let Some(file) = unless_unreadable(disk.open(NAME).context_of_read(NAME))? else {
            return Ok(None);
        };
        let frames = frames(&*file, salt);
        let mut offset = 0;
        let mut dump = None;
        let mut last = None;
        while let Some((_, frame)) = unless_unreadable(frames.next(offset))?.flatten()
            && unless_unreadable(frames.read(offset, frame.size()))?.is_some()
        {
            offset += frame.size();
            if frame.kind == Kind::Seal {
                last = Some(RunEnd { offset, commit: frame.id });
                dump = dump.or(last);
            }
        }
        let (Some(dump), Some(last)) = (dump, last) else { return Ok(None) };
        Ok(Some(Self { disk: Arc::clone(disk), file: OnceLock::from(file), salt, dump, last }))
    }

    /// Replaces the file with one dump. After `NoSpace` or `Unavailable` the old file is still in place.
    pub fn write(
        disk: &Arc<dyn Disk>,
        salt: u64,
        commit: u64,
        level: u32,
        fill: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<Self> {
        let len = disk::write_whole(&**disk, NAME, |file| {
            write_run(frames(file, salt), 0, commit, level, fill)
        })?;
        let dump = RunEnd { offset: len, commit };
        let copy = Self { disk: Arc::clone(disk), file: OnceLock::new(), salt, dump, last: dump };
        match copy.file() {
            Ok(_) | Err(Error::Unavailable { .. }) => Ok(copy),
            Err(error) => Err(error),
        }
    }

    fn file(&self) -> Result<&dyn File> {
        if let Some(file) = self.file.get() {
            return Ok(&**file);
        }
        let opened = self.disk.open(NAME).context_of_read(NAME)?;
        Ok(&**self.file.get_or_init(|| opened))
    }

    pub fn append(
        &mut self,
        commit: u64,
        fill: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        self.cut_to(self.last)?;
        let file = self.file()?;
        let frames = frames(file, self.salt);
        let offset = write_run(frames, self.last.offset, commit, batch::FAST_LEVEL, fill)?;
        disk::sync(file.sync(), NAME)?;
        self.last = RunEnd { offset, commit };
        Ok(())
    }

    /// Makes durable what `open` has found. A killed writer may have left its last run, or the file's name, unsynced.
    pub fn sync(&self) -> Result<()> {
        disk::sync(self.file()?.sync(), NAME)?;
        disk::sync_directory(&*self.disk)
    }

    /// Goes back to the end of a run. Frames of a run that was cut short must not come back among the next one's.
    pub fn cut_to(&mut self, end: RunEnd) -> Result<()> {
        self.last = end;
        let file = self.file()?;
        if file.size().context_of_read(NAME)? > end.offset {
            file.truncate(end.offset).context(NAME)?;
            disk::sync(file.sync(), NAME)?;
        }
        Ok(())
    }

    /// Visits the changes of every run later than commit `after`, or of all runs.
    pub fn replay(
        &self,
        after: Option<u64>,
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let frames = frames(self.file()?, self.salt);
        let mut offset = 0;
        while offset < self.last.offset {
            let (_, frame) = frames.next(offset)?.ok_or_else(|| Damage::ShortFile(NAME.into()))?;
            if frame.kind == Kind::Record && after.is_none_or(|after| frame.id > after) {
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
    frames.write(writer.offset, &Frame::seal(commit), &[])?;
    Ok(writer.offset + HEADER as u64)
}

impl Writer<'_> {
    pub fn put(&mut self, key: &Key, value: Option<&[u8]>) -> Result<()> {
        // Hashes do not compress, and losing them only costs some deduplication.
        if key.table() != Table::Hashes {
            batch::put(&mut self.batch, key, value);
        }
        if self.batch.len() >= RECORD_LEN { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let (frame, payload) = batch::encode_record(self.commit, &self.batch, self.level)?;
        self.frames.write(self.offset, &frame, &payload)?;
        self.offset += frame.size();
        self.batch.clear();
        Ok(())
    }
}
