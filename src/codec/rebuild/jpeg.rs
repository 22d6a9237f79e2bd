//! Walks the markers of a JPEG, to find its extent and what rebuilding it would cost.

use super::limits::MAX_JPEG_MEMORY;

pub const START_OF_IMAGE: [u8; 2] = [0xff, 0xd8];
const END_OF_IMAGE: u8 = 0xd9;
const START_OF_SCAN: u8 = 0xda;
const COMMENT: u8 = 0xfe;
const BASELINE_FRAME: u8 = 0xc0;
const EXTENDED_FRAME: u8 = 0xc1;
const PROGRESSIVE_FRAME: u8 = 0xc2;
const HUFFMAN_TABLES: u8 = 0xc4;
const QUANTISATION_TABLES: u8 = 0xdb;
const RESTART_INTERVAL: u8 = 0xdd;

/// The most pixels of a side that the JPEG coder is given.
pub const MAX_SIDE: usize = 16384;
/// The coder refuses a component with more blocks than this along a side of a unit.
const MAX_SAMPLING: usize = 2;
/// The coder learns too little from fewer bytes of scans.
const MIN_SCANS_LEN: usize = 512;
/// The memory for the 64 coefficients of a block.
const BLOCK_MEMORY: usize = 128;

/// The cost of decoding: to set the models up, for four bytes of scans, for a block, and for each
/// pass over eight blocks. Fitted to photos of 0.2 to 6 MB.
const SETUP_COST: usize = 4 << 10;
const COST_OF_FOUR_BYTES: usize = 2;
const BLOCK_COST: usize = 2;
const COST_OF_EIGHT_BLOCKS_IN_A_SCAN: usize = 2;

/// What lies behind a start-of-image marker.
#[derive(Debug, Clone, Copy, Default)]
pub struct Survey {
    /// The marker and the EXIF, colour profile and comments that follow it, which are no part of the stream.
    pub metadata_len: usize,
    /// How far the markers were followed.
    pub walked_len: usize,
    /// `None` unless it is complete, and of a kind and size that the coder takes.
    pub picture: Option<Picture>,
}

#[derive(Debug, Clone, Copy)]
pub struct Picture {
    /// From the end of the metadata to the end of the end-of-image marker.
    pub len: usize,
    /// From the end of the metadata to the end of the first scan's header.
    pub header_len: usize,
    pub cost: usize,
    /// For its coefficients.
    pub memory: usize,
}

struct Segment<'a> {
    marker: u8,
    body: &'a [u8],
}

impl<'a> Segment<'a> {
    fn at(data: &'a [u8], at: usize) -> Option<Self> {
        let &[0xff, marker, high, low] = data.get(at..)?.first_chunk()? else { return None };
        let len = usize::from(u16::from_be_bytes([high, low]));
        Some(Self { marker, body: data.get(at + 4..at + 2 + len)? })
    }

    fn len(&self) -> usize {
        4 + self.body.len()
    }

    fn is_metadata(&self) -> bool {
        matches!(self.marker, 0xe0..=0xef | COMMENT)
    }
}

/// `data` begins with a start-of-image marker.
pub fn survey(data: &[u8]) -> Survey {
    let mut at = START_OF_IMAGE.len();
    while let Some(segment) = Segment::at(data, at).filter(Segment::is_metadata) {
        at += segment.len();
    }
    let metadata_len = at;
    let picture = walk_picture(data, &mut at);
    Survey { metadata_len, walked_len: at, picture }
}

fn walk_picture(data: &[u8], at: &mut usize) -> Option<Picture> {
    let start = *at;
    let mut blocks = None;
    let mut header_len = None;
    let mut scans = 0;
    while !data[*at..].starts_with(&[0xff, END_OF_IMAGE]) {
        let segment = Segment::at(data, *at)?;
        match segment.marker {
            BASELINE_FRAME | EXTENDED_FRAME | PROGRESSIVE_FRAME if blocks.is_none() => {
                blocks = Some(count_blocks(segment.body)?);
            }
            START_OF_SCAN | HUFFMAN_TABLES | QUANTISATION_TABLES | RESTART_INTERVAL => {}
            _ if segment.is_metadata() => {}
            _ => return None,
        }
        *at += segment.len();
        if segment.marker == START_OF_SCAN {
            header_len.get_or_insert(*at - start);
            scans += 1;
            *at += scan_len(&data[*at..]);
        }
    }
    *at += 2;
    let len = *at - start;
    let (blocks, header_len) = (blocks?, header_len?);
    // The decoder of several scans copies the coefficients once.
    let copies = if scans > 1 { 2 } else { 1 };
    let memory = blocks * BLOCK_MEMORY * copies;
    if len - header_len < MIN_SCANS_LEN || memory > MAX_JPEG_MEMORY {
        return None;
    }
    let cost = SETUP_COST
        + len / 4 * COST_OF_FOUR_BYTES
        + blocks * BLOCK_COST
        + blocks / 8 * scans * COST_OF_EIGHT_BLOCKS_IN_A_SCAN;
    Some(Picture { len, header_len, cost, memory })
}

/// The bytes before the first marker that is neither a stuffed byte nor a restart.
fn scan_len(data: &[u8]) -> usize {
    let is_end = |at: &usize| !matches!(data.get(at + 1), Some(0 | 0xd0..=0xd7));
    memchr::memchr_iter(0xff, data).find(is_end).unwrap_or(data.len())
}

/// The blocks of 8 by 8 samples in a frame of up to three 8-bit components.
fn count_blocks(frame: &[u8]) -> Option<usize> {
    let (&[8, height_high, height_low, width_high, width_low, count @ 1..=3], components) =
        frame.split_first_chunk()?
    else {
        return None;
    };
    let height = usize::from(u16::from_be_bytes([height_high, height_low]));
    let width = usize::from(u16::from_be_bytes([width_high, width_low]));
    if !(1..=MAX_SIDE).contains(&height) || !(1..=MAX_SIDE).contains(&width) {
        return None;
    }
    let mut most_across = 1;
    let mut most_down = 1;
    let mut blocks_in_unit = 0;
    for [_id, sampling, _table] in components.as_chunks().0.get(..usize::from(count))? {
        let across = usize::from(sampling >> 4);
        let down = usize::from(sampling & 15);
        if across.max(down) > MAX_SAMPLING {
            return None;
        }
        most_across = most_across.max(across);
        most_down = most_down.max(down);
        blocks_in_unit += across * down;
    }
    Some(width.div_ceil(8 * most_across) * height.div_ceil(8 * most_down) * blocks_in_unit)
}
