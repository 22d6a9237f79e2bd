//! Codes the miss of a prediction: a Golomb code whose bits are modelled and range-coded.

use crate::codec::range::{Decoder, Encoder};

/// Either end of the range coder, so that a model is written once. An encoder codes the value
/// that it is given; a decoder ignores it. Both return the value in the stream.
pub trait Port {
    fn bit(&mut self, bit: bool, p1: u32) -> bool;
    fn uniform(&mut self, value: u32, total: u32) -> u32;

    /// The low `count` bits of `value`, unmodelled.
    #[inline]
    fn raw(&mut self, value: u64, mut count: u32) -> u64 {
        let mut result = 0;
        while count > 0 {
            let step = count.min(12);
            count -= step;
            let group = (value >> count) as u32 & ((1 << step) - 1);
            result |= u64::from(self.uniform(group, 1 << step)) << count;
        }
        result
    }
}

impl Port for Encoder {
    #[inline]
    fn bit(&mut self, bit: bool, p1: u32) -> bool {
        Encoder::bit(self, bit, p1);
        bit
    }

    #[inline]
    fn uniform(&mut self, value: u32, total: u32) -> u32 {
        self.symbol(value, 1, total);
        value
    }
}

impl Port for Decoder<'_> {
    #[inline]
    fn bit(&mut self, _: bool, p1: u32) -> bool {
        Decoder::bit(self, p1)
    }

    #[inline]
    fn uniform(&mut self, _: u32, total: u32) -> u32 {
        let value = self.target(total);
        self.consume(value, 1);
        value
    }
}

/// The chance of a one, which adapts fast at first and then settles.
#[derive(Clone, Copy)]
pub struct Counter {
    p1: u16,
    seen: u8,
}

impl Counter {
    pub const NEW: Self = Self { p1: 1 << 15, seen: 0 };

    #[inline]
    pub fn code(&mut self, port: &mut impl Port, bit: bool) -> bool {
        let bit = port.bit(bit, self.p1.into());
        let rate = (u32::from(self.seen) + 3).ilog2();
        self.p1 = if bit { self.p1 + (!self.p1 >> rate) } else { self.p1 - (self.p1 >> rate) };
        self.seen = self.seen.saturating_add(1);
        bit
    }
}

/// What a predictor expects of the next sample.
#[derive(Clone, Copy)]
pub struct Forecast {
    pub value: i64,
    /// Whether `value` was rounded down, so that a miss is more likely above it.
    pub leans_up: bool,
    /// The expected size of the miss, in sixteenths.
    pub spread: u64,
    /// Whether the nearest samples are all equal.
    pub flat: bool,
}

/// Predictions carry this many bits below the point.
pub const FRACTION: u32 = 6;

impl Forecast {
    /// `base` plus `offset`, which has `FRACTION` bits below the point.
    #[inline]
    pub fn new(base: i64, offset: i64, spread: u64, flat: bool) -> Self {
        let half = 1 << (FRACTION - 1);
        let value = base.wrapping_add(offset.wrapping_add(half) >> FRACTION);
        Self { value, leans_up: offset & half == 0, spread, flat }
    }

    /// The size of the miss in sixteenths, small enough that a few can be summed.
    #[inline]
    pub fn miss(&self, actual: i64) -> u64 {
        actual.wrapping_sub(self.value).unsigned_abs().min(1 << 54) << 4
    }

    /// The same forecast for a value whose low `shift` bits are dropped.
    #[inline]
    pub fn coarser(self, shift: u32) -> Self {
        if shift == 0 {
            return self;
        }
        let half = 1 << (shift - 1);
        let value = self.value.wrapping_add(half) >> shift;
        Self { value, leans_up: self.value & half == 0, spread: self.spread >> shift, ..self }
    }
}

pub trait Predictor {
    fn predict(&mut self) -> Forecast;
    /// Follows each `predict`, with its result.
    fn update(&mut self, forecast: &Forecast, actual: i64);
}

const MAX_UNARY: usize = 18;
/// Above this octave of spread, misses all have the same shape and share their counters.
const TOP_OCTAVE: u32 = 10;

#[derive(Clone)]
pub struct Golomb {
    more: [Counter; MAX_UNARY],
    upper_half: [Counter; 4],
}

impl Golomb {
    pub const NEW: Self = Self { more: [Counter::NEW; MAX_UNARY], upper_half: [Counter::NEW; 4] };

    /// `value >> shift` in unary, then the bits below.
    #[inline]
    pub fn code(&mut self, port: &mut impl Port, value: u64, shift: u32) -> u64 {
        let quotient = value >> shift;
        let mut count = 0;
        while self.more[count].code(port, quotient > count as u64) {
            count += 1;
            if count == MAX_UNARY {
                let top = port.raw(value.max(1).ilog2().into(), 6) as u32;
                return 1 << top | port.raw(value, top);
            }
        }
        let Some(rest) = shift.checked_sub(1) else { return count as u64 };
        let upper = self.upper_half[count.min(3)].code(port, value >> rest & 1 != 0);
        (count as u64) << shift | u64::from(upper) << rest | port.raw(value, rest)
    }
}

/// One `Golomb` for each quarter octave of spread, flat or not.
pub struct Residuals(Vec<Golomb>);

impl Residuals {
    pub fn new() -> Self {
        Self(vec![Golomb::NEW; (TOP_OCTAVE as usize + 1) * 8])
    }

    /// Codes the actual value less the forecast.
    #[inline]
    pub fn code(&mut self, port: &mut impl Port, forecast: &Forecast, miss: i64) -> i64 {
        let spread = forecast.spread + 4;
        let octave = spread.ilog2();
        let quarter = spread >> (octave - 2) & 3;
        let context = octave.min(TOP_OCTAVE) * 8 + quarter as u32 * 2 + u32::from(forecast.flat);
        let turn = |miss: i64| if forecast.leans_up { miss.wrapping_neg() } else { miss };
        let folded = (turn(miss) << 1 ^ turn(miss) >> 63) as u64;
        let folded = self.0[context as usize].code(port, folded, octave.saturating_sub(4));
        turn((folded >> 1) as i64 ^ -((folded & 1) as i64))
    }
}
