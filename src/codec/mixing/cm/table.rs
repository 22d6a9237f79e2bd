//! The hash table of bit histories. One look-up touches one cache line and serves four bits.

use crate::codec::mixing::memory::{self, place, prefetch};

/// A nibble's binary tree of histories, at 1 to 15.
pub type Slot = [u8; 16];

const WAYS: usize = 3;
const MAX_BUCKETS: usize = (108 << 20) / size_of::<Bucket>();

#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket {
    slots: [Slot; WAYS],
    checks: [u16; WAYS],
}

/// Where a slot came from.
#[derive(Clone, Copy, Default)]
pub struct Home {
    bucket: u32,
    check: u16,
    way: u16,
}

pub struct Table(Vec<Bucket>);

impl Table {
    pub fn new(input_len: usize) -> Self {
        Self(memory::table(Bucket::default(), (input_len + 256).min(MAX_BUCKETS)))
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.0[place(hash, self.0.len())]);
    }

    /// A copy of the context's slot. A new context gets an empty slot, in place of
    /// the least used.
    #[inline(always)]
    pub fn get(&self, hash: u64) -> (Slot, Home) {
        let index = place(hash, self.0.len());
        let bucket = &self.0[index];
        let check = (hash >> 16) as u16;
        // Whether a context is new is too hard to guess for a branch, so the ways are ranked.
        let rank = |way: usize| {
            let cost = (u32::from(bucket.slots[way][1]) + 1) << 2;
            cost * u32::from(bucket.checks[way] != check) + way as u32
        };
        let best = rank(0).min(rank(1)).min(rank(2));
        let way = (best as usize & 3).min(WAYS - 1);
        let keep = if best < 4 { u8::MAX } else { 0 };
        let home = Home { bucket: index as u32, check, way: way as u16 };
        (bucket.slots[way].map(|state| state & keep), home)
    }

    #[inline(always)]
    pub fn put(&mut self, home: Home, slot: &Slot) {
        let (bucket, way) = (&mut self.0[home.bucket as usize], usize::from(home.way));
        (bucket.slots[way], bucket.checks[way]) = (*slot, home.check);
    }
}
