//! The headers of binary PGM and PPM, and of uncompressed BMP.

use super::{Format, Header, field};
use crate::codec::signal::layout::{Layout, Number};

pub fn pnm(data: &[u8]) -> Option<Header> {
    let channels = if data.starts_with(b"P6") { 3 } else { 1 };
    let mut rest = data.get(2..)?;
    let (columns, rows, max) = (number(&mut rest)?, number(&mut rest)?, number(&mut rest)?);
    if !(1..=0xffff).contains(&max) || !rest.first()?.is_ascii_whitespace() {
        return None;
    }
    let width = if max > 0xff { 2 } else { 1 };
    let row = columns as usize * channels;
    let layout = Layout { channels, row, ..Layout::new(width, width > 1, Number::Unsigned) };
    let len = ((row * width) as u64).checked_mul(rows.into())?;
    Some(Header::new(Format::Pnm, Some(layout), (data.len() - rest.len() + 1) as u64, Some(len)))
}

/// Takes a decimal number, with the white space and comments before it.
fn number(rest: &mut &[u8]) -> Option<u32> {
    *rest = rest.trim_ascii_start();
    while rest.starts_with(b"#") {
        *rest =
            rest[rest.iter().position(|byte| matches!(byte, b'\n' | b'\r'))?..].trim_ascii_start();
    }
    let digits = rest.split_off(..rest.iter().position(|byte| !byte.is_ascii_digit())?)?;
    str::from_utf8(digits).ok()?.parse().ok()
}

pub fn bmp(data: &[u8]) -> Option<Header> {
    const PLAIN: usize = 0;
    const BIT_FIELDS: usize = 3;
    let long = |at| field(data, at, 4, false);
    let (columns, rows, bits) = match long(14)? {
        12 => (field(data, 18, 2, false)?, field(data, 20, 2, false)?, field(data, 24, 2, false)?),
        40..=124 if matches!(long(30)?, PLAIN | BIT_FIELDS) => {
            // A negative height means that the top row comes first.
            (long(18)?, (long(22)? as i32).unsigned_abs() as usize, field(data, 28, 2, false)?)
        }
        _ => return None,
    };
    let row = (columns * bits).div_ceil(32) * 4;
    let layout = Layout { channels: bits / 8, row, ..Layout::new(1, false, Number::Unsigned) };
    let len = (row as u64).checked_mul(rows as u64)?;
    Some(Header::new(Format::Bmp, Some(layout), long(10)? as u64, Some(len)))
}
