//! The recipe: for each stream, the few numbers that say how to rebuild it from the other sections.

use super::frame::Frame;
use super::png::Gaps;
use crate::codec::{MAX_CHUNK, varint};

/// The content is sorted into this many lanes, which are coded apart.
pub const LANES: usize = 4;

/// The low bits of a step's first byte: one of these, or `FIRST_FRAME` plus a `Frame`.
const KIND_MASK: u8 = 7;
const END: u8 = 0;
const JPEG: u8 = 1;
const FIRST_FRAME: u8 = 2;
const LANE_SHIFT: u32 = 3;
const HAS_WINDOW: u8 = 0x20;
const SHARES_LAST_BYTE: u8 = 0x40;
const HAS_GAPS: u8 = 0x80;

/// No number in a recipe is larger, so sums of them cannot overflow.
const MAX_NUMBER: u64 = 4 * MAX_CHUNK as u64;

/// One step in filling a run of bytes: the chunk, or the plain bytes of a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step<'a> {
    /// The rest of the run comes from its lane.
    End,
    Jpeg(JpegStep),
    /// The steps that fill its plain bytes follow.
    Deflate(DeflateStep<'a>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JpegStep {
    /// The bytes in front of it, which come from the run's lane.
    pub literal_len: usize,
    pub len: usize,
    pub tables_len: usize,
    pub coefficients_len: usize,
    pub checksum: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeflateStep<'a> {
    /// The bytes in front of it, which come from the run's lane.
    pub literal_len: usize,
    pub frame: Frame,
    /// Where its window and its plain bytes come from.
    pub lane: usize,
    pub plain_len: usize,
    pub deflated_len: usize,
    pub window_len: usize,
    pub shares_last_byte: bool,
    pub gaps: Gaps,
    pub gap_bytes: &'a [u8],
}

impl<'a> Step<'a> {
    pub fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::End => out.push(END),
            Self::Jpeg(step) => step.put(out),
            Self::Deflate(step) => step.put(out),
        }
    }

    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        match *input.split_off_first()? {
            END => Some(Self::End),
            JPEG => JpegStep::take(input).map(Self::Jpeg),
            first => DeflateStep::take(first, input).map(Self::Deflate),
        }
    }
}

impl JpegStep {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(JPEG);
        for number in [self.literal_len, self.len, self.tables_len, self.coefficients_len] {
            put_number(out, number);
        }
        out.extend(self.checksum.to_le_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            literal_len: take_number(input)?,
            len: take_number(input)?,
            tables_len: take_number(input)?,
            coefficients_len: take_number(input)?,
            checksum: u32::from_le_bytes(input.split_off(..4)?.try_into().ok()?),
        })
    }
}

impl<'a> DeflateStep<'a> {
    fn put(&self, out: &mut Vec<u8>) {
        let has_gaps = !self.gaps.places.is_empty();
        out.push(
            (FIRST_FRAME + self.frame as u8)
                | (self.lane as u8) << LANE_SHIFT
                | if self.window_len > 0 { HAS_WINDOW } else { 0 }
                | if self.shares_last_byte { SHARES_LAST_BYTE } else { 0 }
                | if has_gaps { HAS_GAPS } else { 0 },
        );
        for number in [self.literal_len, self.plain_len, self.deflated_len] {
            put_number(out, number);
        }
        if self.window_len > 0 {
            put_number(out, self.window_len);
        }
        if has_gaps {
            put_number(out, self.gaps.len);
            put_number(out, self.gaps.places.len());
            let mut previous = 0;
            for place in &self.gaps.places {
                put_number(out, place - previous);
                previous = *place;
            }
            out.extend_from_slice(self.gap_bytes);
        }
    }

    fn take(first: u8, input: &mut &'a [u8]) -> Option<Self> {
        let frame = *Frame::ALL.get(usize::from((first & KIND_MASK).checked_sub(FIRST_FRAME)?))?;
        let literal_len = take_number(input)?;
        let plain_len = take_number(input)?;
        let deflated_len = take_number(input)?;
        let window_len = if first & HAS_WINDOW != 0 { take_number(input)? } else { 0 };
        let gaps = if first & HAS_GAPS != 0 { take_gaps(input)? } else { Gaps::default() };
        Some(Self {
            literal_len,
            frame,
            lane: usize::from(first >> LANE_SHIFT) % LANES,
            plain_len,
            deflated_len,
            window_len,
            shares_last_byte: first & SHARES_LAST_BYTE != 0,
            gap_bytes: input.split_off(..gaps.total_len())?,
            gaps,
        })
    }
}

fn take_gaps(input: &mut &[u8]) -> Option<Gaps> {
    /// Bounds the memory for their places by the recipe's length.
    const MIN_GAP_LEN: usize = 8;

    let len = take_number(input).filter(|len| *len >= MIN_GAP_LEN)?;
    let count = take_number(input).filter(|count| *count <= input.len() / len)?;
    let mut places = Vec::with_capacity(count);
    let mut place = 0usize;
    for _ in 0..count {
        place = place.checked_add(take_number(input)?)?;
        places.push(place);
    }
    Some(Gaps { len, places })
}

pub fn put_number(out: &mut Vec<u8>, number: usize) {
    varint::put(out, number as u64);
}

pub fn take_number(input: &mut &[u8]) -> Option<usize> {
    varint::take(input).filter(|number| *number <= MAX_NUMBER).map(|number| number as usize)
}
