//! Undoes and redoes the filters of a PNG's rows. Pixels repeat and predict better than their differences.

use std::sync::Arc;

use crate::codec::mixing::screen::Picture;
use crate::codec::signal::layout::{Layout, Number};

/// Longer rows are left filtered.
pub const MAX_ROW_LEN: usize = 256 << 10;
pub const MAX_PIXEL_LEN: usize = 8;

const NONE: u8 = 0;
const LEFT: u8 = 1;
const ABOVE: u8 = 2;
const AVERAGE: u8 = 3;
const PAETH: u8 = 4;

/// What the filters need to know of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// Without the byte that names the filter.
    pub row_len: usize,
    /// Rounded up to whole bytes.
    pub pixel_len: usize,
}

/// Where a piece begins in a picture.
#[derive(Debug, Clone)]
pub struct Rows {
    pub shape: Shape,
    sample_len: usize,
    /// The pixels of the last whole row before it. Empty for the first piece.
    above: Arc<[u8]>,
    /// The filtered bytes between that row and the piece.
    pub lead: Arc<[u8]>,
}

pub struct Unfiltered {
    /// One for each row that has begun.
    pub filters: Vec<u8>,
    /// The row above, if there is one, and then those rows.
    pub pixels: Vec<u8>,
}

impl Rows {
    /// The start of the picture that an `IHDR` chunk's data describes, unless it is interlaced.
    pub fn from_header(header: &[u8]) -> Option<Self> {
        let (width, rest) = header.split_first_chunk()?;
        let &[_, _, _, _, depth @ (1 | 2 | 4 | 8 | 16), colour, 0, 0, 0] = rest.first_chunk()?
        else {
            return None;
        };
        let channels = match colour {
            0 | 3 => 1,
            4 => 2,
            2 => 3,
            6 => 4,
            _ => return None,
        };
        let pixel_bits = channels * usize::from(depth);
        let row_len = (u32::from_be_bytes(*width) as usize).checked_mul(pixel_bits)?.div_ceil(8);
        (1..=MAX_ROW_LEN).contains(&row_len).then(|| Self {
            shape: Shape { row_len, pixel_len: pixel_bits.div_ceil(8) },
            sample_len: usize::from(depth).div_ceil(8),
            above: Arc::default(),
            lead: Arc::default(),
        })
    }

    /// The bytes from before the piece that are stored with it.
    pub fn carried_len(&self) -> usize {
        self.above.len() + self.lead.len()
    }

    /// `None` if the picture is too narrow for the `image` coder.
    pub fn layout(&self) -> Option<Layout> {
        let layout = Layout {
            channels: self.shape.pixel_len / self.sample_len,
            row: self.shape.row_len / self.sample_len,
            ..Layout::new(self.sample_len, self.sample_len > 1, Number::Unsigned)
        };
        layout.is_valid().then_some(layout)
    }

    /// For `len` bytes of its pixels. `None` if a sample has more than eight bits.
    pub fn picture(&self, len: usize) -> Option<Picture> {
        let Shape { row_len, pixel_len } = self.shape;
        (self.sample_len == 1).then_some(Picture { len, row_len, pixel_len })
    }

    /// `None` if a row names no filter.
    pub fn unfilter(&self, plain: &[u8]) -> Option<Unfiltered> {
        let Shape { row_len, pixel_len } = self.shape;
        let zeros = vec![0; row_len];
        let mut filters = Vec::new();
        let mut pixels = Vec::with_capacity(self.carried_len() + plain.len());
        pixels.extend_from_slice(&self.above);
        let (first, rest) = plain.split_at(plain.len().min(row_len + 1 - self.lead.len()));
        let first = [&self.lead, first].concat();
        for filtered in std::iter::once(&first[..]).chain(rest.chunks(row_len + 1)) {
            let (&filter, differences) = filtered.split_first()?;
            let start = pixels.len();
            pixels.extend_from_slice(differences);
            let (before, row) = pixels.split_at_mut(start);
            let above = start.checked_sub(row_len).map_or(&zeros[..], |at| &before[at..]);
            unfilter_row(filter, row, above, pixel_len)?;
            filters.push(filter);
        }
        Some(Unfiltered { filters, pixels })
    }

    /// Where the piece behind `plain` begins.
    pub fn after(&self, plain: &[u8]) -> Option<Self> {
        let row_len = self.shape.row_len;
        let pixels = self.unfilter(plain)?.pixels;
        let lead_len = (self.lead.len() + plain.len()) % (row_len + 1);
        let above_end = pixels.len() - lead_len.saturating_sub(1);
        Some(Self {
            above: pixels[above_end.checked_sub(row_len)?..above_end].into(),
            lead: plain[plain.len().checked_sub(lead_len)?..].into(),
            ..*self
        })
    }
}

/// Filters `pixels`, whose last row may be short, and which lie below the row `above`.
/// `None` if a row has no filter.
pub fn filter(shape: Shape, filters: &[u8], above: &[u8], mut pixels: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(filters.len() + pixels.len());
    let mut above = above;
    for &filter in filters {
        let row = pixels.split_off(..shape.row_len.min(pixels.len()))?;
        out.push(filter);
        let above_row = above.get(..row.len())?;
        let pixel_len = shape.pixel_len;
        match filter {
            NONE => out.extend_from_slice(row),
            LEFT => subtract(row, above_row, pixel_len, &mut out, |left, _, _| left),
            ABOVE => subtract(row, above_row, pixel_len, &mut out, |_, above, _| above),
            AVERAGE => subtract(row, above_row, pixel_len, &mut out, average),
            PAETH => subtract(row, above_row, pixel_len, &mut out, paeth),
            _ => return None,
        }
        above = row;
    }
    Some(out)
}

fn unfilter_row(filter: u8, row: &mut [u8], above: &[u8], pixel_len: usize) -> Option<()> {
    match filter {
        NONE => {}
        LEFT => add(row, above, pixel_len, |left, _, _| left),
        ABOVE => add(row, above, pixel_len, |_, above, _| above),
        AVERAGE => add(row, above, pixel_len, average),
        PAETH => add(row, above, pixel_len, paeth),
        _ => return None,
    }
    Some(())
}

/// `predict` takes the bytes to the left, above, and above to the left.
fn add(row: &mut [u8], above: &[u8], pixel_len: usize, predict: impl Fn(u8, u8, u8) -> u8) {
    for at in 0..pixel_len.min(row.len()) {
        row[at] = row[at].wrapping_add(predict(0, above[at], 0));
    }
    for at in pixel_len..row.len() {
        let left = at - pixel_len;
        row[at] = row[at].wrapping_add(predict(row[left], above[at], above[left]));
    }
}

fn subtract(
    row: &[u8],
    above: &[u8],
    pixel_len: usize,
    out: &mut Vec<u8>,
    predict: impl Fn(u8, u8, u8) -> u8,
) {
    let first_len = pixel_len.min(row.len());
    out.extend((0..first_len).map(|at| row[at].wrapping_sub(predict(0, above[at], 0))));
    let own_and_above = row[first_len..].iter().zip(&above[first_len..]);
    out.extend(
        own_and_above.zip(row.iter().zip(above)).map(|((own, above), (left, corner))| {
            own.wrapping_sub(predict(*left, *above, *corner))
        }),
    );
}

fn average(left: u8, above: u8, _corner: u8) -> u8 {
    left.midpoint(above)
}

/// The neighbour that is nearest to `left + above - corner`.
fn paeth(left: u8, above: u8, corner: u8) -> u8 {
    let across = i16::from(above) - i16::from(corner);
    let down = i16::from(left) - i16::from(corner);
    let from_left = across.abs();
    let from_above = down.abs();
    let from_corner = (across + down).abs();
    if from_left <= from_above.min(from_corner) {
        left
    } else if from_above <= from_corner {
        above
    } else {
        corner
    }
}
