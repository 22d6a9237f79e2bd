//! Weighs a few chances against each other in the logistic domain, and learns the weights.

use crate::codec::model::binary::Chance;
use crate::codec::model::coder::Coder;

/// Log-odds are in 256ths and lie in `-LIMIT..LIMIT`.
const LIMIT: i32 = 2560;
const MAX_WEIGHT: i32 = 1 << 17;

/// The chance, in 65536ths, for each log-odds: the odds grow by 257/256 at every step.
static SQUASH: [u16; 2 * LIMIT as usize] = {
    let mut table = [0; _];
    let (mut step, mut odds) = (0, 1u64 << 24);
    while step < LIMIT as usize {
        let p1 = ((odds << 16) / (odds + (1 << 24))) as u16;
        table[LIMIT as usize + step] = p1;
        table[LIMIT as usize - 1 - step] = p1.wrapping_neg();
        odds += odds >> 8;
        step += 1;
    }
    table
};

/// The log-odds for the top twelve bits of a chance.
static STRETCH: [i16; 4096] = {
    let mut table = [0; _];
    let (mut index, mut step) = (0, 0);
    while index < table.len() {
        while SQUASH[step] < 16 * index as u16 + 8 {
            step += 1;
        }
        table[index] = step as i16 - LIMIT as i16;
        index += 1;
    }
    table
};

/// One set of `N` weights, in 65536ths, for each slot.
pub struct Mixer<const N: usize>(Vec<[i32; N]>);

impl<const N: usize> Mixer<N> {
    pub fn new(slots: usize) -> Self {
        Self(vec![[(1 << 16) / N as i32; N]; slots])
    }

    /// Codes a bit, and teaches it to the slot's weights and to each of `chances`.
    #[inline(always)]
    pub fn code(
        &mut self,
        coder: &mut impl Coder,
        slot: usize,
        chances: [&mut Chance; N],
        bit: bool,
    ) -> bool {
        let weights = &mut self.0[slot];
        let inputs: [i32; N] =
            std::array::from_fn(|index| STRETCH[chances[index].p1() as usize >> 4].into());
        let sum: i32 = weights.iter().zip(inputs).map(|(weight, input)| weight * input).sum();
        let p1 = SQUASH[((sum >> 16).clamp(-LIMIT, LIMIT - 1) + LIMIT) as usize];
        let bit = coder.bit(bit, p1.into());
        let error = (i32::from(bit) << 16) - i32::from(p1);
        for ((weight, input), chance) in weights.iter_mut().zip(inputs).zip(chances) {
            *weight =
                (*weight + ((error * input + (1 << 15)) >> 16)).clamp(-MAX_WEIGHT, MAX_WEIGHT);
            chance.learn(bit);
        }
        bit
    }
}
