//! The one range coder: symbols by cumulative frequency, and single bits by probability.
//!
//! It is our own because its rounding is part of every model's bitstream, which no upgrade may change.

/// Frequency totals may not exceed this, or precision suffers.
pub const MAX_TOTAL: u32 = 1 << 16;
const TOP: u32 = 1 << 24;

pub struct Encoder {
    low: u64,
    range: u32,
    out: Vec<u8>,
}

impl Encoder {
    /// Appends to `out`, which may already hold a header.
    pub fn new(out: Vec<u8>) -> Self {
        Self { low: 0, range: u32::MAX, out }
    }

    /// Codes the symbol that owns `start..start + size` of `total`.
    #[inline]
    pub fn symbol(&mut self, start: u32, size: u32, total: u32) {
        debug_assert!(size > 0 && start + size <= total && total <= MAX_TOTAL);
        let step = self.range / total;
        self.low += u64::from(step * start);
        self.range = step * size;
        self.normalize();
    }

    /// Codes a bit; `p1`, in `1..65536`, is the chance of a one in 65536ths.
    #[inline]
    pub fn bit(&mut self, bit: bool, p1: u32) {
        let bound = split(self.range, p1);
        self.low += if bit { 0 } else { u64::from(bound) };
        self.range = if bit { bound } else { self.range - bound };
        self.normalize();
    }

    #[inline]
    fn normalize(&mut self) {
        while self.range < TOP {
            self.shift();
            self.range <<= 8;
        }
    }

    fn shift(&mut self) {
        if self.low >> 32 != 0 {
            // The interval never leaves [0, 1), so a carry stops before it reaches a header.
            for byte in self.out.iter_mut().rev() {
                *byte = byte.wrapping_add(1);
                if *byte != 0 {
                    break;
                }
            }
        }
        self.out.push((self.low >> 24) as u8);
        self.low = (self.low & 0x00ff_ffff) << 8;
    }

    /// One more byte settles the interval, since the decoder reads zeros past the end.
    pub fn finish(mut self) -> Vec<u8> {
        self.low += u64::from(TOP - 1);
        self.shift();
        self.out
    }
}

#[inline]
fn split(range: u32, p1: u32) -> u32 {
    debug_assert!(p1 > 0 && p1 < 65536);
    ((u64::from(range) * u64::from(p1)) >> 16) as u32
}

/// Never fails: damaged input gives wrong symbols, and the caller stops at the stated length.
pub struct Decoder<'a> {
    code: u32,
    range: u32,
    step: u32,
    input: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        let mut decoder = Self { code: 0, range: u32::MAX, step: 1, input };
        for _ in 0..4 {
            decoder.pull();
        }
        decoder
    }

    /// A point in `0..total` inside the next symbol; follow it with `consume`.
    #[inline]
    pub fn target(&mut self, total: u32) -> u32 {
        self.step = self.range / total;
        (self.code / self.step).min(total - 1)
    }

    #[inline]
    pub fn consume(&mut self, start: u32, size: u32) {
        self.code = self.code.wrapping_sub(self.step * start);
        self.range = self.step * size;
        self.normalize();
    }

    #[inline]
    pub fn bit(&mut self, p1: u32) -> bool {
        let bound = split(self.range, p1);
        let bit = self.code < bound;
        self.code -= if bit { 0 } else { bound };
        self.range = if bit { bound } else { self.range - bound };
        self.normalize();
        bit
    }

    #[inline]
    fn normalize(&mut self) {
        while self.range < TOP {
            self.pull();
            self.range <<= 8;
        }
    }

    #[inline]
    fn pull(&mut self) {
        self.code = self.code << 8 | u32::from(self.input.split_off_first().copied().unwrap_or(0));
    }
}
