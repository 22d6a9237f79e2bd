//! One face for both directions of the range coder, so that each model has a single loop.

use crate::codec::range::{Decoder, Encoder};

pub trait BitCoder {
    /// Whether the data is known ahead, so that tables can be fetched early.
    const ENCODES: bool;

    /// Gives the next bit: an encoder writes `known`, and a decoder ignores it and reads.
    fn code(&mut self, known: bool, p1: i32) -> bool;
}

impl BitCoder for Encoder {
    const ENCODES: bool = true;

    #[inline(always)]
    fn code(&mut self, known: bool, p1: i32) -> bool {
        self.bit(known, p1 as u32);
        known
    }
}

impl BitCoder for Decoder<'_> {
    const ENCODES: bool = false;

    #[inline(always)]
    fn code(&mut self, _: bool, p1: i32) -> bool {
        self.bit(p1 as u32)
    }
}
