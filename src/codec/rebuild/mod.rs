//! Takes compressed streams apart so that their content can be coded better, and rebuilds them bit for bit.

mod deflate;

use super::Codec;

pub static CODECS: &[&Codec] = &[];
