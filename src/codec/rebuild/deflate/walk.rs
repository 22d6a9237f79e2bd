//! Finds the match that an encoder with hash chains would find, with far fewer steps.
//!
//! The encoder looks at the nearest `chain` positions with its hash and keeps the longest match. A better match than
//! the best so far shares all of its bytes and one more, so it is on the chain of any of them, and the walk may take
//! whichever chain looks sparsest. Ranks then tell whether the encoder would have got that far.

use super::chains::{Index, LongChains, Table, word_at};

/// Comparing this many bytes takes about as long as a step along a chain.
pub const BYTES_PER_STEP: usize = 16;
/// What a comparison costs besides, in steps.
const COMPARISON_STEPS: usize = 2;
/// After so many steps, a walk looks whether it is too deep already, and for a sparser chain.
const STEPS_PER_REVIEW: usize = 16;
const KEYS_PER_STEP: usize = 4;

pub struct Walk<'a> {
    pub data: &'a [u8],
    pub at: usize,
    /// At most `at`.
    pub reach: usize,
    pub chain: usize,
    pub max_len: usize,
    /// At most `max_len`.
    pub nice: usize,
    /// Below `max_len` at first.
    pub best_len: usize,
    /// 0 until a match is found.
    pub best_distance: usize,
    pub work: usize,
}

/// The last eight bytes, or all if there are fewer, that a better match needs. Most candidates fail on them.
#[derive(Clone, Copy)]
struct Probe {
    at: usize,
    word: u64,
    mask: u64,
}

impl Probe {
    #[inline(always)]
    fn passes(self, data: &[u8], distance: usize) -> bool {
        (word_at(data, self.at - distance) ^ self.word) & self.mask == 0
    }
}

impl Walk<'_> {
    #[inline(always)]
    pub fn run(&mut self, index: &Index) {
        if let Some(long) = &index.long
            && self.max_len >= long.key_len
        {
            let first_len = self.best_len;
            self.best_len = first_len.max(long.key_len - 1);
            if self.follow_long_chains(long) {
                if self.best_distance != 0 || first_len >= long.key_len - 1 {
                    return;
                }
                self.nice = long.key_len - 1;
            }
            if self.best_distance == 0 {
                self.best_len = first_len;
            }
        }
        self.follow_own_chain(&index.own.links);
    }

    #[inline(always)]
    fn probe(&self) -> Probe {
        let skipped = self.best_len.saturating_sub(7);
        let at = self.at + skipped;
        Probe {
            at,
            word: word_at(self.data, at),
            mask: u64::MAX >> (8 * (7 + skipped - self.best_len)),
        }
    }

    #[inline(always)]
    fn len_at(&mut self, distance: usize) -> usize {
        let len = common_len(self.data, self.at, distance, self.max_len);
        self.work += COMPARISON_STEPS + len / BYTES_PER_STEP;
        len
    }

    /// The search as the encoder does it.
    #[inline(always)]
    fn follow_own_chain(&mut self, links: &Table) {
        let mut probe = self.probe();
        let mut distance = links.get(self.at);
        let mut steps_left = self.chain;
        while distance <= self.reach && steps_left > 0 {
            steps_left -= 1;
            if probe.passes(self.data, distance) {
                let len = self.len_at(distance);
                if len > self.best_len {
                    self.best_len = len;
                    self.best_distance = distance;
                    if len >= self.nice {
                        break;
                    }
                    probe = self.probe();
                }
            }
            distance += links.get(self.at - distance);
        }
        self.work += self.chain - steps_left;
    }

    /// False if the short cut has become longer than the encoder's way.
    #[inline(always)]
    fn follow_long_chains(&mut self, long: &LongChains) -> bool {
        let links = &long.chains.links;
        // The walk is on the chain of the bytes at this position.
        let mut key_at = self.at + self.best_len + 1 - long.key_len;
        if links.get(key_at) < links.get(self.at) {
            key_at = self.at;
        }
        let mut distance = links.get(key_at);
        if distance > self.reach {
            return true;
        }
        let mut probe = self.probe();
        let mut steps_left = self.chain;
        let mut len_at_review = 0;
        while distance <= self.reach && steps_left > 0 {
            steps_left -= 1;
            let mut next = distance + links.get(key_at - distance);
            if probe.passes(self.data, distance) {
                let len = self.len_at(distance);
                if len > self.best_len {
                    if self.is_too_deep(long, distance) {
                        break;
                    }
                    self.best_len = len;
                    self.best_distance = distance;
                    if len >= self.nice {
                        break;
                    }
                    probe = self.probe();
                    let tail = self.at + len + 1 - long.key_len;
                    if links.get(tail) > next - distance && next <= self.reach {
                        key_at = tail;
                        next = links.get(tail);
                    }
                }
            }
            if (self.chain - steps_left).is_multiple_of(STEPS_PER_REVIEW) {
                let difference =
                    word_at(self.data, self.at) ^ word_at(self.data, self.at - distance);
                if difference as u32 == 0 && self.is_too_deep(long, distance) {
                    break;
                }
                if len_at_review != self.best_len {
                    len_at_review = self.best_len;
                    let rarest = self.rarest_key(long);
                    if links.get(rarest) > 2 * distance / STEPS_PER_REVIEW && rarest != key_at {
                        key_at = rarest;
                        next = links.get(rarest);
                    }
                }
            }
            distance = next;
        }
        self.work += self.chain - steps_left;
        steps_left > 0 || (self.best_distance != 0 && self.best_len >= self.nice)
    }

    /// Whether the encoder gives up before this candidate, which is on its chain.
    #[inline(always)]
    fn is_too_deep(&self, long: &LongChains, distance: usize) -> bool {
        let depth = long.ranks.get(self.at).wrapping_sub(long.ranks.get(self.at - distance)) as u16;
        usize::from(depth) > self.chain
    }

    /// Of the keys that a better match must share, the position of the one that was last seen longest ago.
    #[inline(always)]
    fn rarest_key(&mut self, long: &LongChains) -> usize {
        let keys = self.at..self.at + self.best_len + 2 - long.key_len;
        self.work += keys.len() / KEYS_PER_STEP;
        keys.max_by_key(|key_at| long.chains.links.get(*key_at)).unwrap_or(self.at)
    }
}

#[inline(always)]
pub fn common_len(data: &[u8], at: usize, distance: usize, max_len: usize) -> usize {
    let mut len = 0;
    loop {
        let difference = word_at(data, at + len) ^ word_at(data, at + len - distance);
        if difference != 0 {
            return max_len.min(len + difference.trailing_zeros() as usize / 8);
        }
        len += 8;
        if len >= max_len {
            return max_len;
        }
    }
}
