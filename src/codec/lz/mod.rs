//! Dictionary coders and the prefix codes that they use.

use super::Codec;

mod bits;
mod copy;
pub mod huffman;
mod integers;
pub mod mtf;
pub mod phrase;
mod prefix;
mod raw;
pub mod repeats;
pub mod rle;
pub mod window;

pub static CODECS: &[&Codec] = &[
    &rle::CODEC,
    &repeats::CODEC,
    &mtf::CODEC,
    &huffman::CODEC,
    &window::lz77::CODEC,
    &window::lzr::CODEC,
    &window::lzss::CODEC,
    &window::lzb::CODEC,
    &window::lzh::CODEC,
    &phrase::pairs::CODEC,
    &phrase::lz78::CODEC,
    &phrase::lzw::CODEC,
    &phrase::lzc::CODEC,
    &phrase::lzt::CODEC,
    &phrase::v42bis::CODEC,
    &phrase::lzj::CODEC,
    &phrase::lzfg::CODEC,
];
