//! Dynamic Markov coding: a state machine over bits that clones a state when one way into it is busy.

use super::coder::Coder;
use super::driver::{self, Model};
use super::{MEMORY, mebibytes};
use crate::codec::{Args, Codec, Param, Role, Values};

pub static CODEC: Codec = Codec {
    id: 31,
    name: "dmc",
    about: "A bit-level state machine grown by cloning: for text and binaries alike, but slow",
    role: Role::Coder,
    params: &[
        Param {
            name: "threshold",
            values: Values::Range(1, 255),
            default: 2,
            about: "the uses, of one way into a state and of all others, before it is cloned",
        },
        MEMORY,
    ],
    own: true,
    encode_kb_s: |_| 3_000,
    encode: driver::encode::<Machine>,
    decode: driver::decode::<Machine>,
};

const THRESHOLD_ARG: usize = 0;
const MEMORY_ARG: usize = 1;

/// One sighting. Cloning splits counts, so they have a fractional part.
const ONE: u32 = 1 << 12;
const FIRST_COUNT: u32 = ONE / 4;
/// Added to both counts for a prediction, since a split can leave either at nothing.
const DOUBT: u32 = ONE / 64;
const MAX_COUNT: u32 = ONE << 10;
/// One binary tree of states for each value of the previous byte.
const FIRST_STATES: usize = 256 * 256;
const STATE_BYTES: usize = 16;

#[derive(Clone, Copy)]
struct State {
    next: [u32; 2],
    counts: [u32; 2],
}

struct Machine {
    states: Vec<State>,
    current: usize,
    threshold: u32,
}

impl Machine {
    #[inline]
    fn code_bit(&mut self, coder: &mut impl Coder, bit: bool) -> bool {
        let State { mut next, mut counts } = self.states[self.current];
        let p1 =
            (u64::from(counts[1] + DOUBT) << 16) / u64::from(counts[0] + counts[1] + 2 * DOUBT);
        let bit = coder.bit(bit, (p1 as u32).max(1));
        let way = usize::from(bit);
        next[way] = self.clone_if_busy(next[way], counts[way]);
        counts[way] += ONE;
        if counts[way] > MAX_COUNT {
            counts = counts.map(|count| count / 2);
        }
        self.states[self.current] = State { next, counts };
        self.current = next[way] as usize;
        bit
    }

    /// The state that a way which has been taken `uses` times should lead to from now on.
    #[inline]
    fn clone_if_busy(&mut self, target: u32, uses: u32) -> u32 {
        let state = &mut self.states[target as usize];
        let visits = state.counts[0] + state.counts[1];
        if uses < self.threshold || visits < uses + self.threshold {
            return target;
        }
        let share = |count| (u64::from(count) * u64::from(uses) / u64::from(visits)) as u32;
        let clone = State { next: state.next, counts: state.counts.map(share) };
        state.counts = [0, 1].map(|way| state.counts[way] - clone.counts[way]);
        self.states.push(clone);
        self.states.len() as u32 - 1
    }
}

impl Model for Machine {
    fn new(args: &Args, _: usize) -> Self {
        let states = (0..FIRST_STATES as u32).map(|state| {
            let (tree, prefix) = (state & 0xff00, state & 0xff);
            let next = [2 * prefix, 2 * prefix + 1].map(|prefix| match prefix.checked_sub(256) {
                None => tree | prefix,
                Some(byte) => byte << 8 | 1,
            });
            State { next, counts: [FIRST_COUNT; 2] }
        });
        Self { states: states.collect(), current: 1, threshold: args[THRESHOLD_ARG] * ONE }
    }

    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let bits = (0..8).rev().map(|place| self.code_bit(coder, byte >> place & 1 != 0));
        Some(bits.fold(0, |byte, bit| byte << 1 | u8::from(bit)))
    }

    fn limit(args: &Args) -> usize {
        mebibytes(args[MEMORY_ARG])
    }

    fn growth(&self) -> usize {
        (self.states.len() - FIRST_STATES) * STATE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_takes_its_share_of_the_counts() {
        let mut machine = Machine::new(&[2, 1], 0);
        machine.states[5].counts = [9 * ONE, 3 * ONE];
        assert_eq!(machine.clone_if_busy(5, ONE), 5);
        assert_eq!(machine.clone_if_busy(5, 11 * ONE), 5);
        let clone = machine.clone_if_busy(5, 4 * ONE) as usize;
        assert_eq!(machine.states[clone].counts, [3 * ONE, ONE]);
        assert_eq!(machine.states[clone].next, machine.states[5].next);
        assert_eq!(machine.states[5].counts, [6 * ONE, 2 * ONE]);
    }
}
