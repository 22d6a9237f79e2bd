//! LZC: indexes that widen as the dictionary grows, and a reset when the ratio drops.

use super::indexes::{Dictionary, Fate, Policy, Width};
use super::{BYTES, bits_param};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 16,
    name: "lzc",
    about: "LZW as in compress and GIF: growing indexes, and a fresh start when the ratio drops",
    role: Role::Coder,
    params: &[bits_param(16)],
    own: true,
    encode_kb_s: |_| 60_000,
    encode: |data, args| raw::unless_shorter(data, dictionary(args).encode(data)),
    decode: |payload, args, len| {
        raw::or_decode(payload, len, || dictionary(args).decode(payload, len))
    },
};

const BITS_ARG: usize = 0;

/// How many indexes pass between two looks at the ratio.
const CHECK_GAP: u64 = 2048;

fn dictionary(args: &Args) -> Dictionary<Monitor> {
    Dictionary::new(args[BITS_ARG], Monitor::new(args[BITS_ARG], 0))
}

struct Monitor {
    bits: u32,
    /// The position of the last reset.
    start: usize,
    /// The indexes since then that found the dictionary full.
    overflow: u64,
    /// Bytes per index since the reset, in 256ths, at the last look.
    ratio: u64,
}

impl Monitor {
    fn new(bits: u32, start: usize) -> Self {
        Self { bits, start, overflow: 0, ratio: 0 }
    }
}

impl Policy for Monitor {
    const WIDTH: Width = Width::Growing;

    fn when_full(&mut self, _: usize, position: usize) -> Fate {
        self.overflow += 1;
        if !self.overflow.is_multiple_of(CHECK_GAP) {
            return Fate::Dropped;
        }
        let indexes = (1 << self.bits) - BYTES as u64 + self.overflow;
        let ratio = 256 * (position - self.start) as u64 / indexes;
        // A dictionary of noise can only improve, so one that expands the data goes too.
        if ratio < self.ratio || 8 * ratio < 256 * u64::from(self.bits) {
            *self = Self::new(self.bits, position);
            return Fate::Reset;
        }
        self.ratio = ratio;
        Fate::Dropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dictionary_stays_while_the_ratio_holds_and_goes_when_it_drops() {
        let (mut monitor, mut position) = (Monitor::new(9, 0), 1000);
        let mut resets = |phrase_len| {
            (0..4 * CHECK_GAP).any(|_| {
                position += phrase_len;
                monitor.when_full(0, position) == Fate::Reset
            })
        };
        assert!(!resets(5));
        assert!(resets(3));
    }
}
