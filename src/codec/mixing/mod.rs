//! Context mixing.

use super::Codec;

pub static CODECS: &[&Codec] = &[];
