//! SEEK_DATA and SEEK_HOLE, counting the data that is still in the kernel.
//!
//! What looks like a hole may be dirty pages, so they are fetched before an answer calls anything a hole.

use fuser::ReplyLseek;
use rustix::io::Errno;

use super::active_request::ActiveRequest;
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
        let write_mode = self.settings.write_mode;
        self.answer_on_fetcher(active, reply, move |fs, connection| {
            let seeker = Seeker { fs, connection, write_mode, ino };
            let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
            let found = match whence {
                libc::SEEK_DATA => seeker.data(offset)?,
                _ => seeker.hole(offset)?,
            };
            Ok(Offset(found.ok_or(Errno::NXIO)?))
        });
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
