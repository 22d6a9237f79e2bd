//! Prediction for audio, images, numeric arrays and machine code.

use super::Codec;

pub static CODECS: &[&Codec] = &[];
