//! Small zip, gzip, zlib, PNG and JPEG files for tests and for the fuzzers' seeds.

mod jpeg;

use std::io::Write;

use fastrand::Rng;
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

use super::frame::{crc32, zip_fields};
use super::rows::{self, Shape};
pub use crate::codec::signal::synthetic::{noise, prose};
pub use jpeg::{jpeg, progressive_jpeg, with_exif};

pub fn deflate(plain: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

pub fn zlib(plain: &[u8]) -> Vec<u8> {
    zlib_in_blocks(plain, usize::MAX)
}

/// With a deflate block for at most every `block_len` plain bytes, each ending at any bit.
pub fn zlib_in_blocks(plain: &[u8], block_len: usize) -> Vec<u8> {
    if plain.len() <= block_len {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(plain).unwrap();
        return encoder.finish().unwrap();
    }
    let mut encoder = flate2::Compress::new(Compression::default(), true);
    let mut out = Vec::with_capacity(2 * plain.len() + 1024);
    for block in plain.chunks(block_len) {
        encoder.compress_vec(block, &mut out, flate2::FlushCompress::Partial).unwrap();
    }
    let status = encoder.compress_vec(&[], &mut out, flate2::FlushCompress::Finish).unwrap();
    assert_eq!(status, flate2::Status::StreamEnd);
    out
}

/// How a zip holds its members.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Deflated,
    /// Deflated, with the CRC and the sizes behind each member.
    Streamed,
    Stored,
}

/// Deflated members, given by name and content, and a central directory.
pub fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    zip_with(Packing::Deflated, members)
}

pub fn zip_with(packing: Packing, members: &[(&str, &[u8])]) -> Vec<u8> {
    const VERSION: [u8; 2] = [20, 0];
    const TIME_AND_DATE: [u8; 4] = [0, 0, 0x21, 0x50];

    let flags_and_method = match packing {
        Packing::Deflated => [0, 0, 8, 0],
        Packing::Streamed => [8, 0, 8, 0],
        Packing::Stored => [0; 4],
    };
    let start = [&VERSION[..], &flags_and_method, &TIME_AND_DATE].concat();
    let mut out = Vec::new();
    let mut directory = Vec::new();
    for (name, plain) in members {
        let body = if packing == Packing::Stored { plain.to_vec() } else { deflate(plain) };
        let fields = zip_fields(plain, body.len());
        let lengths = (name.len() as u32).to_le_bytes();
        let offset = (out.len() as u32).to_le_bytes();
        let name = name.as_bytes();
        let entry =
            [b"PK\x01\x02", &VERSION[..], &start, &fields, &lengths, &[0; 10], &offset, name];
        directory.extend(entry.concat());
        let early_fields = if packing == Packing::Streamed { &[0; 12] } else { &fields[..] };
        out.extend([b"PK\x03\x04", &start[..], early_fields, &lengths, name, &body].concat());
        if packing == Packing::Streamed {
            out.extend([b"PK\x07\x08", &fields[..]].concat());
        }
    }
    let count = (members.len() as u16).to_le_bytes();
    let place = [directory.len() as u32, out.len() as u32].map(u32::to_le_bytes).concat();
    [&out[..], &directory, b"PK\x05\x06\0\0\0\0", &count, &count, &place, &[0; 2]].concat()
}

/// An RGB picture of short runs of a few colours, in `IDAT` chunks of 8 KiB.
pub fn png(width: usize, height: usize, seed: u64) -> Vec<u8> {
    png_of(width, height, &zlib(&png_rows(width, height, seed)), 8192)
}

pub fn png_rows(width: usize, height: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let palette = noise(3 * 16, seed);
    let mut colour = 0;
    let mut rows = Vec::new();
    for _ in 0..height {
        rows.extend([0]);
        for _ in 0..width {
            if rng.u8(..4) == 0 {
                colour = rng.usize(..16);
            }
            rows.extend(&palette[3 * colour..][..3]);
        }
    }
    rows
}

/// Filtered RGB rows of a noisy, smooth picture.
pub fn photo_rows(width: usize, height: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut pixels = Vec::new();
    for index in 0..width * height {
        let (x, y) = (index % width, index / width);
        let level = (x * x / 64 + x * y / 32 + y) as u8 % 128 + rng.u8(..8);
        pixels.extend([level, level + 40, level + 90]);
    }
    let filters: Vec<_> = (0..height).map(|_| rng.u8(1..5)).collect();
    let shape = Shape { row_len: 3 * width, pixel_len: 3 };
    rows::filter(shape, &filters, &vec![0; 3 * width], &pixels).unwrap()
}

/// A PNG around a zlib stream, which is cut into chunks of `chunk_len` bytes.
pub fn png_of(width: usize, height: usize, stream: &[u8], chunk_len: usize) -> Vec<u8> {
    let size = [width as u32, height as u32].map(u32::to_be_bytes).concat();
    let mut out = b"\x89PNG\r\n\x1a\n".to_vec();
    out.extend(png_chunk(b"IHDR", &[&size[..], &[8, 2, 0, 0, 0]].concat()));
    for part in stream.chunks(chunk_len) {
        out.extend(png_chunk(b"IDAT", part));
    }
    out.extend(png_chunk(b"IEND", &[]));
    out
}

pub fn png_chunk(chunk_type: &[u8; 4], data: &[u8]) -> Vec<u8> {
    let checked = [chunk_type, data].concat();
    [&(data.len() as u32).to_be_bytes()[..], &checked, &crc32(&checked).to_be_bytes()].concat()
}
