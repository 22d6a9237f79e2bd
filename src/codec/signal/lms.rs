//! A normalised least-mean-squares filter in integers, for inputs of any size.

use super::residual::FRACTION;

/// A weight of one.
const UNIT: u32 = 20;
/// Inputs are scaled down together until each fits this many bits.
const INPUT_BITS: u32 = 24;

/// Differences are held to this, so that sums of them cannot overflow.
#[inline]
pub fn difference(a: i64, b: i64) -> i64 {
    a.wrapping_sub(b).clamp(-(1 << 36), 1 << 36)
}

#[derive(Clone)]
pub struct Lms<const N: usize> {
    weights: [i64; N],
    inputs: [i64; N],
    scale: u32,
    energy: i64,
    seen: u32,
}

impl<const N: usize> Lms<N> {
    pub const NEW: Self = Self { weights: [0; N], inputs: [0; N], scale: 0, energy: 0, seen: 0 };

    /// The inputs and the result have `FRACTION` bits below the point.
    #[inline]
    pub fn predict(&mut self, inputs: [i64; N]) -> i64 {
        let all = inputs.iter().fold(1, |all, input| all | input.unsigned_abs());
        self.scale = (all.ilog2() + 1).saturating_sub(INPUT_BITS);
        self.inputs = if self.scale == 0 { inputs } else { inputs.map(|x| x >> self.scale) };
        let mut sum = 0i64;
        self.energy = (N as i64) << (2 * FRACTION);
        for (weight, input) in self.weights.iter().zip(&self.inputs) {
            sum = sum.wrapping_add(weight.wrapping_mul(*input));
            self.energy += input * input;
        }
        sum >> UNIT << self.scale
    }

    /// Takes a step that would remove a half of `error` at first, and in the end 2^-`slowest`.
    #[inline]
    pub fn update(&mut self, error: i64, slowest: u32) {
        self.seen = self.seen.saturating_add(1);
        let rate = ((self.seen + 4).ilog2() / 2).min(slowest);
        let error = (error >> self.scale).clamp(-(1 << INPUT_BITS), 1 << INPUT_BITS);
        // Counting the error as energy keeps an outlier from throwing the weights.
        let gain = (error << (UNIT + 18)) / (self.energy + error * error);
        let round = 1 << (17 + rate);
        for (weight, input) in self.weights.iter_mut().zip(&self.inputs) {
            *weight += (gain * input + round) >> (18 + rate);
        }
    }
}
