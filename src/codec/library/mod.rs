//! Codecs that a library provides.

use super::{Codec, Error, Result};

pub mod brotli;
pub mod deflate;
pub mod lz4;
pub mod store;
pub mod xz;
pub mod zstd;

pub static CODECS: &[&Codec] =
    &[&store::CODEC, &lz4::CODEC, &zstd::CODEC, &deflate::CODEC, &brotli::CODEC, &xz::CODEC];

/// For a library that takes the stated length only as an upper bound.
fn exactly(len: usize, out: Vec<u8>) -> Result<Vec<u8>> {
    if out.len() == len { Ok(out) } else { Err(Error::Corrupt("wrong decoded length")) }
}
