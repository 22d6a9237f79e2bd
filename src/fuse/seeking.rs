//! SEEK_DATA and SEEK_HOLE, counting the data that is still in the kernel.
//!
//! What looks like a hole may be dirty pages, so they are fetched before an answer calls anything a hole.
//! Only whole pages count as holes, since programs expect the answers of a filesystem with blocks.

use fuser::ReplyLseek;
use rustix::io::Errno;

use super::active_request::{ActiveRequest, catch_panic};
use super::replies::Offset;
use super::{Connection, Handler, WriteMode};
use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::meta::Ino;

const PAGE: u64 = crate::fs::FILE_PAGE as u64;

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
        let known = self.stored_data(offset)?;
        if known == Some(offset) {
            return Ok(known);
        }
        self.connection.fetch_dirty_pages(self.ino, offset, known)?;
        // Nothing past `known` was fetched, so the answer stays there even if zeros have come for it since.
        let fetched = self.stored_data(offset)?;
        match (fetched, known) {
            (Some(fetched), Some(known)) => Ok(Some(fetched.min(known))),
            _ => Ok(fetched.or(known)),
        }
    }

    fn hole(&self, offset: u64) -> Result<Option<u64>> {
        let known = self.stored_hole(offset)?;
        let hole = known.unwrap_or(offset);
        if hole < self.fs.meta().inode(self.ino)?.size {
            // The answer speaks of one byte, so most of the cache can stay.
            self.connection.fetch_dirty_pages(self.ino, hole, Some(hole + 1))?;
            if self.stored_hole(hole)? == Some(hole) {
                return Ok(Some(hole));
            }
        } else if self.write_mode == WriteMode::Through {
            // A mapping cannot extend a file.
            return Ok(known);
        }
        self.connection.fetch_dirty_pages(self.ino, hole, None)?;
        let fetched = self.stored_hole(hole)?;
        Ok(fetched.or(known))
    }
}

/// What the daemon has, in whole pages. Both give `None` from the end of the file on.
impl Seeker<'_> {
    fn stored_data(&self, offset: u64) -> Result<Option<u64>> {
        if offset >= self.fs.meta().inode(self.ino)?.size {
            return Ok(None);
        }
        let data = self.fs.seek(self.ino, start_of_page(offset), Seek::Data)?;
        Ok(data.map(|data| start_of_page(data).max(offset)))
    }

    fn stored_hole(&self, offset: u64) -> Result<Option<u64>> {
        let size = self.fs.meta().inode(self.ino)?.size;
        if offset >= size {
            return Ok(None);
        }
        let mut from = start_of_page(offset);
        loop {
            let gap = self.fs.seek(self.ino, from, Seek::Hole)?.unwrap_or(size);
            let page = gap.next_multiple_of(PAGE);
            match self.fs.seek(self.ino, page, Seek::Data)? {
                Some(data) if data < page + PAGE => from = data,
                _ => return Ok(Some(page.clamp(offset, size))),
            }
        }
    }
}

fn start_of_page(offset: u64) -> u64 {
    offset - offset % PAGE
}
