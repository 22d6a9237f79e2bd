//! Tells whether two inodes, of any trees, look the same to a user. It reads no data.

use std::ops::Deref;

use super::Fs;
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode, Kind, Meta};

/// The extents of each file that are compared under one hold of the lock.
const EXTENTS_AT_ONCE: usize = 256;

impl Fs {
    /// Files are the same if they share all their data. A directory's entries and its mtime do not count.
    pub fn is_same(&self, a: Ino, b: Ino) -> Result<bool> {
        is_same(|| self.meta(), a, b)
    }
}

/// `lock` gives the rows, for one part of the comparison at a time.
pub(super) fn is_same<M: Deref<Target = Meta>>(
    lock: impl Fn() -> M,
    a: Ino,
    b: Ino,
) -> Result<bool> {
    let meta = lock();
    let (Some(first), Some(second)) = (meta.find_inode(a)?, meta.find_inode(b)?) else {
        return Ok(false);
    };
    let has_xattrs = first.has_xattrs || second.has_xattrs;
    if !has_same_attributes(&first, &second) || (has_xattrs && !has_same_xattrs(&meta, a, b)?) {
        return Ok(false);
    }
    drop(meta);
    let mut from = 0;
    while first.kind == Kind::File && from < first.size {
        match compare_extents(&lock(), [a, b], from, first.size)? {
            Some(same_to) => from = same_to,
            None => return Ok(false),
        }
    }
    Ok(true)
}

/// Link counts, and the times that no program can set or that reading sets, are left out.
fn has_same_attributes(a: &Inode, b: &Inode) -> bool {
    (a.kind, a.mode, a.uid, a.gid, a.rdev, a.size) == (b.kind, b.mode, b.uid, b.gid, b.rdev, b.size)
        && (a.kind == Kind::Directory || a.mtime == b.mtime)
        && (a.protection, &a.target, &a.policy) == (b.protection, &b.target, &b.policy)
}

fn has_same_xattrs(meta: &Meta, a: Ino, b: Ino) -> Result<bool> {
    let mut of_b = meta.xattrs(b);
    for xattr in meta.xattrs(a) {
        if Some(xattr?) != of_b.next().transpose()? {
            return Ok(false);
        }
    }
    Ok(of_b.next().transpose()?.is_none())
}

/// Gives the offset up to which the next extents are the same, or `None` if they differ.
fn compare_extents(meta: &Meta, [a, b]: [Ino; 2], from: u64, size: u64) -> Result<Option<u64>> {
    let of_a = meta.extents_within(a, from..size, EXTENTS_AT_ONCE)?;
    let of_b = meta.extents_within(b, from..size, EXTENTS_AT_ONCE)?;
    let known_to = |extents: &[Extent]| extents.get(EXTENTS_AT_ONCE - 1).map_or(size, Extent::end);
    let to = known_to(&of_a).min(known_to(&of_b));
    let [of_a, of_b] = [of_a, of_b].map(|extents| {
        Extent::join_all(extents.iter().filter_map(|extent| extent.clip(from, to)).collect())
    });
    Ok((of_a == of_b).then_some(to))
}
