//! The match finder: hash chains on four bytes, and the latest occurrence of anything shorter.

use std::ops::RangeInclusive;

use crate::codec::lz::copy::{Match, common_len};
use crate::codec::lz::integers::width_for;

/// A match this long ends the search, which keeps repetitive data linear.
pub const LONG_ENOUGH: usize = 64;
/// The most candidates that one search visits.
const DEPTH: usize = 32;
const CHAINED_LEN: usize = 4;

/// The latest position, plus one, of each hash of `len` bytes.
struct Latest {
    slots: Vec<u32>,
    len: usize,
    bits: u32,
}

impl Latest {
    fn new(len: usize, bits: u32) -> Self {
        Self { slots: vec![0; 1 << bits], len, bits }
    }

    /// Records that the bytes of `word` stand at `position`, and gives the entry that it displaces.
    #[inline]
    fn replace(&mut self, word: u32, position: usize) -> u32 {
        let hash = (word >> (32 - 8 * self.len)).wrapping_mul(0x9e37_79b1) >> (32 - self.bits);
        std::mem::replace(&mut self.slots[hash as usize], position as u32 + 1)
    }
}

pub struct Finder<'a> {
    pub data: &'a [u8],
    window: usize,
    pub lens: RangeInclusive<usize>,
    short: Vec<Latest>,
    heads: Latest,
    /// A ring over the window: for each position, the one before it with the same hash, plus one.
    chain: Vec<u32>,
    /// The first position that is not yet in the tables.
    next: usize,
}

impl<'a> Finder<'a> {
    /// Finds matches whose length is in `lens`, which starts at 2, 3 or 4.
    pub fn new(data: &'a [u8], window: usize, lens: RangeInclusive<usize>) -> Self {
        let bits = width_for(window.min(data.len()));
        let short =
            (*lens.start()..CHAINED_LEN).map(|len| Latest::new(len, (bits + 2).clamp(10, 16)));
        Self {
            data,
            window,
            short: short.collect(),
            lens,
            heads: Latest::new(CHAINED_LEN, (bits + 2).clamp(bits.min(14) + 4, 23)),
            chain: vec![0; 1 << bits],
            next: 0,
        }
    }

    /// Reports ever longer matches for `data[position..end]`. Each call must be at a later position.
    #[inline]
    pub fn search(&mut self, position: usize, end: usize, mut found: impl FnMut(Match)) {
        debug_assert!(position >= self.next);
        let mask = self.chain.len() - 1;
        for skipped in self.next..position {
            let word = word_at(self.data, skipped);
            for table in &mut self.short {
                table.replace(word, skipped);
            }
            self.chain[skipped & mask] = self.heads.replace(word, skipped);
        }
        self.next = position + 1;

        let (data, word) = (self.data, word_at(self.data, position));
        let wanted = &data[position..end.min(position + self.lens.end())];
        let oldest = position.saturating_sub(self.window);
        let mut best = self.lens.start() - 1;
        // Says whether the search should go on.
        let mut visit = |entry: u32| {
            if entry as usize <= oldest || best >= wanted.len().min(LONG_ENOUGH) {
                return false;
            }
            let start = entry as usize - 1;
            if data[start + best] == wanted[best] {
                let len = common_len(&data[start..], wanted);
                if len > best {
                    best = len;
                    found(Match { distance: position - start, len });
                }
            }
            true
        };
        for table in &mut self.short {
            // Comparing first leaves one branch, which is rarely taken where there is no match.
            let entry = table.replace(word, position);
            let other = word_at(data, (entry as usize).saturating_sub(1));
            if (other ^ word) >> (32 - 8 * table.len) == 0 {
                visit(entry);
            }
        }
        let head = self.heads.replace(word, position);
        let mut entry = head;
        for _ in 0..DEPTH {
            if !visit(entry) {
                break;
            }
            entry = self.chain[(entry as usize - 1) & mask];
        }
        self.chain[position & mask] = head;
    }
}

/// Four bytes, the first on top, with zeros past the end.
#[inline]
fn word_at(data: &[u8], position: usize) -> u32 {
    let rest = &data[position..];
    let padded = || std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
    u32::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(data: &[u8], window: usize, position: usize) -> Vec<(usize, usize)> {
        let mut all = Vec::new();
        let mut finder = Finder::new(data, window, 2..=100);
        finder.search(position, data.len(), |found| all.push((found.distance, found.len)));
        all
    }

    #[test]
    fn reports_the_nearest_match_of_each_length() {
        assert_eq!(matches(b"abcde.abc.ab.abcdef", 256, 13), [(3, 2), (7, 3), (13, 5)]);
    }

    #[test]
    fn reaches_exactly_as_far_as_the_window() {
        assert_eq!(matches(b"abcde123abcde", 8, 8), [(8, 5)]);
        assert_eq!(matches(b"abcde1234abcde", 8, 9), []);
    }

    #[test]
    fn match_may_run_into_the_bytes_ahead() {
        assert_eq!(matches(b"ABRACADABRAAAAAAB", 256, 11), [(1, 5)]);
    }
}
