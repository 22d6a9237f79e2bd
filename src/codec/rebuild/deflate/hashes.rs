//! The hash functions of the encoders, and ours for long matches.

use super::settings::{Hash, Settings};

const LIBDEFLATE_FACTOR: u32 = 0x1e35_a7bd;
const ZLIB_NG_FACTOR: u32 = 0x9e37_79b1;
const LONG_FACTOR: u64 = 0x9e37_79b1_85eb_ca87;
pub const TRIPLE_BITS: u32 = 15;

/// Fills `hashes` with those of the first positions of `bytes`, which has seven bytes more.
pub fn own_hashes(settings: &Settings, bytes: &[u8], hashes: &mut [u16]) {
    let bits = u32::from(settings.hash_bits);
    let mask = u16::MAX >> (16 - bits);
    let multiply = |key: u32, factor: u32| (key.wrapping_mul(factor) >> (32 - bits)) as u16;
    match settings.hash {
        Hash::Zlib => {
            // Three slices, so that the loop is vectorised.
            let shift = bits.div_ceil(3);
            for (hash, ((&first, &second), &third)) in
                hashes.iter_mut().zip(bytes.iter().zip(&bytes[1..]).zip(&bytes[2..]))
            {
                *hash = ((u16::from(first) << (2 * shift))
                    ^ (u16::from(second) << shift)
                    ^ u16::from(third))
                    & mask;
            }
        }
        Hash::MinizFast => {
            fill(bytes, hashes, |key| (triple(key) ^ (triple(key) >> 17)) as u16 & mask)
        }
        Hash::ZlibNg => fill(bytes, hashes, |key| multiply(key, ZLIB_NG_FACTOR)),
        Hash::Libdeflate => fill(bytes, hashes, |key| multiply(key, LIBDEFLATE_FACTOR)),
        Hash::Go => fill(bytes, hashes, |key| multiply(key.swap_bytes(), LIBDEFLATE_FACTOR)),
    }
}

/// libdeflate's second hash.
pub fn triple_hashes(bytes: &[u8], hashes: &mut [u16]) {
    fill(bytes, hashes, |key| {
        (triple(key).wrapping_mul(LIBDEFLATE_FACTOR) >> (32 - TRIPLE_BITS)) as u16
    });
}

#[inline(always)]
fn fill(bytes: &[u8], hashes: &mut [u16], hash_of: impl Fn(u32) -> u16) {
    for (hash, key) in hashes.iter_mut().zip(bytes.array_windows()) {
        *hash = hash_of(u32::from_le_bytes(*key));
    }
}

fn triple(key: u32) -> u32 {
    key & 0xff_ffff
}

/// A hash of the first few bytes of a word.
#[derive(Clone, Copy, Default)]
pub struct LongHash {
    factor: u64,
}

impl LongHash {
    pub fn new(key_len: usize) -> Self {
        Self { factor: LONG_FACTOR << (64 - 8 * key_len) }
    }

    #[inline(always)]
    pub fn of(self, word: u64) -> u16 {
        (word.wrapping_mul(self.factor) >> 48) as u16
    }
}
