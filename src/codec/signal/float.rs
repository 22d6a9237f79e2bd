//! Codes IEEE 754 numbers with integer arithmetic alone. They are predicted as fixed-point *levels*;
//! a level is coded as finely as the forecast deserves, and then the mantissa bits that it left open.

use super::layout::Layout;
use super::residual::{Counter, Forecast, Golomb, Port, Residuals};

/// A number with the reference exponent has a level of this many bits, plus one.
const REFERENCE_BITS: i32 = 30;
/// Numbers further above the reference than this many octaves have no level.
const HEADROOM: i32 = 10;

/// The fields of a float, and the scale of its levels.
#[derive(Clone, Copy)]
pub struct Scale {
    mantissa_bits: u32,
    sign_bit: u32,
    pub reference: u16,
}

impl Scale {
    pub fn new(width: usize, reference: u16) -> Self {
        let (mantissa_bits, sign_bit) = if width == 4 { (23, 31) } else { (52, 63) };
        Self { mantissa_bits, sign_bit, reference }
    }

    /// Puts the reference near the largest exponents, but not up among stray fill values.
    pub fn fit(layout: &Layout, data: &[u8]) -> Self {
        let scale = Self::new(layout.width, 0);
        let samples = layout.samples(data);
        let step = (samples.len() / 1024) | 1;
        let exponents = samples.step_by(step).map(|sample| scale.exponent(layout.load(sample)));
        let mut exponents: Vec<_> =
            exponents.filter(|exponent| (1..scale.infinite()).contains(exponent)).collect();
        exponents.sort_unstable();
        let at = |percent: usize| exponents.get(exponents.len() * percent / 100).map_or(0, |e| *e);
        Self { reference: at(98).min(at(25) + 16) as u16, ..scale }
    }

    /// Whether the number is zero or of a size that measurements have.
    pub fn is_ordinary(&self, bits: u64) -> bool {
        bits << (64 - self.sign_bit) == 0 || (self.exponent(bits) - self.infinite() / 2).abs() < 40
    }

    fn infinite(&self) -> i32 {
        (1 << (self.sign_bit - self.mantissa_bits)) - 1
    }

    fn exponent(&self, bits: u64) -> i32 {
        (bits >> self.mantissa_bits) as i32 & self.infinite()
    }

    /// The exponent of a number whose level is one.
    fn unit_exponent(&self) -> i32 {
        i32::from(self.reference) - REFERENCE_BITS
    }

    /// The magnitude in fixed point, with every bit inverted if the number is negative.
    #[inline]
    pub fn level(&self, bits: u64) -> Option<i64> {
        let exponent = self.exponent(bits);
        let top = exponent - self.unit_exponent();
        if exponent == self.infinite() || top > REFERENCE_BITS + HEADROOM {
            return None;
        }
        let significand = bits << (63 - self.mantissa_bits) | 1 << 63;
        let magnitude = if top < 0 || exponent == 0 { 0 } else { significand >> (63 - top) };
        Some(magnitude as i64 ^ -((bits >> self.sign_bit & 1) as i64))
    }
}

pub struct Floats {
    scale: Scale,
    cells: Residuals,
    /// By whether the previous number was a repeat.
    repeat: [Counter; 2],
    repeated: bool,
    stray: Counter,
    subnormal: Counter,
    gap: Golomb,
    /// Whether a mantissa bit is the lowest one set, by exponent and position.
    lowest_one: Vec<[Counter; 52]>,
}

impl Floats {
    pub fn new(scale: Scale) -> Self {
        Self {
            scale,
            cells: Residuals::new(),
            repeat: [Counter::NEW; 2],
            repeated: false,
            stray: Counter::NEW,
            subnormal: Counter::NEW,
            gap: Golomb::NEW,
            lowest_one: vec![[Counter::NEW; 52]; 32],
        }
    }

    /// Codes the number `bits`; `previous` is the one before it in its channel.
    #[inline]
    pub fn code(
        &mut self,
        port: &mut impl Port,
        forecast: &Forecast,
        previous: u64,
        bits: u64,
    ) -> u64 {
        let scale = self.scale;
        self.repeated = self.repeat[usize::from(self.repeated)].code(port, bits == previous);
        if self.repeated {
            return previous;
        }
        let level = scale.level(bits);
        if self.stray.code(port, level.is_none()) {
            return port.raw(bits, scale.sign_bit + 1);
        }
        // Cells are a fraction of the expected miss, and no finer than the floats near the forecast.
        let shift = (forecast.spread | 1).ilog2().saturating_sub(6);
        let finest =
            (forecast.value.unsigned_abs() | 1).ilog2().saturating_sub(scale.mantissa_bits);
        let shift = shift.max(finest);
        let coarse = Forecast {
            value: forecast.value >> shift,
            spread: forecast.spread >> shift,
            ..*forecast
        };
        let miss = (level.unwrap_or(0) >> shift).wrapping_sub(coarse.value);
        let cell = coarse.value.wrapping_add(self.cells.code(port, &coarse, miss));
        let magnitude = (cell ^ cell >> 63) as u64;
        let cell_exponent = scale.unit_exponent() + shift as i32;
        let (exponent, known, open) = match magnitude.checked_ilog2() {
            Some(top) => {
                let known = magnitude << (63 - top) << 1 >> (64 - scale.mantissa_bits);
                (cell_exponent + top as i32, known, scale.mantissa_bits.saturating_sub(top))
            }
            None => (self.small_exponent(port, cell_exponent, bits), 0, scale.mantissa_bits),
        };
        let exponent = (exponent & scale.infinite()) as u64;
        let tail = self.tail(port, exponent as usize, bits, open);
        u64::from(cell < 0) << scale.sign_bit | exponent << scale.mantissa_bits | known | tail
    }

    /// The exponent of a number in one of the two cells that touch zero.
    fn small_exponent(&mut self, port: &mut impl Port, cell_exponent: i32, bits: u64) -> i32 {
        let exponent = self.scale.exponent(bits);
        if self.subnormal.code(port, exponent == 0) {
            return 0;
        }
        let gap = self.gap.code(port, (cell_exponent - 1 - exponent) as u64, 0);
        (cell_exponent - 1).wrapping_sub(gap as i32)
    }

    /// The low `count` bits. Numbers converted from a narrower type end in zeros, which cost little.
    #[inline]
    fn tail(&mut self, port: &mut impl Port, exponent: usize, bits: u64, count: u32) -> u64 {
        for (position, counter) in (0..count).zip(&mut self.lowest_one[exponent % 32]) {
            if counter.code(port, bits >> position & 1 != 0) {
                let above = port.raw(bits >> (position + 1), count - position - 1);
                return (above << 1 | 1) << position;
            }
        }
        0
    }
}
