//! The recipe: for each stream, the few numbers that say how to rebuild it from the other sections.

use super::frame::Frame;
use super::lanes::LANES;
use super::png::Gaps;
use super::rows::{MAX_PIXEL_LEN, MAX_ROW_LEN, Shape};
use crate::codec::{MAX_CHUNK, varint};

/// The low bits of a step's first byte: one of these, or `FIRST_FRAME` plus a `Frame`.
const KIND_MASK: u8 = 7;
const END: u8 = 0;
const JPEG: u8 = 1;
const FIRST_FRAME: u8 = 2;
const LANE_SHIFT: u32 = 3;
const HAS_FLAGS: u8 = 0x80;

/// In the byte of flags.
const HAS_WINDOW: u8 = 1;
const SHARES_LAST_BYTE: u8 = 2;
const HAS_GAPS: u8 = 4;
const HAS_ROWS: u8 = 8;
const ALL_FLAGS: u8 = 15;

/// No number in a recipe is larger, so sums of them cannot overflow.
const MAX_NUMBER: u64 = 4 * MAX_CHUNK as u64;

/// One step in filling a run of bytes: the chunk, or the plain bytes of a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step<'a> {
    /// The rest of the run comes from its lane.
    End,
    Jpeg(JpegStep),
    /// Unless it has `rows`, the steps that fill its plain bytes follow.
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
    pub rows: Option<RowsStep<'a>>,
}

/// The plain bytes are the rows of a PNG, and the lane holds their pixels.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RowsStep<'a> {
    pub shape: Shape,
    /// How many bytes of the first row lie before the plain bytes.
    pub lead_len: usize,
    /// One for each row.
    pub filters: &'a [u8],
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
        let flags = if self.window_len > 0 { HAS_WINDOW } else { 0 }
            | if self.shares_last_byte { SHARES_LAST_BYTE } else { 0 }
            | if has_gaps { HAS_GAPS } else { 0 }
            | if self.rows.is_some() { HAS_ROWS } else { 0 };
        let first = (FIRST_FRAME + self.frame as u8) | (self.lane as u8) << LANE_SHIFT;
        match flags {
            0 => out.push(first),
            _ => out.extend([first | HAS_FLAGS, flags]),
        }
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
        if let Some(rows) = &self.rows {
            for number in [rows.shape.row_len, rows.shape.pixel_len, rows.lead_len] {
                put_number(out, number);
            }
            out.extend_from_slice(rows.filters);
        }
    }

    fn take(first: u8, input: &mut &'a [u8]) -> Option<Self> {
        let frame = *Frame::ALL.get(usize::from((first & KIND_MASK).checked_sub(FIRST_FRAME)?))?;
        let lane = usize::from((first & !HAS_FLAGS) >> LANE_SHIFT);
        let flags = if first & HAS_FLAGS != 0 { *input.split_off_first()? } else { 0 };
        if lane >= LANES || flags > ALL_FLAGS {
            return None;
        }
        let literal_len = take_number(input)?;
        let plain_len = take_number(input)?;
        let deflated_len = take_number(input)?;
        let window_len = if flags & HAS_WINDOW != 0 { take_number(input)? } else { 0 };
        let gaps = if flags & HAS_GAPS != 0 { take_gaps(input)? } else { Gaps::default() };
        Some(Self {
            literal_len,
            frame,
            lane,
            plain_len,
            deflated_len,
            window_len,
            shares_last_byte: flags & SHARES_LAST_BYTE != 0,
            gap_bytes: input.split_off(..gaps.total_len())?,
            gaps,
            rows: if flags & HAS_ROWS != 0 { Some(take_rows(input, plain_len)?) } else { None },
        })
    }
}

fn take_rows<'a>(input: &mut &'a [u8], plain_len: usize) -> Option<RowsStep<'a>> {
    let row_len = take_number(input).filter(|len| (1..=MAX_ROW_LEN).contains(len))?;
    let pixel_len = take_number(input).filter(|len| (1..=MAX_PIXEL_LEN).contains(len))?;
    let lead_len = take_number(input).filter(|len| *len <= row_len)?;
    let filters = input.split_off(..(lead_len + plain_len).div_ceil(row_len + 1))?;
    Some(RowsStep { shape: Shape { row_len, pixel_len }, lead_len, filters })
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
