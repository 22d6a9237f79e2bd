//! The two ends of a file with compressed streams, which programs read by themselves: a photo's header, the signature
//! of any file, and the directory of a zip.
//!
//! They are stored apart from the streams. The kernel reads whole pages and programs whole buffers, so an edge reaches a
//! little into the stream beside it, and those bytes are stored twice.

use crate::codec::rebuild::Placed;
use crate::fs::{FILE_PAGE, MIN_FILE_WITH_EDGES};

/// The bytes of a file's streams that both edges together may cover.
pub const MAX_OVERLAP: usize = 2 * MAX_OVERLAP_OF_ONE;
const MAX_OVERLAP_OF_ONE: usize = 24 << 10;
/// For a reader's buffer, an edge is longer by this part of the file.
const FILE_PER_BYTE_OF_MARGIN: u64 = 256;
const MAX_MARGIN: u64 = 16 << 10;
/// `unzip` reads at multiples of this.
const DIRECTORY_ALIGNMENT: u64 = 8 << 10;

const DIRECTORY_END: &[u8] = b"PK\x05\x06";
/// The record that ends a zip, without its comment; and where it has the directory's length.
const DIRECTORY_END_LEN: usize = 22;
const DIRECTORY_LEN_AT: usize = 12;
const MAX_COMMENT: usize = u16::MAX as usize;
/// The two records that a zip64 has between its directory and that end.
const ZIP64_RECORDS_LEN: usize = 76;

fn margin(file_size: u64) -> usize {
    (file_size / FILE_PER_BYTE_OF_MARGIN).min(MAX_MARGIN) as usize
}

/// Where the head ends in a file that has this first stream.
pub(super) fn head_end(file_size: u64, first: &Placed) -> usize {
    if file_size < MIN_FILE_WITH_EDGES {
        return 0;
    }
    if first.stream.is_jpeg() && (first.offset as u64) < file_size / 2 {
        let wanted = first.offset + first.stream.header_len() + margin(file_size);
        return wanted.next_multiple_of(FILE_PAGE).min(first.offset + MAX_OVERLAP_OF_ONE);
    }
    if margin(file_size) >= FILE_PAGE { FILE_PAGE } else { 0 }
}

/// Where the tail begins in `data`, which ends the file and has its last stream up to `streams_end`. `None` if the file is
/// no zip.
pub(super) fn tail_start(file_size: u64, data: &[u8], streams_end: usize) -> Option<usize> {
    if file_size < MIN_FILE_WITH_EDGES {
        return None;
    }
    let wanted = (directory_len(data)?.max(margin(file_size)) as u64).min(file_size);
    let file_offset = (file_size - wanted) / DIRECTORY_ALIGNMENT * DIRECTORY_ALIGNMENT;
    let start = data.len().saturating_sub((file_size - file_offset) as usize);
    Some(start.max(streams_end.saturating_sub(MAX_OVERLAP_OF_ONE)))
}

/// From the start of a zip's directory to the end of the file.
fn directory_len(data: &[u8]) -> Option<usize> {
    let last = &data[data.len().saturating_sub(DIRECTORY_END_LEN + MAX_COMMENT)..];
    let record = &last[memchr::memmem::rfind(last, DIRECTORY_END)?..];
    let len = u32::from_le_bytes(*record.get(DIRECTORY_LEN_AT..)?.first_chunk()?);
    Some(len as usize + ZIP64_RECORDS_LEN + record.len())
}
