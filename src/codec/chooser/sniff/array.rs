//! The headers of FITS and NumPy arrays.

use super::{Format, Header, field, has};
use crate::codec::signal::layout::{Layout, Number};

const FITS_BLOCK: u64 = 2880;

/// One header and data unit. The body includes its padding, so that the next unit follows it.
pub fn fits(data: &[u8]) -> Option<Header> {
    let is_image = has(data, 0, b"SIMPLE  =") || has(data, 0, b"XTENSION= 'IMAGE");
    if !is_image && !has(data, 0, b"XTENSION=") {
        return None;
    }
    let cards = data.as_chunks::<80>().0;
    let value = |card: &[u8; 80]| {
        let text = card[10..].split(|byte| *byte == b'/').next()?;
        str::from_utf8(text).ok()?.trim().parse::<i64>().ok()
    };
    // The standard fixes the order of the first cards.
    let card = |index: usize, key: &[u8]| value(cards.get(index).filter(|c| c.starts_with(key))?);
    let size = |index: usize, key: &[u8]| u64::try_from(card(index, key)?).ok();
    let (bits, axes) =
        (card(1, b"BITPIX")?, size(2, b"NAXIS ").filter(|axes| *axes < 1000)? as usize);
    let count =
        (3..3 + axes).try_fold(u64::from(axes > 0), |n, at| n.checked_mul(size(at, b"NAXIS")?))?;
    let (width, number) = match bits {
        8 => (1, Number::Unsigned),
        16 | 32 | 64 => (bits as usize / 8, Number::Signed),
        -32 | -64 => (-bits as usize / 8, Number::Float),
        _ => return None,
    };
    let heap = size(3 + axes, b"PCOUNT").unwrap_or(0);
    let len =
        count.checked_add(heap)?.checked_mul(width as u64)?.checked_next_multiple_of(FITS_BLOCK)?;
    let row = if axes > 1 { usize::try_from(size(3, b"NAXIS1")?).ok()? } else { 0 };
    let layout = is_image.then_some(Layout { row, ..Layout::new(width, width > 1, number) });
    let end = cards.iter().position(|card| card.starts_with(b"END     "))? as u64;
    Some(Header::new(Format::Fits, layout, (80 * end + 80).next_multiple_of(FITS_BLOCK), Some(len)))
}

/// A last axis up to this long holds channels, not a row.
const MAX_CHANNEL_AXIS: usize = 8;

pub fn npy(data: &[u8]) -> Option<Header> {
    let length_bytes = if has(data, 0, b"\x93NUMPY\x01") { 2 } else { 4 };
    let text_len = field(data, 8, length_bytes, false).filter(|_| has(data, 0, b"\x93NUMPY"))?;
    let start = 8 + length_bytes + text_len;
    let text = str::from_utf8(data.get(8 + length_bytes..start)?).ok()?;
    let after = |key: &str| Some(text.split_once(key)?.1.trim_start());
    let sizes = after("'shape':")?.strip_prefix('(')?.split_once(')')?.0.split(',').map(str::trim);
    let sizes = sizes.filter(|size| !size.is_empty()).map(|size| size.parse().ok());
    // The axis that varies fastest goes last.
    let mut shape: Vec<usize> = sizes.collect::<Option<_>>()?;
    if after("'fortran_order':")?.starts_with("True") {
        shape.reverse();
    }
    let Some((reading, parts)) = element(after("'descr':")?) else {
        return Some(Header::new(Format::Npy, None, start as u64, None));
    };
    let len = shape.iter().try_fold(reading.width * parts, |len, size| len.checked_mul(*size))?;
    let (channels, columns) = match shape[..] {
        [_, channels @ ..=MAX_CHANNEL_AXIS] => (channels * parts, 0),
        [.., _, columns, channels @ ..=MAX_CHANNEL_AXIS] => (channels * parts, columns),
        [.., _, columns] => (parts, columns),
        _ => (parts, 0),
    };
    let layout = Layout { channels, row: columns.saturating_mul(channels), ..reading };
    Some(Header::new(Format::Npy, Some(layout), start as u64, Some(len as u64)))
}

/// A type such as `'<f4'`, and how many numbers make one element of it.
fn element(description: &str) -> Option<(Layout, usize)> {
    let (kind, size) = description.strip_prefix('\'')?.split_once('\'')?.0.split_at_checked(2)?;
    let size = usize::from(size.split('[').next()?.parse::<u8>().ok()?);
    let (number, parts) = match (kind.as_bytes()[1], size) {
        (b'i' | b'm' | b'M', _) => (Number::Signed, 1),
        (b'u', _) | (b'f', 2) => (Number::Unsigned, 1),
        (b'f', _) => (Number::Float, 1),
        (b'c', _) => (Number::Float, 2),
        _ => return None,
    };
    Some((Layout::new(size / parts, kind.starts_with('>'), number), parts))
}
