//! Fills one reply of a directory listing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, FileType, INodeNo, ReplyDirectoryPlus};

use super::translate::{GENERATION, TTL, absent, file_attr};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Ino;

/// The listing offsets of "." and ".."; an entry's is its serial plus this plus one.
const DOTS: u64 = 2;

pub fn list(fs: &Fs, directory: Ino, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<()> {
    let meta = fs.meta();
    let dots = [(1, ".", directory), (DOTS, "..", meta.inode(directory)?.parent)];
    for (next, name, ino) in dots.into_iter().skip(offset.min(DOTS) as usize) {
        // The kernel takes nothing from these two but the number and the type.
        let attr = FileAttr { ino: INodeNo(ino.0), kind: FileType::Directory, ..absent() };
        if reply.add(attr.ino, next, name, &TTL, &attr, GENERATION) {
            return Ok(());
        }
    }
    for entry in meta.entries(directory, offset.checked_sub(DOTS + 1).unwrap_or(u64::MAX)) {
        let entry = entry?;
        let attr = file_attr(&fs.attributes_in(&meta, entry.ino, meta.inode(entry.ino)?)?);
        if reply.add(
            attr.ino,
            entry.serial + DOTS + 1,
            OsStr::from_bytes(&entry.name),
            &TTL,
            &attr,
            GENERATION,
        ) {
            break;
        }
        fs.hold(entry.ino);
    }
    Ok(())
}
