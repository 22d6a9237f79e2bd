//! Adaptive bits and numbers on the range coder.
//!
//! One function describes each part of the corrections in both directions: it hands the coder the true value, or any
//! value when decoding, and goes on with what the coder returns.

use crate::codec::range;

const CHANCE_BITS: u32 = 22;
const SEEN_BITS: u32 = 10;
/// A bit's chance moves by a 256th of its error once it has been seen this often.
const SETTLED: u32 = 254;
const EVEN_CHANCE: u32 = 1 << 15;

/// The chance of a one above the number of times that the bit has been seen.
#[derive(Clone, Copy)]
pub struct Bit(u32);

impl Default for Bit {
    fn default() -> Self {
        Self(1 << 31)
    }
}

impl Bit {
    /// In 65536ths.
    #[inline(always)]
    fn chance(self) -> u32 {
        (self.0 >> 16).max(1)
    }

    #[inline(always)]
    fn learn(&mut self, bit: bool) {
        let seen = self.0 % (1 << SEEN_BITS);
        let chance = self.0 >> SEEN_BITS;
        let shift = (seen + 2).ilog2();
        let chance = if bit {
            chance + (((1 << CHANCE_BITS) - 1 - chance) >> shift)
        } else {
            chance - (chance >> shift)
        };
        self.0 = chance << SEEN_BITS | (seen + 1).min(SETTLED);
    }
}

/// Numbers stay below 2 to this power.
const MAX_EXPONENT: usize = 30;
/// How many bits after a number's leading one are learnt.
const LEARNT_BITS: usize = 2;

#[derive(Clone, Copy, Default)]
pub struct Number {
    is_wider: [Bit; 16],
    top_bits: [[Bit; 1 << LEARNT_BITS]; 8],
}

pub trait Coder {
    /// False if the values that the coder is given mean nothing, so that they need not be worked out.
    const IS_ENCODER: bool;

    /// `chance` is that of a one, in 65536ths.
    fn code(&mut self, bit: bool, chance: u32) -> bool;

    /// True once the corrections have grown too large to be of use.
    fn is_full(&self) -> bool;

    #[inline(always)]
    fn bit(&mut self, model: &mut Bit, bit: bool) -> bool {
        let bit = self.code(bit, model.chance());
        model.learn(bit);
        bit
    }

    /// The low `count` bits of `value`, highest first, at even chances.
    fn raw(&mut self, count: u32, value: usize) -> usize {
        (0..count).rev().fold(0, |high, place| {
            high << 1 | usize::from(self.code(value >> place & 1 == 1, EVEN_CHANCE))
        })
    }

    /// The width of `value + 1` in unary, and then its bits.
    fn number(&mut self, model: &mut Number, value: usize) -> usize {
        let value = value.wrapping_add(1);
        let mut exponent = 0;
        while exponent < MAX_EXPONENT
            && self.bit(&mut model.is_wider[exponent.min(15)], value >> exponent > 1)
        {
            exponent += 1;
        }
        let raw_bits = exponent.saturating_sub(LEARNT_BITS);
        let mut high = 1;
        for place in (raw_bits..exponent).rev() {
            high = high << 1
                | usize::from(
                    self.bit(&mut model.top_bits[exponent.min(7)][high], value >> place & 1 == 1),
                );
        }
        (high << raw_bits | self.raw(raw_bits as u32, value)) - 1
    }
}

impl Coder for range::Decoder<'_> {
    const IS_ENCODER: bool = false;

    #[inline(always)]
    fn code(&mut self, _: bool, chance: u32) -> bool {
        range::Decoder::bit(self, chance)
    }

    fn is_full(&self) -> bool {
        false
    }
}

/// The same bit at the same chance, `count` times.
struct Recorded {
    chance: u16,
    bit: bool,
    count: u8,
}

/// Holds a piece's bits back from the range coder, which cannot be rewound, until the piece is known to be worth it.
pub struct Recorder {
    bits: Vec<Recorded>,
    /// In 65536ths of a bit.
    cost: u64,
    max_cost: u64,
}

impl Recorder {
    pub fn new(max_bytes: usize) -> Self {
        Self { bits: Vec::new(), cost: 0, max_cost: (max_bytes as u64 * 8) << 16 }
    }

    pub fn replay(&self, encoder: &mut range::Encoder) {
        for recorded in &self.bits {
            for _ in 0..recorded.count {
                encoder.bit(recorded.bit, recorded.chance.into());
            }
        }
    }
}

impl Coder for Recorder {
    const IS_ENCODER: bool = true;

    #[inline(always)]
    fn code(&mut self, bit: bool, chance: u32) -> bool {
        // The logarithm, as straight lines between the powers of two.
        let share = if bit { chance } else { (1 << 16) - chance };
        let exponent = share.ilog2();
        self.cost += u64::from(((17 - exponent) << 16) - (share << (16 - exponent)));
        match self.bits.last_mut() {
            Some(last)
                if u32::from(last.chance) == chance && last.bit == bit && last.count < u8::MAX =>
            {
                last.count += 1
            }
            _ => self.bits.push(Recorded { chance: chance as u16, bit, count: 1 }),
        }
        bit
    }

    #[inline(always)]
    fn is_full(&self) -> bool {
        self.cost > self.max_cost
    }
}
