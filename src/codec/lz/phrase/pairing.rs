//! Builds a dictionary for a chunk by replacing frequent pairs of symbols with new symbols.
//!
//! Each round replaces many pairs that cannot overlap, in one pass, so a bounded number of passes
//! builds the whole dictionary.

use std::cmp::Reverse;

use super::BYTES;
use crate::codec::lz::integers::{Code, Phased, width_for};

const MAX_ROUNDS: usize = 40;
/// Pairs are counted in at most this many evenly spread stretches, which bounds the table.
const STRETCHES: usize = 256;
const STRETCH_LEN: usize = 2048;
/// A rule costs two symbols, so a rarer pair does not pay.
const MIN_COUNT: u32 = 4;
/// A round passes over pairs that are this many times rarer than its best: they may yet be broken up.
const MAX_SPREAD: u32 = 8;

pub type Pair = [u16; 2];

#[derive(Debug, PartialEq, Eq)]
pub struct Grammar {
    /// Rule `i` defines symbol `256 + i` by two lower symbols.
    pub rules: Vec<Pair>,
    pub text: Vec<u16>,
}

/// Open addressing from a pair to a number, where 0 means absent.
struct PairTable {
    slots: Vec<(Pair, u32)>,
    shift: u32,
}

impl PairTable {
    /// `slots` must exceed the number of pairs that will be stored.
    fn new(slots: usize) -> Self {
        let bits = width_for(slots).max(1);
        Self { slots: vec![([0, 0], 0); 1 << bits], shift: 32 - bits }
    }

    #[inline]
    fn slot(&self, pair: Pair) -> usize {
        let key = u32::from(pair[0]) << 16 | u32::from(pair[1]);
        let mut slot = (key.wrapping_mul(0x9e37_79b1) >> self.shift) as usize;
        while self.slots[slot].1 != 0 && self.slots[slot].0 != pair {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    #[inline]
    fn get(&self, pair: Pair) -> u32 {
        self.slots[self.slot(pair)].1
    }

    #[inline]
    fn add(&mut self, pair: Pair, amount: u32) {
        let slot = self.slot(pair);
        self.slots[slot] = (pair, self.slots[slot].1 + amount);
    }
}

impl Grammar {
    /// Stops at `capacity` symbols, 2^16 at most, or before the first round that would not pay.
    pub fn build(data: &[u8], capacity: usize) -> Self {
        let text = data.iter().map(|byte| u16::from(*byte)).collect();
        let mut grammar = Self { rules: Vec::new(), text };
        let mut cost = grammar.cost();
        for _ in 0..MAX_ROUNDS {
            let quota = (grammar.symbols() / 4).min(capacity - grammar.symbols());
            if quota == 0 {
                break;
            }
            let next = grammar.with_rules(&grammar.frequent_pairs(quota));
            let next_cost = next.cost();
            if next_cost >= cost {
                break;
            }
            (grammar, cost) = (next, next_cost);
        }
        grammar
    }

    pub fn symbols(&self) -> usize {
        BYTES + self.rules.len()
    }

    /// The size in bits, with the rules slightly overestimated.
    fn cost(&self) -> u64 {
        let count = self.symbols();
        let bits = |symbol: &u16| u64::from(Phased.cost(usize::from(*symbol), count));
        self.text.iter().map(bits).sum::<u64>() + self.rules.iter().flatten().map(bits).sum::<u64>()
    }

    /// The pairs that are worth a rule, commonest first.
    fn ranked_pairs(&self) -> Vec<Pair> {
        let distinct = self.text.len().min(STRETCHES * STRETCH_LEN).min(self.symbols().pow(2));
        let mut counts = PairTable::new(2 * distinct);
        for stretch in self.text.chunks(self.text.len().div_ceil(STRETCHES).max(STRETCH_LEN)) {
            let mut previous = None;
            for &pair in stretch[..stretch.len().min(STRETCH_LEN)].array_windows() {
                // Three equal symbols hold only one pair that can be replaced.
                previous = Some(pair).filter(|pair| previous != Some(*pair));
                if previous.is_some() {
                    counts.add(pair, 1);
                }
            }
        }
        let mut ranked = counts.slots;
        let best = ranked.iter().map(|(_, count)| *count).max().unwrap_or(0);
        ranked.retain(|(_, count)| *count >= MIN_COUNT.max(best / MAX_SPREAD));
        ranked.sort_unstable_by_key(|(pair, count)| (Reverse(*count), *pair));
        ranked.into_iter().map(|(pair, _)| pair).collect()
    }

    /// Up to `quota` pairs, none of which ends with a symbol that starts another.
    fn frequent_pairs(&self, quota: usize) -> Vec<Pair> {
        let (mut starts, mut ends) = (vec![false; self.symbols()], vec![false; self.symbols()]);
        let claim = |pair: &Pair| {
            let [left, right] = pair.map(usize::from);
            let free = !ends[left] && !starts[right];
            starts[left] |= free;
            ends[right] |= free;
            free
        };
        self.ranked_pairs().into_iter().filter(claim).take(quota).collect()
    }

    fn with_rules(&self, pairs: &[Pair]) -> Self {
        let mut symbols = PairTable::new(16 * pairs.len());
        pairs.iter().zip(self.symbols() as u32..).for_each(|(pair, new)| symbols.add(*pair, new));
        let mut text = Vec::with_capacity(self.text.len());
        let mut rest = &self.text[..];
        while let Some(pair) = rest.first_chunk() {
            let new = symbols.get(*pair) as u16;
            text.push(if new == 0 { pair[0] } else { new });
            rest = &rest[if new == 0 { 1 } else { 2 }..];
        }
        text.extend_from_slice(rest);
        Self { rules: [&self.rules, pairs].concat(), text }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_rules_pair_up_earlier_ones() {
        let grammar = Grammar::build(&b"ab".repeat(16), 512);
        assert_eq!(grammar.rules, [[97, 98], [256, 256], [257, 257]]);
        assert_eq!(grammar.text, [258; 4]);
    }

    #[test]
    fn noise_gets_no_rules() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..100_000).map(|_| rng.u8(..)).collect();
        assert_eq!(Grammar::build(&noise, 4096).symbols(), BYTES);
    }
}
