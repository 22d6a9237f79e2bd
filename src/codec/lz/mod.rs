//! Dictionary coders and the prefix codes that they use.

use super::Codec;

mod bits;
pub mod huffman;
pub mod mtf;
mod prefix;
pub mod rle;

pub static CODECS: &[&Codec] = &[&rle::CODEC, &mtf::CODEC, &huffman::CODEC];
