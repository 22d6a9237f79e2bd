//! Canonical Huffman codes, from their lengths.

use super::symbols::{LITERAL_SYMBOLS, MAX_CODE_LEN};

const MAX_SYMBOLS: usize = LITERAL_SYMBOLS + 2;

/// How many codes have each length.
type Counts = [u16; MAX_CODE_LEN + 1];

fn count_lens(lens: &[u8]) -> Counts {
    let mut counts = [0; MAX_CODE_LEN + 1];
    for &len in lens {
        counts[usize::from(len) & MAX_CODE_LEN] += 1;
    }
    counts[0] = 0;
    counts
}

/// As in zlib, a code must be complete, or empty, or a single code of one bit.
fn is_valid(counts: &Counts) -> bool {
    let used: u32 =
        (1..=MAX_CODE_LEN).map(|len| u32::from(counts[len]) << (MAX_CODE_LEN - len)).sum();
    used == 1 << MAX_CODE_LEN || used == 0 || (used == 1 << (MAX_CODE_LEN - 1) && counts[1] == 1)
}

fn first_codes(counts: &Counts) -> Counts {
    let mut first = [0u16; MAX_CODE_LEN + 1];
    for len in 1..=MAX_CODE_LEN {
        first[len] = first[len - 1].wrapping_add(counts[len - 1]) << 1;
    }
    first
}

/// A code as it is written: its first bit is the lowest.
#[derive(Clone, Copy, Default)]
pub struct Code {
    pub bits: u16,
    pub len: u8,
}

/// Takes any lengths up to 15. Those that are no valid code give useless bits.
pub fn codes<const N: usize>(lens: &[u8]) -> [Code; N] {
    let mut next = first_codes(&count_lens(lens));
    let mut codes = [Code::default(); N];
    for (code, &len) in codes.iter_mut().zip(lens).filter(|(_, len)| **len != 0) {
        let next = &mut next[usize::from(len)];
        *code = Code { bits: next.reverse_bits() >> (16 - len), len };
        *next = next.wrapping_add(1);
    }
    codes
}

#[derive(Clone, Copy)]
pub struct Decoded {
    /// `NO_SYMBOL` if the bits are no code.
    pub symbol: u16,
    pub len: u8,
}

pub const NO_SYMBOL: u16 = u16::MAX;

/// Finds short codes in a table of `SIZE` entries, a power of two, and long ones by their place in the order.
pub struct Decoder<const SIZE: usize> {
    table: [Decoded; SIZE],
    counts: Counts,
    first_codes: Counts,
    first_places: Counts,
    ordered: [u16; MAX_SYMBOLS],
}

impl<const SIZE: usize> Decoder<SIZE> {
    const TABLE_BITS: usize = SIZE.ilog2() as usize;

    pub fn new(lens: &[u8]) -> Option<Self> {
        let counts = count_lens(lens);
        if !is_valid(&counts) {
            return None;
        }
        let mut decoder = Self {
            table: [Decoded { symbol: NO_SYMBOL, len: 0 }; SIZE],
            counts,
            first_codes: first_codes(&counts),
            first_places: [0; MAX_CODE_LEN + 1],
            ordered: [0; MAX_SYMBOLS],
        };
        for len in 1..=MAX_CODE_LEN {
            decoder.first_places[len] = decoder.first_places[len - 1] + counts[len - 1];
        }
        let mut places = decoder.first_places;
        for (symbol, &len) in lens.iter().enumerate().filter(|(_, len)| **len != 0) {
            decoder.ordered[usize::from(places[usize::from(len)])] = symbol as u16;
            places[usize::from(len)] += 1;
        }
        // The table for codes of up to `len` bits is two copies of the one before, and the new codes.
        for len in 1..=Self::TABLE_BITS {
            decoder.table.copy_within(..1 << (len - 1), 1 << (len - 1));
            for nth in 0..decoder.counts[len] {
                let code = (decoder.first_codes[len] + nth).reverse_bits() >> (16 - len);
                let symbol = decoder.ordered[usize::from(decoder.first_places[len] + nth)];
                decoder.table[usize::from(code)] = Decoded { symbol, len: len as u8 };
            }
        }
        Some(decoder)
    }

    #[inline(always)]
    pub fn decode(&self, bits: u64) -> Decoded {
        let decoded = self.table[bits as usize % SIZE];
        if decoded.len == 0 { self.decode_long(bits) } else { decoded }
    }

    #[cold]
    fn decode_long(&self, bits: u64) -> Decoded {
        let reversed = (bits as u16).reverse_bits();
        for len in Self::TABLE_BITS + 1..=MAX_CODE_LEN {
            let nth = (reversed >> (16 - len)).wrapping_sub(self.first_codes[len]);
            if nth < self.counts[len] {
                return Decoded {
                    symbol: self.ordered[usize::from(self.first_places[len] + nth)],
                    len: len as u8,
                };
            }
        }
        Decoded { symbol: NO_SYMBOL, len: 0 }
    }
}
