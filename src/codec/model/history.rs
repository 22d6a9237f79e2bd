//! The last few bytes, hashed to a slot in a table. Contexts that collide share their slot.

use crate::codec::{Param, Values};

/// The parameter that sets the length of the context.
pub const fn order(default: u32) -> Param {
    Param { name: "order", values: Values::Range(1, 8), default, about: "the context in bytes" }
}

pub struct History {
    recent: u64,
    mask: u64,
    slot_bits: u32,
}

impl History {
    /// The table has at least twice as many slots as the chunk has bytes, up to `1 << max_bits`.
    pub fn new(order: u32, len: usize, max_bits: u32) -> Self {
        let slot_bits = (len.next_power_of_two().ilog2() + 1).min(max_bits);
        Self { recent: 0, mask: u64::MAX >> (64 - 8 * order), slot_bits }
    }

    pub fn slots(&self) -> usize {
        1 << self.slot_bits
    }

    #[inline]
    pub fn slot(&self) -> usize {
        (self.recent.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - self.slot_bits)) as usize
    }

    #[inline]
    pub fn push(&mut self, byte: u8) {
        self.recent = (self.recent << 8 | u64::from(byte)) & self.mask;
    }
}
