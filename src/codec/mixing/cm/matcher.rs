//! The match model: finds an earlier occurrence of the latest bytes and expects what followed it.

use crate::codec::mixing::counter::Counter;
use crate::codec::mixing::hash;
use crate::codec::mixing::memory::{self, place, prefetch};

/// An entry is a position under six check bits, which spare most false candidates a cache miss.
const POSITION_MASK: u32 = (1 << 26) - 1;
/// Candidates are compared no further back than this, which keeps time linear.
const MAX_VERIFIED: usize = 48;
/// Lengths fall into this many grades.
const GRADES: usize = 24;

/// How many bytes each index hashes: the long one finds the better match, the short one sooner.
const KEY_LENS: [usize; 2] = [12, 4];

pub struct Matcher {
    /// The latest position after each key.
    latest: Vec<u32>,
    keys: [u64; 2],
    /// Where the keys occurred before. They are a byte old when compared, so that neither the
    /// index nor the old data is waited for.
    candidates: [usize; 2],
    /// The position of the expected byte, or 0 for none.
    source: usize,
    /// Bytes that have agreed since the last miss.
    len: usize,
    /// A bit for each recent byte, set for a miss. A match outlives a few, as after a small edit.
    misses: u16,
    /// The expected byte under a leading one, or 0.
    expected: u32,
    situation: usize,
    trust: Box<[Counter; GRADES * 16 + 1]>,
    cell: usize,
}

impl Matcher {
    pub fn new(input_len: usize) -> Self {
        let start = |cell| Counter::new([14000, 51536][cell & 1], 1);
        Self {
            latest: memory::table(0, (2 * input_len + 1).min(4 << 20)),
            keys: [0; 2],
            candidates: [0; 2],
            source: 0,
            len: 0,
            misses: 0,
            expected: 0,
            situation: 0,
            trust: Box::new(std::array::from_fn(start)),
            cell: 0,
        }
    }

    /// Starts fetching the entries for the next `look_up`, given the last sixteen bytes.
    #[inline(always)]
    pub fn aim(&mut self, recent: u128) {
        self.keys = KEY_LENS.map(|len| {
            let key = recent & u128::MAX >> (128 - 8 * len);
            hash(hash(key as u64, 0), (key >> 64) as u64)
        });
        for key in self.keys {
            prefetch(&self.latest[place(key, self.latest.len())]);
        }
    }

    /// Trades the position after `past` for the earlier ones with the same keys.
    #[inline(always)]
    pub fn look_up(&mut self, past: &[u8]) {
        for (key, candidate) in self.keys.into_iter().zip(&mut self.candidates) {
            let check = key as u32 & !POSITION_MASK;
            let index = place(key, self.latest.len());
            let entry = std::mem::replace(&mut self.latest[index], check | past.len() as u32);
            *candidate = (entry ^ check) as usize;
            if let Some(byte) = past.get(*candidate) {
                prefetch(byte);
            }
        }
    }

    /// Follows the last byte of `past`.
    #[inline(always)]
    pub fn advance(&mut self, past: &[u8]) {
        if self.source != 0 {
            let hit = past[self.source] == past[past.len() - 1];
            self.len = if hit { self.len + 1 } else { 0 };
            self.misses = self.misses << 1 | u16::from(!hit);
            self.source = if self.misses.count_ones() > 8 { 0 } else { self.source + 1 };
        }
        for (candidate, key_len) in self.candidates.into_iter().zip(KEY_LENS) {
            let candidate = candidate + 1;
            if self.len < 2 * key_len && candidate < past.len() && candidate != self.source {
                let len = common_suffix(&past[..candidate], past);
                if len > key_len.max(self.len) {
                    (self.source, self.len, self.misses) = (candidate, len, 0);
                }
            }
        }
        self.expected = if self.source == 0 { 0 } else { 256 | u32::from(past[self.source]) };
        self.situation = self.grade() * 4 + self.misses.count_ones().min(3) as usize;
    }

    #[inline(always)]
    fn grade(&self) -> usize {
        match self.len {
            ..16 => self.len,
            16..32 => 12 + self.len / 4,
            _ => (15 + self.len.ilog2() as usize).min(GRADES - 1),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn expected(&self) -> u32 {
        self.expected
    }

    /// The expected byte is known not to come.
    pub fn rule_out(&mut self) {
        self.expected = 0;
    }

    /// An input and a strength in `0..4` for the bit after `partial`, which has `done` bits
    /// under a leading one. Both are 0 unless the expected byte is still possible.
    #[inline(always)]
    pub fn predict(&mut self, partial: u32, done: u32) -> (i16, usize) {
        let live = self.expected >> (8 - done) == partial;
        let bit = (self.expected >> (7 - done) & 1) as usize;
        let cell = self.situation * 4 + usize::from(done == 0) * 2 + bit;
        self.cell = if live { cell } else { GRADES * 16 };
        let counter = self.trust[self.cell];
        let strength = 1 + usize::from(self.len >= 8) + usize::from(self.len >= 24);
        (counter.odds() * i16::from(live), strength * usize::from(live))
    }

    /// The case that the last prediction fell under, below 512.
    #[inline(always)]
    pub fn cell(&self) -> usize {
        self.cell
    }

    #[inline(always)]
    pub fn update(&mut self, bit: bool) {
        self.trust[self.cell].update(bit, 1023);
    }
}

/// How many bytes agree at the ends of the two, counted in whole words up to `MAX_VERIFIED`.
#[inline(always)]
fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    let pairs = a.as_rchunks().1.iter().rev().zip(b.as_rchunks().1.iter().rev());
    let mut len = 0;
    for (a, b) in pairs.take(MAX_VERIFIED / 8) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        len += difference.leading_zeros() as usize / 8;
        if difference != 0 {
            break;
        }
    }
    len
}
