//! Hash chains: for each position, the distance to the last one before it with the same hash.

use std::ops::Range;

use super::settings::{Hash, Settings};

/// Links are kept for this many positions: a window behind, and what is hashed ahead.
const RING: usize = 1 << 16;
/// Further than any match reaches.
const NO_LINK: u16 = u16::MAX;
/// The bytes that the long chains hash.
pub const LONG_KEY: usize = 6;
/// The data is followed by this many zeros, so that a word can be read at any position.
pub const PADDING: usize = 8;

#[inline(always)]
pub fn word_at(data: &[u8], at: usize) -> u64 {
    data[at..at + 8].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// A number for each of the last `RING` positions.
pub struct Ring(Box<[u16; RING]>);

impl Default for Ring {
    fn default() -> Self {
        // Memory that is asked for as zeros costs nothing until it is used.
        Self(vec![0; RING].try_into().unwrap_or_else(|_| Box::new([0; RING])))
    }
}

impl Ring {
    #[inline(always)]
    pub fn get(&self, at: usize) -> usize {
        self.0[at % RING].into()
    }
}

#[derive(Default)]
pub struct Chains {
    /// For each hash, `base` plus its last position.
    heads: Vec<u32>,
    /// Moves past all old heads for each new piece, so that thousands of small pieces need no clearing.
    base: u32,
    end: u32,
    pub links: Ring,
}

impl Chains {
    fn restart(&mut self, hash_bits: u32, data_len: usize) {
        let span = data_len as u32 + RING as u32;
        if self.heads.len() < 1 << hash_bits || self.end.checked_add(span).is_none() {
            self.heads = vec![0; 1 << hash_bits];
            self.end = 0;
        }
        self.base = self.end + RING as u32;
        self.end += span;
    }

    #[inline(always)]
    fn insert(&mut self, data: &[u8], positions: Range<usize>, hash: impl Fn(u64) -> u32) {
        let heads = &mut self.heads[..];
        let links = &mut *self.links.0;
        let base = self.base;
        for (at, bytes) in positions.clone().zip(data[positions.start..].array_windows()) {
            let head = &mut heads[hash(u64::from_le_bytes(*bytes)) as usize];
            let mark = base + at as u32;
            links[at % RING] = (mark - *head).min(NO_LINK.into()) as u16;
            *head = mark;
        }
    }
}

/// All the chains of one piece. They are kept between pieces only for their memory.
#[derive(Default)]
pub struct Index {
    /// By the encoder's own hash.
    pub own: Chains,
    /// Counts up along each of the own chains, so that a difference tells how many candidates lie between two positions.
    pub ranks: Ring,
    /// By `LONG_KEY` bytes: a short cut to the long matches.
    pub long: Chains,
    /// By three bytes, for libdeflate.
    pub triples: Chains,
    long_bits: u32,
}

const LIBDEFLATE_FACTOR: u32 = 0x1e35_a7bd;
const ZLIB_NG_FACTOR: u32 = 0x9e37_79b1;
const LONG_FACTOR: u64 = 0x9e37_79b1_85eb_ca87;
const TRIPLE_BITS: u32 = 15;

/// Short searches are quicker without the long chains.
pub fn has_long_chains(settings: &Settings) -> bool {
    settings.hashes_every_byte() && settings.chain > 32 && usize::from(settings.nice) >= LONG_KEY
}

pub fn has_triples(settings: &Settings) -> bool {
    settings.hash == Hash::Libdeflate && settings.min_len == 3
}

impl Index {
    pub fn restart(&mut self, settings: &Settings, data_len: usize) {
        self.own.restart(settings.hash_bits.into(), data_len);
        if has_long_chains(settings) {
            self.long_bits = (data_len.max(1).ilog2() + 3).min(16);
            self.long.restart(self.long_bits, data_len);
        }
        if has_triples(settings) {
            self.triples.restart(TRIPLE_BITS, data_len);
        }
    }

    /// Positions are inserted in rising order.
    pub fn insert(&mut self, settings: &Settings, data: &[u8], positions: Range<usize>) {
        let bits = u32::from(settings.hash_bits);
        let mask = (1 << bits) - 1;
        let multiply = |key: u32, factor: u32| key.wrapping_mul(factor) >> (32 - bits);
        let own = &mut self.own;
        match settings.hash {
            Hash::Zlib => own.insert(data, positions.clone(), |word| {
                let [first, second, third, ..] = word.to_le_bytes().map(u32::from);
                let shift = bits.div_ceil(3);
                (((first << shift) ^ second) << shift ^ third) & mask
            }),
            Hash::MinizFast => own.insert(data, positions.clone(), |word| {
                let key = word as u32 & 0xff_ffff;
                (key ^ key >> 17) & mask
            }),
            Hash::ZlibNg => {
                own.insert(data, positions.clone(), |word| multiply(word as u32, ZLIB_NG_FACTOR))
            }
            Hash::Libdeflate => {
                own.insert(data, positions.clone(), |word| multiply(word as u32, LIBDEFLATE_FACTOR))
            }
            Hash::Go => own.insert(data, positions.clone(), |word| {
                multiply((word as u32).swap_bytes(), LIBDEFLATE_FACTOR)
            }),
        }
        if has_triples(settings) {
            let hash = |word| {
                (word as u32 & 0xff_ffff).wrapping_mul(LIBDEFLATE_FACTOR) >> (32 - TRIPLE_BITS)
            };
            self.triples.insert(data, positions.clone(), hash);
        }
        if has_long_chains(settings) {
            let shift = 64 - self.long_bits;
            let hash = |word: u64| {
                ((word << (64 - 8 * LONG_KEY)).wrapping_mul(LONG_FACTOR) >> shift) as u32
            };
            self.long.insert(data, positions.clone(), hash);
            let ranks = &mut *self.ranks.0;
            for at in positions {
                ranks[at % RING] =
                    ranks[at.wrapping_sub(self.own.links.get(at)) % RING].wrapping_add(1);
            }
        }
    }
}
