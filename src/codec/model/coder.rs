//! One face on the range encoder and decoder, so that a model is written once for both.
//!
//! A model passes in the value to code and gets back the value that was coded. When decoding,
//! what it passes in is ignored.

use crate::codec::range::{Decoder, Encoder};

pub trait Coder {
    /// Codes a bit; `p1`, in `1..65536`, is the chance of a one in 65536ths.
    fn bit(&mut self, bit: bool, p1: u32) -> bool;

    /// When decoding, a point of `0..total` inside the next symbol. Follow it with `symbol`.
    fn target(&mut self, total: u32) -> Option<u32>;

    /// Codes the symbol that owns `start..start + size` of `total`.
    fn symbol(&mut self, start: u32, size: u32, total: u32);

    /// Codes one of `total` equally likely values.
    #[inline]
    fn uniform(&mut self, value: u32, total: u32) -> u32 {
        let value = self.target(total).unwrap_or(value);
        self.symbol(value, 1, total);
        value
    }

    /// Codes the low `count` bits of `value` at even odds, highest first.
    fn plain_bits(&mut self, value: u32, count: u32) -> u32 {
        let bits = (0..count).rev().map(|place| self.bit(value >> place & 1 != 0, 1 << 15));
        bits.fold(0, |sum, bit| sum << 1 | u32::from(bit))
    }
}

impl Coder for Encoder {
    #[inline]
    fn bit(&mut self, bit: bool, p1: u32) -> bool {
        Encoder::bit(self, bit, p1);
        bit
    }

    #[inline]
    fn target(&mut self, _: u32) -> Option<u32> {
        None
    }

    #[inline]
    fn symbol(&mut self, start: u32, size: u32, total: u32) {
        Encoder::symbol(self, start, size, total);
    }
}

impl Coder for Decoder<'_> {
    #[inline]
    fn bit(&mut self, _: bool, p1: u32) -> bool {
        Decoder::bit(self, p1)
    }

    #[inline]
    fn target(&mut self, total: u32) -> Option<u32> {
        Some(Decoder::target(self, total))
    }

    #[inline]
    fn symbol(&mut self, start: u32, size: u32, _: u32) {
        self.consume(start, size);
    }
}

/// Codes nothing: it lets a model learn from bytes that both sides already have.
pub struct Rehearsal;

impl Coder for Rehearsal {
    fn bit(&mut self, bit: bool, _: u32) -> bool {
        bit
    }

    fn target(&mut self, _: u32) -> Option<u32> {
        None
    }

    fn symbol(&mut self, _: u32, _: u32, _: u32) {}
}

/// Records the size and total of each symbol that a model codes.
#[cfg(test)]
pub struct Odds(Vec<(u32, u32)>);

#[cfg(test)]
impl Odds {
    pub fn of(mut model: impl super::driver::Model, byte: u8) -> Vec<(u32, u32)> {
        let mut odds = Self(Vec::new());
        assert_eq!(model.code(&mut odds, byte), Some(byte));
        odds.0
    }
}

#[cfg(test)]
impl Coder for Odds {
    fn bit(&mut self, bit: bool, p1: u32) -> bool {
        self.0.push((if bit { p1 } else { 65536 - p1 }, 65536));
        bit
    }

    fn target(&mut self, _: u32) -> Option<u32> {
        None
    }

    fn symbol(&mut self, _: u32, size: u32, total: u32) {
        self.0.push((size, total));
    }
}
