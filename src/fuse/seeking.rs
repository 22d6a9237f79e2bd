//! SEEK_DATA and SEEK_HOLE, counting the data that is still in the kernel.

use std::sync::Arc;

use fuser::{INodeNo, ReplyLseek};
use rustix::io::Errno;

use super::Handler;
use super::translate::contain;
use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::meta::Ino;

impl Handler {
    /// Flushing makes the kernel send writes, so the answer cannot come from a request thread.
    pub fn seek_later(&self, ino: INodeNo, offset: i64, whence: i32, reply: ReplyLseek) {
        let (fs, notifier) = (Arc::clone(&self.fs), Arc::clone(&self.notifier));
        let wanted = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.seeker.submit(move || {
            let flush = |from: u64, len: u64| {
                let _ =
                    notifier.get().map(|kernel| kernel.inval_inode(ino, from as i64, len as i64));
            };
            let find = || {
                let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
                seek(&fs, ino.into(), offset, wanted, flush)
            };
            match contain(find) {
                Ok(found) => reply.offset(found as i64),
                Err(errno) => reply.error(errno),
            }
        });
    }
}

/// What looks like a hole may be dirty pages that the kernel has not sent, and it does not send them before
/// asking. So `flush` gets each hole, with a length of zero for "to the end", before the answer relies on it.
fn seek(fs: &Fs, ino: Ino, offset: u64, wanted: Seek, flush: impl Fn(u64, u64)) -> Result<u64> {
    let mut flushed = None;
    // A writer may stay ahead for ever; any answer from along the way was true once.
    for _ in 0..64 {
        let hole = if wanted == Seek::Hole {
            fs.seek(ino, offset, Seek::Hole)?.unwrap_or(offset)
        } else {
            offset
        };
        let data = fs.seek(ino, hole, Seek::Data)?;
        if data == Some(hole) || flushed.replace(hole) == Some(hole) {
            break;
        }
        flush(hole, data.map_or(0, |data| data - hole));
    }
    Ok(fs.seek(ino, offset, wanted)?.ok_or(Errno::NXIO)?)
}
