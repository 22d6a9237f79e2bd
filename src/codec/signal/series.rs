//! Predicts interleaved channels in time: an adaptive lattice for each, then a filter across them.
//! A lattice converges however steep the spectrum is, which a plain LMS filter does not.

use super::lms::{Lms, difference};
use super::residual::{FRACTION, Forecast, Predictor};

const ORDER: usize = 24;
/// A reflection coefficient of one.
const UNIT: u32 = 18;
/// Samples between fits of the coefficients.
const REFIT: u32 = 32;
/// In the end each fit forgets 2^-FORGET of the statistics.
const FORGET: u32 = 6;
const CROSS_RATE: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Stage {
    reflection: i64,
    /// The backward error that entered this stage one sample ago.
    backward: i64,
    correlation: i128,
    energy: i128,
}

#[inline]
fn reflect(reflection: i64, value: i64) -> i64 {
    reflection.wrapping_mul(value) >> UNIT
}

impl Stage {
    /// Burg's estimate.
    fn refit(&mut self, forget: u32) {
        let excess = (128 - self.energy.leading_zeros()).saturating_sub(40);
        let energy = (self.energy >> excess) as i64 + (1 << (2 * FRACTION));
        let correlation = (self.correlation >> excess) as i64;
        self.reflection = ((correlation << (UNIT + 1)) / energy).clamp(-(1 << UNIT), 1 << UNIT);
        self.correlation -= self.correlation >> forget;
        self.energy -= self.energy >> forget;
    }
}

#[derive(Clone)]
struct Channel {
    stages: [Stage; ORDER],
    cross: Lms<4>,
    last: i64,
    repeated: bool,
    seen: u32,
    /// The lattice's prediction of the next difference.
    expected: i64,
    /// Its last two errors, newest first.
    errors: [i64; 2],
    fast_spread: u64,
    slow_spread: u64,
}

impl Channel {
    #[inline]
    fn learn(&mut self, step: i64) {
        self.errors = [step - self.expected, self.errors[0]];
        self.seen += 1;
        let fits = self.seen / REFIT;
        if self.seen.is_multiple_of(REFIT) {
            // Until the stages before it have settled, what a stage sees is best forgotten soon.
            let forget = (fits / 4).max(2).ilog2().min(FORGET);
            self.stages.iter_mut().take(fits as usize).for_each(|stage| stage.refit(forget));
        }
        // `reflect` gives at most 46 bits, so no error here outgrows 52.
        let (mut forward, mut backward, mut expected) = (step, step, 0);
        for stage in &mut self.stages[..ORDER.min(fits as usize + 1)] {
            let old = std::mem::replace(&mut stage.backward, backward);
            let (wide_forward, wide_old) = (i128::from(forward), i128::from(old));
            stage.correlation += wide_forward * wide_old;
            stage.energy += wide_forward * wide_forward + wide_old * wide_old;
            expected += reflect(stage.reflection, backward);
            backward = old - reflect(stage.reflection, forward);
            forward -= reflect(stage.reflection, old);
        }
        self.expected = expected;
    }
}

pub struct Series {
    channels: Vec<Channel>,
    current: usize,
    offset: i64,
}

impl Series {
    pub fn new(channels: usize) -> Self {
        let channel = Channel {
            stages: [Stage::default(); ORDER],
            cross: Lms::NEW,
            last: 0,
            repeated: false,
            seen: 0,
            expected: 0,
            errors: [0; 2],
            fast_spread: 0,
            slow_spread: 0,
        };
        Self { channels: vec![channel; channels], current: 0, offset: 0 }
    }

    #[inline]
    fn before(&self, channel: usize) -> usize {
        channel.checked_sub(1).unwrap_or(self.channels.len() - 1)
    }
}

impl Predictor for Series {
    #[inline]
    fn predict(&mut self) -> Forecast {
        self.offset = self.channels[self.current].expected;
        if self.channels.len() > 1 {
            let previous = self.before(self.current);
            let ([a, b], [c, d]) =
                (self.channels[previous].errors, self.channels[self.before(previous)].errors);
            let cross = self.channels[self.current].cross.predict([a, b, c, d]);
            self.offset = self.offset.wrapping_add(cross);
        }
        let channel = &self.channels[self.current];
        let spread = (channel.fast_spread + channel.slow_spread) >> 5;
        Forecast::new(channel.last, self.offset, spread, channel.repeated)
    }

    #[inline]
    fn update(&mut self, forecast: &Forecast, actual: i64) {
        let count = self.channels.len();
        let channel = &mut self.channels[self.current];
        // The jump from nothing to the first sample would sway the statistics for long.
        let step = if channel.seen == 0 { 0 } else { difference(actual, channel.last) << FRACTION };
        if count > 1 {
            channel.cross.update(step.wrapping_sub(self.offset), CROSS_RATE);
        }
        channel.learn(step);
        (channel.last, channel.repeated) = (actual, step == 0);
        // One outlier may raise the spread only so far, or a single jump would cost for long.
        let miss = forecast.miss(actual).min(forecast.spread.saturating_mul(64).max(1 << 12));
        channel.fast_spread = channel.fast_spread - channel.fast_spread.div_ceil(8) + 2 * miss;
        channel.slow_spread = channel.slow_spread - channel.slow_spread.div_ceil(64) + miss / 4;
        self.current = if self.current + 1 == count { 0 } else { self.current + 1 };
    }
}
