//! SEEK_DATA and SEEK_HOLE, counting the data that is still in the kernel.
//!
//! What looks like a hole may be dirty pages, so they are fetched before an answer calls anything a hole.

use fuser::ReplyLseek;
use rustix::io::Errno;

use super::active_request::{ActiveRequest, catch_panic};
use super::replies::Offset;
use super::{Connection, Handler, WriteMode};
use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::meta::Ino;

impl Handler {
    pub fn seek(
        &self,
        active: ActiveRequest,
        ino: Ino,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let Ok(offset) = u64::try_from(offset) else {
            return active.fail(reply, Errno::NXIO.into());
        };
        let write_mode = self.settings.write_mode;
        let wanted = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        match catch_panic(|| self.seek_without_fetching(ino, offset, wanted)) {
            Ok(Some(found)) => active.reply(reply, Ok(Offset(found))),
            Err(error) => active.fail(reply, error),
            Ok(None) => self.answer_on_fetcher(active, reply, move |fs, connection| {
                let seeker = Seeker { fs, connection, write_mode, ino };
                let found = match wanted {
                    Seek::Data => seeker.data(offset)?,
                    Seek::Hole => seeker.hole(offset)?,
                };
                Ok(Offset(found.ok_or(Errno::NXIO)?))
            }),
        }
    }

    /// `None` if dirty pages could change the answer, or if it takes long to find.
    fn seek_without_fetching(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<Option<u64>> {
        let inode = self.fs.meta().inode(ino)?;
        // A mapping cannot extend a file.
        let is_size_final = self.settings.write_mode == WriteMode::Through;
        if offset >= inode.size {
            return if is_size_final { Err(Errno::NXIO.into()) } else { Ok(None) };
        }
        let has_no_holes = inode.mapped == inode.size && !inode.is_trimming;
        match wanted {
            Seek::Data if has_no_holes => Ok(Some(offset)),
            Seek::Hole if has_no_holes && is_size_final => Ok(Some(inode.size)),
            Seek::Data | Seek::Hole => Ok(None),
        }
    }
}

struct Seeker<'a> {
    fs: &'a Fs,
    connection: &'a Connection,
    write_mode: WriteMode,
    ino: Ino,
}

impl Seeker<'_> {
    fn data(&self, offset: u64) -> Result<Option<u64>> {
        let known = self.fs.seek(self.ino, offset, Seek::Data)?;
        if known == Some(offset) {
            return Ok(known);
        }
        self.connection.fetch_dirty_pages(self.ino, offset, known)?;
        // Nothing past `known` was fetched, so the answer stays there even if zeros have come for it since.
        let fetched = self.fs.seek(self.ino, offset, Seek::Data)?;
        match (fetched, known) {
            (Some(fetched), Some(known)) => Ok(Some(fetched.min(known))),
            _ => Ok(fetched.or(known)),
        }
    }

    fn hole(&self, offset: u64) -> Result<Option<u64>> {
        let known = self.fs.seek(self.ino, offset, Seek::Hole)?;
        let hole = known.unwrap_or(offset);
        if hole < self.fs.meta().inode(self.ino)?.size {
            // The answer speaks of one byte, so most of the cache can stay.
            self.connection.fetch_dirty_pages(self.ino, hole, Some(hole + 1))?;
            if self.fs.seek(self.ino, hole, Seek::Hole)? == Some(hole) {
                return Ok(Some(hole));
            }
        } else if self.write_mode == WriteMode::Through {
            // A mapping cannot extend a file.
            return Ok(known);
        }
        self.connection.fetch_dirty_pages(self.ino, hole, None)?;
        let fetched = self.fs.seek(self.ino, hole, Seek::Hole)?;
        Ok(fetched.or(known))
    }
}
