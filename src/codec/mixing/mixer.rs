//! A logistic mixer over sixteen inputs. Each of `S` selectors picks a set of weights, and
//! the sets are added up: one dot product serves them all, and an unused set costs nothing to learn.

use super::kernel::{Kernel, Lanes};
use super::logistic::squash;

/// Selectors are below this.
const SETS: usize = 512;
/// A weight of 1 is `1 << WEIGHT_BITS`.
const WEIGHT_BITS: u32 = 15;

/// Errors below this, in 65536ths, teach next to nothing.
const NEGLIGIBLE: i32 = 128;
/// The learning rate once the boost is spent. With the boost it stays below 256, so a step fits a lane.
const BASE_RATE: i32 = 15;

/// The lane for a constant input. Its weight starts at zero.
pub const BIAS: usize = 15;

pub struct Mixer<const S: usize> {
    sets: Box<[[Lanes; SETS]; S]>,
    /// Extra learning rate, which wears off with training.
    boost: i32,
}

/// One prediction, with what is needed to learn from it.
pub struct Mix<const S: usize> {
    /// The chance of a one, in `1..65536`.
    pub p: i32,
    inputs: Lanes,
    chosen: [usize; S],
}

impl<const S: usize> Mix<S> {
    /// Whether the prediction was off by enough to be worth the time of learning from it.
    #[inline(always)]
    pub fn missed(&self, bit: bool) -> bool {
        ((i32::from(bit) << 16) - self.p).abs() >= NEGLIGIBLE
    }
}

impl<const S: usize> Mixer<S> {
    /// The weights start equal, and add up to 1.75 over as many lanes as are `used`.
    pub fn new(used: usize) -> Self {
        let weight = ((7 << WEIGHT_BITS) / (4 * used * S)) as i16;
        let share = Lanes(std::array::from_fn(|lane| if lane == BIAS { 0 } else { weight }));
        Self { sets: Box::new([[share; SETS]; S]), boost: 1 << 26 }
    }

    #[inline(always)]
    pub fn mix(&self, kernel: impl Kernel, inputs: Lanes, chosen: [usize; S]) -> Mix<S> {
        debug_assert!(chosen.iter().all(|set| *set < SETS));
        let mut weights = self.sets[0][chosen[0] % SETS];
        for (sets, set) in self.sets.iter().zip(chosen).skip(1) {
            weights = kernel.add(weights, sets[set % SETS]);
        }
        Mix { p: squash(kernel.dot(weights, inputs) >> WEIGHT_BITS), inputs, chosen }
    }

    #[inline(always)]
    pub fn train(&mut self, kernel: impl Kernel, mix: &Mix<S>, bit: bool) {
        let error = (i32::from(bit) << 16) - mix.p;
        self.boost -= self.boost >> 16;
        let rate = BASE_RATE + (self.boost >> 20);
        let steps = kernel.scale(mix.inputs, ((error * rate) >> 9) as i16);
        for (sets, set) in self.sets.iter_mut().zip(mix.chosen) {
            sets[set % SETS] = kernel.add(sets[set % SETS], steps);
        }
    }
}
