//! Decides whose data a rewrite must leave in small chunks, which are quick to read at random.

use super::Target;
use crate::codec::chooser::random_access::{HEADER_LEN, is_read_at_random};
use crate::error::Result;
use crate::fs::MIN_RANDOM_FILE;
use crate::maintain::rows;
use crate::meta::{Extent, Ino, Inode};
use crate::segments::Cache;
use crate::store::Store;

/// Whether the file has been used at random, or its header says that it will be.
pub(super) fn are_needed(
    store: &Store,
    cache: &Cache,
    ino: Ino,
    inode: &Inode,
    target: &Target,
) -> Result<bool> {
    if inode.random_reads {
        return Ok(true);
    }
    if inode.size < MIN_RANDOM_FILE || !target.heeds_headers {
        return Ok(false);
    }
    let extents = store.meta().extents_within(ino, 0..HEADER_LEN as u64, HEADER_LEN)?;
    let mut header = vec![0; HEADER_LEN];
    for extent in extents {
        match store.chunks().copy_slice(cache, extent.slice) {
            Ok(Some(bytes)) => {
                header[extent.start as usize..extent.end() as usize].copy_from_slice(&bytes)
            }
            Err(error) if error.is_temporary() => return Err(error),
            Ok(None) | Err(_) => {}
        }
    }
    Ok(is_read_at_random(&header))
}

/// Whether a file that is used at random has some of the same slice. Moves go by slices, so rewriting this extent
/// would take that file's data along.
pub(super) fn are_needed_by_a_sharer(store: &Store, ino: Ino, extent: Extent) -> Result<bool> {
    for reference in rows::references(store, extent.slice.chunk) {
        let reference = reference?;
        let other = reference.extent.slice;
        if other.offset >= extent.slice.end() {
            break;
        }
        if reference.ino != ino
            && other.end() > extent.slice.offset
            && store.meta().find_inode(reference.ino)?.is_some_and(|inode| inode.random_reads)
        {
            return Ok(true);
        }
    }
    Ok(false)
}
