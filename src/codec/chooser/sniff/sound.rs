//! The headers of WAV, AIFF and Sun audio.

use super::{Format, Header, field, has};
use crate::codec::signal::layout::{Layout, Number};

/// Bounds the time spent on a header.
const MAX_CHUNKS: usize = 256;

/// The name of each RIFF or IFF chunk, where its body starts, and its stated length.
fn chunks(data: &[u8], big_endian: bool) -> impl Iterator<Item = (&[u8], usize, usize)> {
    let mut at = 12;
    let next = move || {
        let len = field(data, at + 4, 4, big_endian)?;
        let chunk = (&data[at..at + 4], at + 8, len);
        at += 8 + len + len % 2;
        Some(chunk)
    };
    std::iter::from_fn(next).take(MAX_CHUNKS)
}

/// A program that writes as it records does not know the length, and puts nothing or the most.
fn stated(len: usize) -> Option<u64> {
    (1..0x7f00_0000).contains(&len).then_some(len as u64)
}

pub fn wav(data: &[u8]) -> Option<Header> {
    const PCM: usize = 1;
    const FLOAT: usize = 3;
    const EXTENSIBLE: usize = 0xfffe;
    let big_endian = has(data, 0, b"RIFX");
    let find = |name: &[u8]| chunks(data, big_endian).find(|chunk| chunk.0 == name);
    let (_, format, _) = find(b"fmt ").filter(|_| has(data, 8, b"WAVE"))?;
    let (_, start, len) = find(b"data")?;
    let word = |at: usize| field(data, format + at, 2, big_endian);
    let channels = word(2)?;
    let width = word(12)?.checked_div(channels)?;
    let number = match if word(0)? == EXTENSIBLE { word(24)? } else { word(0)? } {
        PCM if width == 1 => Some(Number::Unsigned),
        PCM => Some(Number::Signed),
        FLOAT => Some(Number::Float),
        _ => None,
    };
    let layout = number.map(|number| Layout { channels, ..Layout::new(width, big_endian, number) });
    Some(Header::new(Format::Wav, layout, start as u64, stated(len)))
}

pub fn aiff(data: &[u8]) -> Option<Header> {
    let find = |name: &[u8]| chunks(data, true).find(|chunk| chunk.0 == name);
    let ((_, common, _), (_, sound, len)) = (find(b"COMM")?, find(b"SSND")?);
    let (channels, bits) = (field(data, common, 2, true)?, field(data, common + 6, 2, true)?);
    let coding = match data.get(8..12)? {
        b"AIFF" => b"NONE",
        b"AIFC" => data.get(common + 18..)?.first_chunk()?,
        _ => return None,
    };
    let reading = match coding {
        b"NONE" | b"twos" | b"in24" | b"in32" => Some((bits.div_ceil(8), true, Number::Signed)),
        b"sowt" => Some((bits.div_ceil(8), false, Number::Signed)),
        b"fl32" | b"FL32" => Some((4, true, Number::Float)),
        b"fl64" | b"FL64" => Some((8, true, Number::Float)),
        _ => None,
    };
    let layout =
        reading.map(|(width, big, number)| Layout { channels, ..Layout::new(width, big, number) });
    let lead = 8 + field(data, sound, 4, true)?;
    Some(Header::new(Format::Aiff, layout, (sound + lead) as u64, stated(len.saturating_sub(lead))))
}

pub fn au(data: &[u8]) -> Option<Header> {
    let word = |index: usize| field(data, 4 * index, 4, true);
    let (width, number) = match word(3)? {
        coding @ 2..=5 => (coding - 1, Number::Signed),
        6 => (4, Number::Float),
        7 => (8, Number::Float),
        _ => return None,
    };
    let layout = Layout { channels: word(5)?, ..Layout::new(width, true, number) };
    Some(Header::new(Format::Au, Some(layout), word(1)? as u64, stated(word(2)?)))
}
