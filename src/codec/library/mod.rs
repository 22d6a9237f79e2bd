//! Codecs that a library provides.

use super::Codec;

pub mod brotli;
pub mod deflate;
pub mod lz4;
pub mod store;
pub mod zstd;

pub static CODECS: &[&Codec] =
    &[&store::CODEC, &lz4::CODEC, &zstd::CODEC, &deflate::CODEC, &brotli::CODEC];
