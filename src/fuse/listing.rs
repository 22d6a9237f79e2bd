//! Fills one reply of a directory listing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, FileType, Generation, INodeNo, ReplyDirectoryPlus};
use rustix::io::Errno;

use super::replies::Listed;
use super::translate::{TTL, absent, file_attr, generation};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Ino;

/// The kernel goes on with a listing from the offset of the last entry that it took, or from zero.
const DOT_OFFSET: u64 = 1;
const DOT_DOT_OFFSET: u64 = 2;
const FIRST_ENTRY_OFFSET: u64 = 3;
/// 32-bit programs cannot take a larger offset.
const OLDEST_ENTRY_OFFSET: u64 = i32::MAX as u64;

/// Offsets rise during a listing, as on other filesystems. Only in a directory that has had two billion entries
/// do the later ones lie beyond the oldest.
fn offset_of(serial: u64) -> u64 {
    if serial <= OLDEST_ENTRY_OFFSET - FIRST_ENTRY_OFFSET {
        OLDEST_ENTRY_OFFSET - serial
    } else {
        FIRST_ENTRY_OFFSET + serial
    }
}

/// Entries run newest first, so a listing begins above every serial.
fn serial_at(offset: u64) -> u64 {
    match offset {
        ..FIRST_ENTRY_OFFSET => u64::MAX,
        FIRST_ENTRY_OFFSET..=OLDEST_ENTRY_OFFSET => OLDEST_ENTRY_OFFSET - offset,
        _ => offset - FIRST_ENTRY_OFFSET,
    }
}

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
    for entry in meta.entries(directory, serial_at(offset)) {
        let entry = entry?;
        let inode = match meta.find_inode(entry.ino)? {
            Some(inode) => inode,
            // Repair has taken it out of a snapshot.
            None if !entry.ino.is_live() => continue,
            None => return Err(Errno::NOENT.into()),
        };
        let found = fs.attributes_in(&meta, entry.ino, inode)?;
        let attr = file_attr(&found);
        let name = OsStr::from_bytes(&entry.name);
        let is_full =
            reply.add(attr.ino, offset_of(entry.serial), name, &TTL, &attr, generation(&found));
        if is_full {
            break;
        }
        fs.hold(entry.ino);
        listed.entries += 1;
    }
    Ok(listed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_offset_leads_back_to_its_entry_and_they_rise_towards_the_oldest() {
        let turn = OLDEST_ENTRY_OFFSET - FIRST_ENTRY_OFFSET;
        for serial in [0, 1, 1000, turn - 1, turn, turn + 1, turn + 5, 1 << 40] {
            assert_eq!(serial_at(offset_of(serial)), serial);
        }
        let offsets = [turn, 1000, 1, 0].map(offset_of);
        assert!(offsets.is_sorted() && offsets[0] > DOT_DOT_OFFSET, "{offsets:?}");
        assert!(i32::try_from(offsets[3]).is_ok());
    }
}
