//! Finds the match that an encoder with hash chains would find, with far fewer steps.
//!
//! The encoder looks at the nearest `chain` positions with its hash and keeps the longest match. A better match than
//! the best so far shares all of its bytes and one more, so it is on the chain of any of them, and the walk may take
//! whichever chain looks sparsest. Ranks then tell whether the encoder would have got that far.

use super::chains::{Index, LONG_KEY, PADDING, Ring, has_long_chains, has_triples, word_at};
use super::inflate::Match;
use super::settings::{Edges, Settings};
use super::symbols::{MAX_MATCH, MIN_MATCH, WINDOW};

/// Hashing runs this far ahead of need, so that it is done in long loops.
const HASH_AHEAD: usize = 1024;
/// Comparing this many bytes takes about as long as a step along a chain.
const BYTES_PER_STEP: usize = 16;

#[derive(Clone, Copy)]
pub struct Search {
    pub at: usize,
    pub longer_than: usize,
    pub chain: usize,
    pub nearer_than: usize,
}

pub struct Matcher<'a> {
    /// The window, the plain bytes and the padding.
    pub data: &'a [u8],
    pub settings: Settings,
    index: &'a mut Index,
    hashed_to: usize,
    /// No match begins before this position.
    floor: usize,
    /// No match ends after this position.
    pub ceiling: usize,
    /// Steps taken, which bound the time.
    pub work: usize,
}

/// A search under way.
#[derive(Clone, Copy)]
struct Walk<'a> {
    data: &'a [u8],
    at: usize,
    reach: usize,
    chain: usize,
    max_len: usize,
    nice: usize,
    best_len: usize,
    /// 0 until a match is found.
    best_distance: usize,
    work: usize,
}

impl<'a> Matcher<'a> {
    pub fn new(index: &'a mut Index, settings: Settings, data: &'a [u8]) -> Self {
        index.restart(&settings, data.len());
        let mut matcher = Self {
            data,
            settings,
            index,
            hashed_to: 0,
            floor: 0,
            ceiling: data.len() - PADDING,
            work: 0,
        };
        matcher.forget_before(0);
        matcher
    }

    pub fn end(&self) -> usize {
        self.data.len() - PADDING
    }

    pub fn forget_before(&mut self, at: usize) {
        self.floor = at + usize::from(self.settings.edges == Edges::Zlib);
    }

    /// Leaves `from..to` out of the chains. Only for settings that do not hash every byte.
    pub fn skip(&mut self, from: usize, to: usize) {
        self.hash_to(from);
        self.hashed_to = self.hashed_to.max(to);
    }

    fn hash_to(&mut self, to: usize) {
        if self.hashed_to < to {
            // What lies further back is out of reach, as after stored blocks.
            let from = self.hashed_to.max(to.saturating_sub(WINDOW + 2 * HASH_AHEAD));
            self.index.insert(&self.settings, self.data, from..to);
            self.hashed_to = to;
        }
    }

    #[inline(always)]
    fn prepare(&mut self, at: usize) {
        if !self.settings.hashes_every_byte() {
            self.hash_to(at + 1);
        } else if self.hashed_to <= at + MAX_MATCH {
            self.hash_to((at + MAX_MATCH + HASH_AHEAD).min(self.end()));
        }
    }

    pub fn max_len(&self, at: usize) -> usize {
        self.ceiling.saturating_sub(at).min(MAX_MATCH)
    }

    /// The length of the match at a distance, which is at most `at`.
    pub fn len_at(&self, at: usize, distance: usize) -> usize {
        common_len(self.data, at, distance, self.max_len(at))
    }

    #[inline(always)]
    pub fn find(&mut self, search: Search) -> Option<Match> {
        let Search { at, longer_than, chain, nearer_than } = search;
        let max_len = self.max_len(at);
        if max_len <= longer_than || chain == 0 {
            return None;
        }
        self.prepare(at);
        let first_link = self.index.own.links.get(at);
        let mut reach = usize::from(self.settings.reach);
        if first_link == reach + 1 && self.settings.edges == Edges::Zlib {
            reach += 1;
        }
        reach = reach.min(nearer_than - 1).min(at.saturating_sub(self.floor));

        let best_len = longer_than.max(self.settings.key_len() - 1);
        if first_link <= reach && best_len < max_len {
            let nice = max_len.min(self.settings.nice.into());
            let mut walk = Walk {
                data: self.data,
                at,
                reach,
                chain,
                max_len,
                nice,
                best_len,
                best_distance: 0,
                work: 0,
            };
            if has_long_chains(&self.settings) {
                walk.take_short_cuts(self.index);
            } else {
                walk.follow_own_chain(&self.index.own.links);
            }
            self.work += walk.work;
            if walk.best_distance != 0 {
                return Some(Match {
                    at: at as u32,
                    len: walk.best_len as u16,
                    distance: walk.best_distance as u16,
                });
            }
        }
        if longer_than < MIN_MATCH && has_triples(&self.settings) {
            let distance = self.index.triples.links.get(at);
            if distance <= reach && self.len_at(at, distance) >= MIN_MATCH {
                return Some(Match {
                    at: at as u32,
                    len: MIN_MATCH as u16,
                    distance: distance as u16,
                });
            }
        }
        None
    }

    /// The distances, nearest first, at which `len` bytes match. It looks somewhat further than the encoder would.
    pub fn distances(&mut self, at: usize, len: usize) -> impl Iterator<Item = usize> {
        self.prepare(at);
        let mut steps_left = 2 * usize::from(self.settings.chain) + 64;
        let mut distance = 0;
        std::iter::from_fn(move || {
            while steps_left > 0 {
                steps_left -= 1;
                self.work += 1;
                distance += self.index.own.links.get(at - distance);
                if distance > at.min(WINDOW) {
                    break;
                }
                if self.data[at - distance + len - 1] == self.data[at + len - 1] {
                    let common = common_len(self.data, at, distance, len);
                    self.work += 1 + common / BYTES_PER_STEP;
                    if common == len {
                        return Some(distance);
                    }
                }
            }
            steps_left = 0;
            None
        })
    }
}

impl Walk<'_> {
    /// The length of the match at `distance`, if it beats the best.
    #[inline(always)]
    fn better_len(&mut self, distance: usize) -> Option<usize> {
        // Most candidates fail on the last bytes that they would need.
        let from = self.at + self.best_len.saturating_sub(3);
        let mask = if self.best_len < 3 { 0xff_ffff } else { u32::MAX };
        if (word_at(self.data, from) ^ word_at(self.data, from - distance)) as u32 & mask != 0 {
            return None;
        }
        let len = common_len(self.data, self.at, distance, self.max_len);
        self.work += 2 + len / BYTES_PER_STEP;
        (len > self.best_len).then_some(len)
    }

    /// The search as the encoder does it.
    #[inline(always)]
    fn follow_own_chain(&mut self, links: &Ring) {
        let mut distance = 0;
        for _ in 0..self.chain {
            distance += links.get(self.at - distance);
            if distance > self.reach {
                return;
            }
            self.work += 1;
            if let Some(len) = self.better_len(distance) {
                self.best_len = len;
                self.best_distance = distance;
                if len >= self.nice {
                    return;
                }
            }
        }
    }

    #[inline(always)]
    fn take_short_cuts(&mut self, index: &Index) {
        let short_len = self.best_len;
        if self.max_len >= LONG_KEY {
            self.best_len = short_len.max(LONG_KEY - 1);
            self.follow_long_chains(index);
        }
        if self.best_distance == 0 && short_len < LONG_KEY - 1 {
            self.best_len = short_len;
            self.nice = self.nice.min(LONG_KEY - 1);
            self.follow_own_chain(&index.own.links);
        }
    }

    #[inline(always)]
    fn follow_long_chains(&mut self, index: &Index) {
        let links = &index.long.links;
        // The walk is on the chain of the bytes at this position.
        let mut key_at = self.at + self.best_len + 1 - LONG_KEY;
        if links.get(key_at) < links.get(self.at) {
            key_at = self.at;
        }
        let mut distance = 0;
        for _ in 0..self.chain {
            distance += links.get(key_at - distance);
            if distance > self.reach {
                return;
            }
            self.work += 1;
            let Some(len) = self.better_len(distance) else { continue };
            let depth =
                index.ranks.get(self.at).wrapping_sub(index.ranks.get(self.at - distance)) as u16;
            if usize::from(depth) > self.chain {
                return;
            }
            self.best_len = len;
            self.best_distance = distance;
            if len >= self.nice {
                return;
            }
            let tail = self.at + len + 1 - LONG_KEY;
            if links.get(tail) > links.get(key_at - distance) {
                key_at = tail;
                distance = 0;
            }
        }
        // The short cut has become longer than the encoder's way.
        self.follow_own_chain(&index.own.links);
    }
}

#[inline(always)]
fn common_len(data: &[u8], at: usize, distance: usize, max_len: usize) -> usize {
    let mut len = 0;
    while len < max_len {
        let difference = word_at(data, at + len) ^ word_at(data, at + len - distance);
        if difference != 0 {
            return max_len.min(len + difference.trailing_zeros() as usize / 8);
        }
        len += 8;
    }
    max_len
}
