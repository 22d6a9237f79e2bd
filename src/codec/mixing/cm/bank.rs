//! Predictions from the bit histories of `N` hashed contexts, side by side.

use super::contexts::ORDERS;
use super::history::{self, NEXT};
use super::table::{Home, Slot, Table};
use crate::codec::mixing::hash;
use crate::codec::mixing::kernel::Lanes;
use crate::codec::mixing::logistic::stretch;

/// What each history has come to mean in one context: the chance of a one, in 30 bits.
type Meanings = [i32; 256];

pub struct Bank<const N: usize> {
    table: Table,
    keys: [u64; N],
    /// Working copies of the current nibble's slots.
    slots: [Slot; N],
    homes: [Home; N],
    /// For text and for binary data.
    meanings: [[Meanings; N]; 2],
    binary: bool,
    /// Meanings move by one part in two to this power.
    inertia: u32,
}

impl<const N: usize> Bank<N> {
    pub fn new(input_len: usize) -> Self {
        let priors = std::array::from_fn(|state| i32::from(history::prior(state)) << 14);
        Self {
            table: Table::new(input_len),
            keys: [0; N],
            slots: [Slot::default(); N],
            homes: [Home::default(); N],
            meanings: [[priors; N]; 2],
            binary: false,
            inertia: 0,
        }
    }

    /// Starts fetching the slots for a byte's first nibble.
    #[inline(always)]
    pub fn aim(&mut self, contexts: [u64; N]) {
        for (lane, context) in contexts.into_iter().enumerate() {
            self.keys[lane] = hash(hash(0, context), lane as u64);
            self.table.prefetch(self.keys[lane]);
        }
    }

    /// Starts fetching the slots for the nibble after `first`.
    #[inline(always)]
    pub fn aim_after(&mut self, first: u32) {
        let offset = hash(0, first.into());
        for key in &mut self.keys {
            *key ^= offset;
            self.table.prefetch(*key);
        }
    }

    /// Starts fetching the slots that `aim_after` would, in case `first` comes true.
    #[inline(always)]
    pub fn prefetch_after(&self, first: u32) {
        let offset = hash(0, first.into());
        for key in self.keys {
            self.table.prefetch(key ^ offset);
        }
    }

    /// Takes up the slots last aimed at, `position` bytes into the input.
    #[inline(always)]
    pub fn load(&mut self, binary: bool, position: usize) {
        self.binary = binary;
        self.inertia = ((position | 1).ilog2() / 2).clamp(6, 9);
        for lane in 0..N {
            (self.slots[lane], self.homes[lane]) = self.table.get(self.keys[lane]);
        }
    }

    /// Returns the slots to the table, once the nibble is complete.
    #[inline(always)]
    pub fn store(&mut self) {
        for (slot, home) in self.slots.iter().zip(self.homes) {
            self.table.put(home, slot);
        }
    }

    /// Fills the first `N` inputs, and counts the plain orders that have been here before.
    /// `node` is the nibble so far under a leading one.
    #[inline(always)]
    pub fn predict(&self, node: usize, inputs: &mut Lanes) -> usize {
        let mut known = 0;
        for (lane, meanings) in self.meanings[usize::from(self.binary)].iter().enumerate() {
            let state = self.slots[lane][node & 15];
            inputs.0[lane] = stretch((meanings[usize::from(state)] >> 14) as u16);
            known += usize::from(lane < ORDERS && state != 0);
        }
        known
    }

    /// Moves the meanings of the current histories towards `bit`.
    #[inline(always)]
    pub fn learn(&mut self, node: usize, bit: bool) {
        let target = i32::from(bit) * ((1 << 30) - 1);
        for (slot, meanings) in self.slots.iter().zip(&mut self.meanings[usize::from(self.binary)])
        {
            let meaning = &mut meanings[usize::from(slot[node & 15])];
            *meaning += (target - *meaning) >> self.inertia;
        }
    }

    /// Adds `bit` to the current histories.
    #[inline(always)]
    pub fn record(&mut self, node: usize, bit: bool) {
        let next = &NEXT[usize::from(bit)];
        for slot in &mut self.slots {
            slot[node & 15] = next[usize::from(slot[node & 15])];
        }
    }
}
