//! Statistical models that drive the range coder.

use super::Codec;

pub static CODECS: &[&Codec] = &[];
