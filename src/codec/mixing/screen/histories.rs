//! The last bits that were seen in each of many hashed contexts, and what such a history has come to mean.

use super::super::counter::Counter;
use super::super::memory::{place, table};

/// Up to seven bits behind a leading one.
const EMPTY: u8 = 1;

/// A bucket is a check byte, and a history for each of `LEN` - 1 nodes, which are numbered from 1.
pub struct Histories<const LEN: usize> {
    buckets: Vec<[u8; LEN]>,
}

impl<const LEN: usize> Histories<LEN> {
    pub fn new(buckets: usize) -> Self {
        Self { buckets: table([EMPTY; LEN], buckets) }
    }

    /// Takes the bucket over if it served another context.
    #[inline(always)]
    pub fn bucket_for(&mut self, context: u64) -> usize {
        let index = place(context, self.buckets.len());
        let check = (context >> 24) as u8;
        if self.buckets[index][0] != check {
            self.buckets[index] = [EMPTY; LEN];
            self.buckets[index][0] = check;
        }
        index
    }

    #[inline(always)]
    pub fn get(&self, bucket: usize, node: usize) -> usize {
        self.buckets[bucket][node].into()
    }

    #[inline(always)]
    pub fn add(&mut self, bucket: usize, node: usize, bit: bool) {
        let history = &mut self.buckets[bucket][node];
        *history = *history & 0x80 | *history << 1 | u8::from(bit);
    }
}

/// For each of `INPUTS` inputs of a mixer, counters of which one is chosen for each bit.
pub struct Counters<const INPUTS: usize> {
    counters: Vec<Counter>,
    per_input: usize,
}

impl<const INPUTS: usize> Counters<INPUTS> {
    const LIMIT: u32 = 1023;

    pub fn new(per_input: usize) -> Self {
        Self { counters: vec![Counter::EVEN; INPUTS * per_input], per_input }
    }

    #[inline(always)]
    pub fn odds(&self, chosen: &[usize; INPUTS]) -> [i16; INPUTS] {
        std::array::from_fn(|input| self.counters[input * self.per_input + chosen[input]].odds())
    }

    #[inline(always)]
    pub fn update(&mut self, chosen: &[usize; INPUTS], bit: bool) {
        for (input, index) in chosen.iter().enumerate() {
            self.counters[input * self.per_input + index].update(bit, Self::LIMIT);
        }
    }
}
