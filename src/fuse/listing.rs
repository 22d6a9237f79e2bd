//! Fills one reply of a directory listing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, FileType, Generation, INodeNo, ReplyDirectoryPlus};

use super::replies::Listed;
use super::translate::{TTL, absent, file_attr, generation};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Ino;

/// The kernel goes on with a listing from the offset of the last entry that it took, or from zero.
const DOT_OFFSET: u64 = 1;
const DOT_DOT_OFFSET: u64 = 2;
/// The offset of any other entry is this plus its serial.
const ENTRY_OFFSET: u64 = 3;

pub fn list(
    fs: &Fs,
    directory: Ino,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<Listed> {
    let meta = fs.meta();
    let parent = meta.inode(directory)?.parent;
    let mut listed = Listed { entries: 0 };
    for (dot_offset, name, ino) in [(DOT_OFFSET, ".", directory), (DOT_DOT_OFFSET, "..", parent)] {
        if offset >= dot_offset {
            continue;
        }
        // The kernel takes nothing from these two but the number and the type.
        let attr = FileAttr { ino: INodeNo(ino.0), kind: FileType::Directory, ..absent() };
        let is_full = reply.add(attr.ino, dot_offset, name, &TTL, &attr, Generation(0));
        if is_full {
            return Ok(listed);
        }
        listed.entries += 1;
    }
    // Entries run newest first, so a listing begins above every serial.
    let below_serial = offset.checked_sub(ENTRY_OFFSET).unwrap_or(u64::MAX);
    for entry in meta.entries(directory, below_serial) {
        let entry = entry?;
        let found = fs.attributes_in(&meta, entry.ino, meta.inode(entry.ino)?)?;
        let attr = file_attr(&found);
        let name = OsStr::from_bytes(&entry.name);
        let is_full =
            reply.add(attr.ino, ENTRY_OFFSET + entry.serial, name, &TTL, &attr, generation(&found));
        if is_full {
            break;
        }
        fs.hold(entry.ino);
        listed.entries += 1;
    }
    Ok(listed)
}
