//! Dictionary coders and the prefix codes that they use.

use super::Codec;

pub static CODECS: &[&Codec] = &[];
