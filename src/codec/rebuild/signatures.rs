//! Finds the places where a stream may begin, and reads the zip, gzip, zlib and PNG headers there.

use super::frame::{self, ZIP_FIELDS, ZIP_HEADER_LEN};
use super::png::Chunks;

/// A PNG chunk's length stands in front of its type, which is what the search finds.
const PNG_LENGTH_LEN: usize = 4;
const ZLIB_HEADER_LEN: usize = 2;
/// A gzip header's name or comment is not searched for its end any further.
const MAX_GZIP_TEXT: usize = 4 << 10;

/// The header in front of a deflate stream.
#[derive(Debug, Clone, Copy)]
pub enum Wrapper {
    Zip,
    Gzip,
    Zlib,
    /// With the position behind the zlib header.
    Png(Chunks),
}

#[derive(Debug, Clone, Copy)]
pub enum Signature {
    Jpeg,
    PngHeader { data_at: usize },
    Deflate { wrapper: Wrapper, head_len: usize },
}

/// A bit for each pair of bytes that a signature begins with.
static FIRST_PAIRS: [u64; 1024] = {
    let mut bits = [0; 1024];
    let mut index = 0;
    while index <= u16::MAX as usize {
        let pair = (index as u16).to_le_bytes();
        let is_named = matches!(&pair, b"PK" | b"IH" | b"ID" | b"fd" | [0x1f, 0x8b] | [0xff, 0xd8]);
        if is_named || is_zlib_header(pair) {
            bits[index / 64] |= 1 << (index % 64);
        }
        index += 1;
    }
    bits
};

/// The first place in `from..end` whose two bytes begin a signature.
pub fn next_candidate(data: &[u8], from: usize, end: usize) -> Option<usize> {
    let is_first_pair = |pair: &[u8]| {
        let index = usize::from(u16::from_le_bytes([pair[0], pair[1]]));
        FIRST_PAIRS[index / 64] >> (index % 64) & 1 != 0
    };
    let searched = data.get(from..data.len().min(end + 1))?;
    Some(from + searched.windows(2).position(is_first_pair)?)
}

/// How many bytes before a candidate `read` looks at.
pub const LOOK_BEHIND: usize = PNG_LENGTH_LEN;

/// Reads the signature at the start of `data`, behind the bytes `before`.
pub fn read(before: [u8; LOOK_BEHIND], data: &[u8]) -> Option<Signature> {
    let deflate = |wrapper, head_len| Some(Signature::Deflate { wrapper, head_len });
    match *data {
        [0xff, 0xd8, 0xff, ..] => Some(Signature::Jpeg),
        [b'P', b'K', 3, 4, ..] => deflate(Wrapper::Zip, zip_header_len(data)?),
        [0x1f, 0x8b, 8, ..] => deflate(Wrapper::Gzip, gzip_header_len(data)?),
        [b'I', b'H', b'D', b'R', ..] => Some(Signature::PngHeader { data_at: 4 }),
        [b'I', b'D', b'A', b'T', ..] | [b'f', b'd', b'A', b'T', ..] => {
            let (chunks, header_len) = Chunks::first(&[&before, &data[..4]].concat())?;
            let zlib_at = header_len - PNG_LENGTH_LEN;
            if !is_zlib_header(*data.get(zlib_at..)?.first_chunk()?) {
                return None;
            }
            deflate(Wrapper::Png(chunks.skip(ZLIB_HEADER_LEN)?), zlib_at + ZLIB_HEADER_LEN)
        }
        [first, second, ..] if is_zlib_header([first, second]) => {
            deflate(Wrapper::Zlib, ZLIB_HEADER_LEN)
        }
        _ => None,
    }
}

/// Deflate with a window of at most 32 KiB and no preset dictionary.
const fn is_zlib_header(pair: [u8; 2]) -> bool {
    pair[0] & 0x8f == 8 && pair[1] & 0x20 == 0 && u16::from_be_bytes(pair).is_multiple_of(31)
}

/// Only for a member that is deflated and not encrypted.
fn zip_header_len(data: &[u8]) -> Option<usize> {
    const FLAGS_AT: usize = 6;
    const METHOD_AT: usize = 8;
    const ENCRYPTED: u8 = 1;
    const DEFLATED: [u8; 2] = [8, 0];

    let header = data.get(..ZIP_HEADER_LEN)?;
    if header[FLAGS_AT] & ENCRYPTED != 0 || !header[METHOD_AT..].starts_with(&DEFLATED) {
        return None;
    }
    Some(ZIP_HEADER_LEN + frame::zip_name_and_extra_len(&header[ZIP_FIELDS.end..])?)
}

fn gzip_header_len(data: &[u8]) -> Option<usize> {
    const FLAGS_AT: usize = 3;
    const FIXED_LEN: usize = 10;
    const HAS_CRC: u8 = 2;
    const HAS_EXTRA: u8 = 4;
    const HAS_NAME: u8 = 8;
    const HAS_COMMENT: u8 = 16;
    const RESERVED: u8 = 0xe0;

    let flags = *data.get(FLAGS_AT).filter(|flags| *flags & RESERVED == 0)?;
    let mut len = FIXED_LEN;
    if flags & HAS_EXTRA != 0 {
        len += 2 + usize::from(u16::from_le_bytes(*data.get(len..)?.first_chunk()?));
    }
    for text in [HAS_NAME, HAS_COMMENT] {
        if flags & text != 0 {
            len += 1 + memchr::memchr(0, data.get(len..data.len().min(len + MAX_GZIP_TEXT))?)?;
        }
    }
    Some(if flags & HAS_CRC != 0 { len + 2 } else { len })
}
