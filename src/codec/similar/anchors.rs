//! Anchors: about one in 64 of the 32-byte strings of some data, picked by their content. Similar data shares most of them.
//!
//! The stored index of sketches is made of these hashes, so they must stay as they are.

/// The rolling hash moves this far for each byte, and so forgets a byte after 32 more.
const SHIFT: u32 = 2;
const STRING_LEN: usize = 32;
/// A string is an anchor if this many top bits of its hash are zero.
const RARITY_BITS: u32 = 6;
/// Keeps a short pattern that repeats from making every other byte an anchor.
const MIN_GAP: usize = 8;
const SKETCH_LEN: usize = 16;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// A fixed pseudo-random number for each byte.
static BYTE_HASHES: [u64; 256] = {
    let mut hashes = [0; 256];
    let mut byte = 0;
    while byte < hashes.len() {
        hashes[byte] = scramble(scramble(byte as u64 + 1));
        byte += 1;
    }
    hashes
};

const fn scramble(value: u64) -> u64 {
    let product = value.wrapping_mul(GOLDEN_RATIO);
    (product ^ product >> 32).wrapping_mul(GOLDEN_RATIO)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Anchor {
    pub hash: u64,
    /// Of the last byte of its first occurrence.
    pub offset: u32,
}

/// Each anchor of `data` once, the lowest hash first.
pub fn anchors(data: &[u8]) -> Vec<Anchor> {
    let mut found = Vec::new();
    let mut rolling = 0u64;
    let mut earliest = STRING_LEN - 1;
    for (offset, byte) in data.iter().enumerate() {
        rolling = (rolling << SHIFT).wrapping_add(BYTE_HASHES[usize::from(*byte)]);
        if rolling >> (u64::BITS - RARITY_BITS) == 0 && offset >= earliest {
            found.push(Anchor { hash: scramble(rolling), offset: offset as u32 });
            earliest = offset + MIN_GAP;
        }
    }
    found.sort_unstable();
    found.dedup_by_key(|anchor| anchor.hash);
    found
}

/// The lowest hashes among the anchors of some data, in order. The more alike two pieces of data are, the more of these
/// they share.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sketch(Vec<u64>);

impl Sketch {
    /// Takes the result of `anchors`.
    pub fn of(anchors: &[Anchor]) -> Self {
        Self(anchors.iter().take(SKETCH_LEN).map(|anchor| anchor.hash).collect())
    }

    /// Makes it the sketch of both pieces of data together.
    pub fn merge(&mut self, other: &Self) {
        self.0.extend(&other.0);
        self.0.sort_unstable();
        self.0.dedup();
        self.0.truncate(SKETCH_LEN);
    }

    pub fn hashes(&self) -> &[u64] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn noise(seed: u64) -> Vec<u8> {
        let mut data = vec![0; 64 << 10];
        Rng::with_seed(seed).fill(&mut data);
        data
    }

    fn shared(a: &[u8], b: &[u8]) -> usize {
        let (a, b) = (Sketch::of(&anchors(a)), Sketch::of(&anchors(b)));
        a.hashes().iter().filter(|hash| b.hashes().contains(hash)).count()
    }

    #[test]
    fn sketches_survive_insertions_and_tell_other_data_apart() {
        let mut edited = noise(1);
        for at in (0..edited.len()).step_by(2000) {
            edited.insert(at, 7);
        }
        assert!(shared(&noise(1), &edited) >= SKETCH_LEN - 2);
        assert_eq!(shared(&noise(1), &noise(2)), 0);
    }

    #[test]
    fn a_repeated_pattern_has_few_anchors() {
        for byte in 0..=255 {
            assert!(anchors(&[byte, 1].repeat(5000)).len() <= 2);
        }
    }

    #[test]
    fn the_hashes_that_stores_have_indexed_stay_the_same() {
        let data: Vec<u8> = (0..4000u32).map(|at| (at * at / 7) as u8).collect();
        assert_eq!(anchors(&data)[0], Anchor { hash: 784_298_790_596_336_529, offset: 679 });
    }
}
