//! Searches a piece's data for matches, within the limits that its encoder had.

use super::chains::{Index, PADDING};
use super::inflate::Match;
use super::settings::{Edges, Settings};
use super::symbols::{MAX_MATCH, MIN_MATCH, WINDOW};
use super::walk::{BYTES_PER_STEP, Walk, common_len};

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
    key_len: usize,
    /// No match begins before this position.
    floor: usize,
    /// No match ends after this position.
    pub ceiling: usize,
    /// Steps taken, which bound the time.
    pub work: usize,
}

/// The end of a walk, small enough for registers. The distance is 0 if nothing was found.
struct Best {
    len: u16,
    distance: u16,
}

impl<'a> Matcher<'a> {
    pub fn new(index: &'a mut Index, settings: Settings, data: &'a [u8]) -> Self {
        index.restart(&settings, data.len());
        let mut matcher = Self {
            data,
            settings,
            index,
            key_len: settings.key_len(),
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

    /// Leaves the positions after `at` and before `to` out of the chains. Only for settings that do not hash every byte.
    #[inline(always)]
    pub fn skip(&mut self, at: usize, to: usize) {
        self.index.link_through(&self.settings, self.data, at);
        self.index.skip_to(to);
    }

    #[inline(always)]
    fn prepare(&mut self, at: usize) {
        if self.settings.hashes_every_byte() {
            self.index.link_ahead(&self.settings, self.data, at);
        } else {
            self.index.link_through(&self.settings, self.data, at);
        }
    }

    #[inline(always)]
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
        if self.max_len(at) <= longer_than || chain == 0 {
            return None;
        }
        self.prepare(at);
        let first_link = self.index.own.links.get(at);
        let mut reach = usize::from(self.settings.reach);
        if first_link == reach + 1 && self.settings.edges == Edges::Zlib {
            reach += 1;
        }
        reach = reach.min(nearer_than - 1).min(at.saturating_sub(self.floor));

        if first_link <= reach {
            let best = self.walk(at, longer_than.max(self.key_len - 1), chain, reach);
            if best.distance != 0 {
                return Some(Match { at: at as u32, len: best.len, distance: best.distance });
            }
        }
        if let Some(triples) = &self.index.triples
            && longer_than < MIN_MATCH
        {
            let distance = triples.links.get(at);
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

    #[inline(never)]
    fn walk(&mut self, at: usize, best_len: usize, chain: usize, reach: usize) -> Best {
        let max_len = self.max_len(at);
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
        if best_len < max_len {
            walk.run(self.index);
        }
        self.work += walk.work;
        Best { len: walk.best_len as u16, distance: walk.best_distance as u16 }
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
