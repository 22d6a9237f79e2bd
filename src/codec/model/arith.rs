//! Adaptive order-0 arithmetic coding: one count for each byte value.

use super::coder::Coder;
use super::driver::{self, Model};
use crate::codec::range::MAX_TOTAL;
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 26,
    name: "arith",
    about: "Adaptive order-0 arithmetic coding: for skewed bytes with no further structure",
    role: Role::Coder,
    params: &[],
    own: true,
    encode_kb_s: |_| 80_000,
    encode: driver::encode::<Counts>,
    decode: driver::decode::<Counts>,
};

/// Every byte starts at one, so a large step makes the bytes that never come cheap to carry.
const STEP: u32 = 16;
const GROUP: usize = 16;

/// Running sums on two levels, so that a search or an update is two short loops with no branch.
struct Counts {
    /// For each group, the counts of the groups below it.
    below_group: [u32; GROUP],
    /// For each byte, the counts of the bytes below it in its group.
    below_byte: [[u32; GROUP]; GROUP],
    counts: [u32; 256],
    total: u32,
}

impl Counts {
    fn of(counts: [u32; 256]) -> Self {
        let (mut below_group, mut below_byte) = ([0; GROUP], [[0; GROUP]; GROUP]);
        let mut total = 0;
        for (byte, count) in counts.iter().enumerate() {
            if byte % GROUP == 0 {
                below_group[byte / GROUP] = total;
            }
            below_byte[byte / GROUP][byte % GROUP] = total - below_group[byte / GROUP];
            total += count;
        }
        Self { below_group, below_byte, counts, total }
    }

    #[inline]
    fn code_unlearnt(&self, coder: &mut impl Coder, byte: u8) -> usize {
        let byte = coder.target(self.total).map_or(byte.into(), |target| {
            let group = locate(&self.below_group, target);
            group * GROUP + locate(&self.below_byte[group], target - self.below_group[group])
        });
        let start = self.below_group[byte / GROUP] + self.below_byte[byte / GROUP][byte % GROUP];
        coder.symbol(start, self.counts[byte], self.total);
        byte
    }
}

/// The last of `sums`, which start at zero, that does not pass `target`.
#[inline]
fn locate(sums: &[u32; GROUP], target: u32) -> usize {
    sums.iter().map(|sum| u32::from(*sum <= target)).sum::<u32>() as usize - 1
}

#[inline]
fn raise_above(sums: &mut [u32; GROUP], index: usize) {
    const RAMP: [[u32; GROUP]; 2] = [[0; GROUP], [STEP; GROUP]];
    let steps = &RAMP.as_flattened()[GROUP - 1 - index..][..GROUP];
    sums.iter_mut().zip(steps).for_each(|(sum, step)| *sum += step);
}

impl Model for Counts {
    fn new(_: &Args, _: usize) -> Self {
        Self::of([1; 256])
    }

    #[inline]
    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let byte = self.code_unlearnt(coder, byte);
        raise_above(&mut self.below_group, byte / GROUP);
        raise_above(&mut self.below_byte[byte / GROUP], byte % GROUP);
        self.counts[byte] += STEP;
        self.total += STEP;
        if self.total > MAX_TOTAL {
            *self = Self::of(self.counts.map(|count| count.div_ceil(2)));
        }
        Some(byte as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::range::{Decoder, Encoder};

    #[test]
    fn bac_lands_in_its_interval() {
        let mut counts = [0; 256];
        counts[usize::from(b'a')..][..3].copy_from_slice(&[2, 5, 3]);
        let counts = Counts::of(counts);
        let mut encoder = Encoder::new(Vec::new());
        for byte in *b"bac" {
            counts.code_unlearnt(&mut encoder, byte);
        }
        let payload = encoder.finish();
        let point = payload.iter().rev().fold(0.0, |sum, byte| (sum + f64::from(*byte)) / 256.0);
        assert!((0.27..0.3).contains(&point), "{point}");
        let mut decoder = Decoder::new(&payload);
        assert_eq!([0; 3].map(|_| counts.code_unlearnt(&mut decoder, 0) as u8), *b"bac");
    }
}
