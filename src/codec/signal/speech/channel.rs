//! Predicts one channel: a quick lattice and a steady one, blended by their recent errors.

use super::lattice::Lattice;
use crate::codec::signal::lms::Lms;
use crate::codec::signal::residual::{FRACTION, Forecast};

/// In samples: a speech sound at 8 kHz lasts a few hundred.
const QUICK_MEMORY: f64 = 64.0;
const STEADY_MEMORY: f64 = 400.0;
/// How fast the blend, and the weight of a sample, follow the errors.
const BLEND_RATE: f64 = 1.0 / 64.0;
const LOUDNESS_RATE: f64 = 1.0 / 8.0;
/// Added to errors before they divide.
const ERROR_FLOOR: f64 = 0.25;
/// Keeps averages from decaying into subnormal numbers, which some CPUs handle slowly.
const MISS_FLOOR: f64 = 1.0 / 1024.0;
/// The expected miss is a sum of three averages: the rate of each, and its share in sixteenths.
const SPREAD_RATES: [f64; 3] = [3.0 / 16.0, 3.0 / 64.0, 1.0 / 128.0];
const SPREAD_SHARES: [f64; 3] = [7.0, 7.0, 2.0];
const CROSS_RATE: u32 = 8;
/// Bounds what goes into integer arithmetic. No sample of 32 bits reaches it.
const MAX_FIXED: i64 = 1 << 42;

#[derive(Clone)]
pub struct Channel {
    quick: Lattice<16>,
    steady: Lattice<32>,
    quick_error: f64,
    steady_error: f64,
    /// The recent size of the blend's errors. The quick lattice counts samples less when it is high, or
    /// the pause after a loud word would be predicted as if the word went on.
    loudness: f64,
    spreads: [f64; 3],
    cross: Lms<4>,
    blend: f64,
    /// The prediction with the other channels' help, with `FRACTION` bits below the point.
    offset: i64,
    /// The blend's last two errors in the same form, newest first.
    pub errors: [i64; 2],
    pub last: i64,
    repeated: bool,
}

fn fixed(value: f64) -> i64 {
    ((value * f64::from(1 << FRACTION)) as i64).clamp(-MAX_FIXED, MAX_FIXED)
}

impl Channel {
    pub fn new() -> Self {
        Self {
            quick: Lattice::new(QUICK_MEMORY),
            steady: Lattice::new(STEADY_MEMORY),
            quick_error: 1.0,
            steady_error: 1.0,
            loudness: 16.0,
            spreads: [16.0; 3],
            cross: Lms::NEW,
            blend: 0.0,
            offset: 0,
            errors: [0; 2],
            last: 0,
            repeated: false,
        }
    }

    /// `others` are the latest errors of the channels before, if there are several.
    #[inline]
    pub fn predict(&mut self, others: Option<[i64; 4]>) -> Forecast {
        // Each lattice counts by the inverse eighth power of its error.
        let mut odds = self.quick_error / self.steady_error;
        for _ in 0..3 {
            odds *= odds;
        }
        let (quick, steady) = (self.quick.expected(), self.steady.expected());
        self.blend = steady + (quick - steady) / (1.0 + odds);
        let cross = others.map_or(0, |others| self.cross.predict(others));
        self.offset = fixed(self.blend) + cross.clamp(-MAX_FIXED, MAX_FIXED);
        let [first, second, third] = std::array::from_fn(|at| SPREAD_SHARES[at] * self.spreads[at]);
        let spread = ((first + second + third) as u64).min(MAX_FIXED as u64);
        Forecast::new(0, self.offset, spread, self.repeated)
    }

    /// Follows each `predict`, with the same `others`.
    #[inline]
    pub fn learn(&mut self, actual: i64, others: Option<[i64; 4]>) {
        let sample = actual as f64;
        let miss = fixed(sample) - self.offset;
        if others.is_some() {
            self.cross.update(miss, CROSS_RATE);
        }
        let miss = miss.abs() as f64 / f64::from(1 << FRACTION);
        for (spread, rate) in self.spreads.iter_mut().zip(SPREAD_RATES) {
            *spread += (miss + MISS_FLOOR - *spread) * rate;
        }
        let error = |expected: f64| (sample - expected).abs() + ERROR_FLOOR;
        self.quick_error += (error(self.quick.expected()) - self.quick_error) * BLEND_RATE;
        self.steady_error += (error(self.steady.expected()) - self.steady_error) * BLEND_RATE;
        self.loudness += (error(self.blend) - self.loudness) * LOUDNESS_RATE;
        self.quick.learn(sample, 1.0 / self.loudness);
        // Changing weights would spoil the exact fit that upsampled sound rewards.
        self.steady.learn(sample, 1.0);
        self.errors = [fixed(sample - self.blend), self.errors[0]];
        self.repeated = actual == self.last;
        self.last = actual;
    }
}
