//! Adaptive chances for single bits, and for the bits of gamma-coded numbers.

use super::coder::Coder;

/// After this many bits a chance stops slowing down, and so keeps following the data.
const PATIENCE: usize = 60;

/// The share of the error, in 32768ths, that a chance corrects after seeing so many bits.
const STEPS: [i32; PATIENCE + 1] = {
    let mut steps = [0; PATIENCE + 1];
    let mut seen = 0;
    while seen <= PATIENCE {
        steps[seen] = 32768 / (seen as i32 + 4);
        seen += 1;
    }
    steps
};

/// The chance that a bit is one, in 65536ths. It stays within `1..65536`.
#[derive(Clone, Copy)]
pub struct Chance {
    p1: u16,
    seen: u8,
}

impl Chance {
    pub const EVEN: Self = Self { p1: 1 << 15, seen: 0 };

    #[inline]
    pub fn p1(&self) -> u32 {
        self.p1.into()
    }

    #[inline]
    pub fn learn(&mut self, bit: bool) {
        let (p1, seen) = (i32::from(self.p1), usize::from(self.seen).min(PATIENCE));
        let goal = if bit { 65535 } else { 1 };
        self.p1 = (p1 + (((goal - p1) * STEPS[seen]) >> 15)) as u16;
        self.seen = seen as u8 + 1;
    }
}

/// Codes a bit at the mean of `chances`, and teaches it to each of them.
#[inline(always)]
pub fn code_bit<const N: usize>(
    coder: &mut impl Coder,
    chances: [&mut Chance; N],
    bit: bool,
) -> bool {
    let sum: u32 = chances.iter().map(|chance| chance.p1()).sum();
    let bit = coder.bit(bit, sum / N as u32);
    for chance in chances {
        chance.learn(bit);
    }
    bit
}

const MAX_WIDTH: u32 = 24;
/// Numbers with more bits than this after their leading one send them at even odds.
const MAX_LEARNT_WIDTH: u32 = 7;

/// The chances of one context for the gamma code of a number in `1..1 << 25`.
#[derive(Clone)]
pub struct Gamma {
    wider: [Chance; MAX_WIDTH as usize],
    /// One binary tree for each width, the tree of width `w` rooted at `(1 << w) + 1`.
    digits: [Chance; 2 << MAX_LEARNT_WIDTH],
}

impl Gamma {
    pub const EVEN: Self = Self { wider: [Chance::EVEN; _], digits: [Chance::EVEN; _] };
}

/// Codes `value`, which is at least one, with the mean chances of `contexts`.
#[inline(always)]
pub fn code_gamma<const N: usize>(
    coder: &mut impl Coder,
    mut contexts: [&mut Gamma; N],
    value: u32,
) -> u32 {
    let mut width = 0;
    while width < MAX_WIDTH {
        let chances = contexts.each_mut().map(|gamma| &mut gamma.wider[width as usize]);
        if !code_bit(coder, chances, value >> width > 1) {
            break;
        }
        width += 1;
    }
    if width > MAX_LEARNT_WIDTH {
        return 1 << width | coder.plain_bits(value, width);
    }
    let mut prefix = 1;
    for place in (0..width).rev() {
        let chances = contexts.each_mut().map(|gamma| &mut gamma.digits[(1 << width) + prefix]);
        prefix = prefix << 1 | usize::from(code_bit(coder, chances, value >> place & 1 != 0));
    }
    prefix as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::range::{Decoder, Encoder};

    #[test]
    fn a_chance_never_becomes_certain() {
        let mut chance = Chance::EVEN;
        (0..10_000).for_each(|_| chance.learn(false));
        assert_eq!(chance.p1, 1);
        (0..10_000).for_each(|_| chance.learn(true));
        assert!(chance.p1 > 65_400);
    }

    #[test]
    fn gamma_codes_of_every_width_round_trip() {
        let values: Vec<u32> = (0..=MAX_WIDTH).flat_map(|w| [1 << w, (2 << w) - 1]).collect();
        let (mut encoder, mut gamma) = (Encoder::new(Vec::new()), Gamma::EVEN);
        for &value in &values {
            assert_eq!(code_gamma(&mut encoder, [&mut gamma], value), value);
        }
        let payload = encoder.finish();
        let (mut decoder, mut gamma) = (Decoder::new(&payload), Gamma::EVEN);
        for &value in &values {
            assert_eq!(code_gamma(&mut decoder, [&mut gamma], 0), value);
        }
    }
}
