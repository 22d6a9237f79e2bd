//! SEEK_DATA and SEEK_HOLE, counting the data that is still in the kernel.

use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::meta::Ino;

/// What looks like a hole may be dirty pages that the kernel has not sent, and it does not send them before
/// asking. So `flush` gets each hole, with a length of zero for "to the end", before the answer relies on it.
pub fn seek(fs: &Fs, ino: Ino, offset: u64, wanted: Seek, flush: impl Fn(u64, u64)) -> Result<u64> {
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
