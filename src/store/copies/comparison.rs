//! Compares a part with an original, and relocates what is equal.
//!
//! Only bytes that an extent holds at that moment are ever shared. So the bytes of a buffer that have lost their last
//! extent never gain another, and need not be stored.

use std::ops::Range;

use super::Part;
use super::originals::{Original, may_share};
use super::reader::Reader;
use crate::error::Result;
use crate::meta::{Chore, Extent, Ino, Meta, Reference, Txn};
use crate::store::buffers::Buffer;
use crate::store::metadata::Metadata;

/// A file's pages are shared whole or not at all.
const PAGE: u64 = 4096;
/// A part is cut up for no less than this, or than half of it.
const MIN_SHARED: u64 = 16 << 10;
/// An original may have a few extents, and one more for this many bytes. So their rows take less than the part did.
const FEW_EXTENTS: usize = 4;
const BYTES_PER_EXTENT: usize = 512;

/// Two extents with the same bytes.
#[derive(Clone, Copy)]
pub(super) struct Match {
    copy: Reference,
    original: Reference,
}

#[derive(Default)]
pub(super) struct Comparison {
    /// In the order of the file.
    pub matches: Vec<Match>,
    /// Some of the original's bytes were read, and were different.
    pub has_difference: bool,
}

impl Comparison {
    pub fn equal_bytes(&self) -> u64 {
        self.matches.iter().map(|found| u64::from(found.copy.extent.slice.len)).sum()
    }
}

pub(super) fn compare(
    metadata: &Metadata,
    reader: &mut Reader,
    buffer: &Buffer,
    part: &Part,
    original: Original,
) -> Result<Comparison> {
    let mut comparison = Comparison::default();
    let len = part.extent.slice.len;
    let Some(from) = part.extent.start.checked_add_signed(original.shift) else {
        return Ok(comparison);
    };
    let range = from..from.saturating_add(len.into());
    // The lock is let go here, since reading takes it again.
    let extents = extents_to_share(&metadata.read(), buffer, part, original.ino, range)?;
    for extent in extents {
        let skip = extent.start - from;
        let slice = part.extent.slice.part(skip as u32, extent.slice.len);
        let copy = Extent { start: part.extent.start + skip, slice };
        if slice == extent.slice {
            continue;
        }
        let Some(bytes) = reader.read(extent.slice)? else { continue };
        let equal = equal_pages(copy.start, slice.of(&buffer.data)?, &bytes);
        comparison.has_difference |= equal.first() != Some(&(0..bytes.len()));
        if equal.is_empty() || !reader.is_sound(extent.slice.chunk)? {
            continue;
        }
        for range in equal {
            comparison.matches.push(Match {
                copy: Reference { ino: part.ino, extent: part_of(copy, &range) },
                original: Reference { ino: original.ino, extent: part_of(extent, &range) },
            });
        }
    }
    if comparison.equal_bytes() < MIN_SHARED.min(u64::from(len) / 2) {
        comparison.matches.clear();
    }
    Ok(comparison)
}

/// Reads nothing of another owner's file.
fn extents_to_share(
    meta: &Meta,
    buffer: &Buffer,
    part: &Part,
    original: Ino,
    range: Range<u64>,
) -> Result<Vec<Extent>> {
    let mut extents = Vec::new();
    if meta.find_inode(original)?.is_none_or(|inode| inode.uid != part.inode.uid) {
        return Ok(extents);
    }
    let most = FEW_EXTENTS + part.extent.slice.len as usize / BYTES_PER_EXTENT;
    for extent in meta.extents_within(original, range, most)? {
        if may_share(&meta.chunk(extent.slice.chunk)?, part, &buffer.policy) {
            extents.push(extent);
        }
    }
    Ok(extents)
}

fn part_of(extent: Extent, range: &Range<usize>) -> Extent {
    let slice = extent.slice.part(range.start as u32, range.len() as u32);
    Extent { start: extent.start + range.start as u64, slice }
}

/// The ranges of two equally long slices, of which the first lies at `file_offset`.
fn equal_pages(file_offset: u64, copy: &[u8], original: &[u8]) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    let mut start = 0;
    while start < copy.len() {
        let left_in_page = PAGE - (file_offset + start as u64) % PAGE;
        let end = copy.len().min(start + left_in_page as usize);
        if copy[start..end] == original[start..end] {
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        start = end;
    }
    ranges
}

/// Gives the bytes that are now shared: none, if either file has changed there or changed hands since the comparison.
pub(super) fn relocate(txn: &mut Txn, Match { copy, original }: Match) -> Result<u64> {
    let (Some(copy_inode), Some(original_inode)) =
        (txn.find_inode(copy.ino)?, txn.find_inode(original.ino)?)
    else {
        return Ok(0);
    };
    if copy_inode.uid != original_inode.uid || !is_mapped(txn, copy)? || !is_mapped(txn, original)?
    {
        return Ok(0);
    }
    let slice = original.extent.slice;
    if txn.chunk(slice.chunk)?.owner != copy_inode.uid {
        // The original may be deleted before its chunks have been parted from its former owner's.
        txn.add_chore(Chore::Mixed, slice.chunk.0);
    }
    txn.relocate(copy.ino, Extent { start: copy.extent.start, slice })?;
    Ok(slice.len.into())
}

fn is_mapped(meta: &Meta, Reference { ino, extent }: Reference) -> Result<bool> {
    Ok(meta.extents_within(ino, extent.start..extent.end(), 1)? == [extent])
}
