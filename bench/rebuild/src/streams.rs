//! Finds the deflate streams in a file, simply, so that both sides of the benchmark get the same ones.

use crate::deflate::{Limits, Start, inflate};

const WHOLE: Limits = Limits { enough: usize::MAX, most: 64 << 20 };
/// Shorter streams are as likely to be chance.
const MIN_LEN: usize = 16;

pub struct Stream {
    pub bytes: Vec<u8>,
    pub plain: Vec<u8>,
}

pub fn find_streams(mut rest: &[u8]) -> Vec<Stream> {
    let mut streams = Vec::new();
    while !rest.is_empty() {
        if let Some(chunks) = rest.strip_prefix(b"\x89PNG\r\n\x1a\n") {
            rest = chunks;
            streams.extend(find_streams(&take_png_data(&mut rest)));
            continue;
        }
        let body = header_len(rest).and_then(|len| rest.get(len..)).unwrap_or_default();
        match inflate(body, Start::default(), WHOLE) {
            Ok(inflated) if inflated.len >= MIN_LEN => {
                streams
                    .push(Stream { bytes: body[..inflated.len].to_vec(), plain: inflated.plain });
                rest = &body[inflated.len..];
            }
            _ => rest = &rest[1..],
        }
    }
    streams
}

/// Joins the data of a PNG's chunks, and moves past them.
fn take_png_data(chunks: &mut &[u8]) -> Vec<u8> {
    let mut data = Vec::new();
    while let Some((len, rest)) = chunks.split_first_chunk()
        && let Some((chunk, rest)) = rest.split_at_checked(u32::from_be_bytes(*len) as usize + 8)
    {
        data.extend_from_slice(chunk[..chunk.len() - 4].strip_prefix(b"IDAT").unwrap_or_default());
        *chunks = rest;
        if chunk.starts_with(b"IEND") {
            break;
        }
    }
    data
}

/// The length of a zip, gzip or zlib header at the start of `bytes`.
fn header_len(bytes: &[u8]) -> Option<usize> {
    let u16_at =
        |at: usize| Some(usize::from(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?)));
    match *bytes {
        [b'P', b'K', 3, 4, _, _, _, _, 8, 0, ..] => Some(30 + u16_at(26)? + u16_at(28)?),
        [0x1f, 0x8b, 8, 0, ..] => Some(10),
        [0x1f, 0x8b, 8, 8, ..] => Some(11 + bytes.get(10..)?.iter().position(|&byte| byte == 0)?),
        [method, flags, ..]
            if method & 0x8f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0 =>
        {
            Some(2)
        }
        _ => None,
    }
}
