//! Ways to cut data into literals and matches, given what each costs.

use std::ops::Range;

use super::finder::{Finder, LONG_ENOUGH};
use crate::codec::lz::copy::Match;
use crate::codec::{Param, Values};

pub const PARAM: Param = Param {
    name: "parse",
    values: Values::Words(&["greedy", "lazy", "lff", "optimal"]),
    default: LAZY,
    about: "how matches are picked: at once, looking a byte ahead, longest first, or cheapest in all",
};

// Values of `PARAM`.
const GREEDY: u32 = 0;
const LAZY: u32 = 1;
const LONGEST_FIRST: u32 = 2;

/// The parses that plan ahead do so for this many bytes at a time, which bounds their memory.
const BLOCK: usize = 1 << 16;
/// Longest-first measures a match at every position, so it cannot afford unbounded ones.
const LONGEST_FRAGMENT: usize = 258;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Token {
    Literal(u8),
    Match(Match),
}

pub struct Parser<'a, F> {
    pub finder: Finder<'a>,
    /// The bits that a literal takes.
    pub literal_cost: u32,
    /// The bits that a match takes at a position.
    pub match_cost: F,
}

impl<F: Fn(usize, Match) -> u32> Parser<'_, F> {
    /// Emits each token with its position. `strategy` is a value of `PARAM`.
    pub fn run(mut self, strategy: u32, mut emit: impl FnMut(usize, Token)) {
        let len = self.finder.data.len();
        let blocks = (0..len).step_by(BLOCK).map(|start| start..len.min(start + BLOCK));
        match strategy {
            GREEDY | LAZY => self.left_to_right(strategy == LAZY, emit),
            LONGEST_FIRST => blocks.for_each(|block| self.longest_first(block, &mut emit)),
            _ => blocks.for_each(|block| self.cheapest(block, &mut emit)),
        }
    }

    /// Emits a match, which may be empty, and the byte after it, with their position.
    pub fn triples(mut self, mut emit: impl FnMut(usize, Match, u8)) {
        let data = self.finder.data;
        let mut position = 0;
        while position < data.len() {
            let (found, _) = self.best(position, data.len() - 1);
            emit(position, found, data[position + found.len]);
            position += found.len + 1;
        }
    }

    /// The bits that a match saves over literals.
    #[inline]
    fn saving(literal_cost: u32, found: Match, cost: u32) -> u32 {
        (found.len as u32 * literal_cost).saturating_sub(cost)
    }

    /// The match that saves the most bits, and how many; an empty match if none saves any.
    #[inline]
    fn best(&mut self, position: usize, end: usize) -> (Match, u32) {
        let mut best = (Match::default(), 0);
        self.finder.search(position, end, |found| {
            let saving = Self::saving(self.literal_cost, found, (self.match_cost)(position, found));
            if saving > best.1 {
                best = (found, saving);
            }
        });
        best
    }

    fn left_to_right(&mut self, lazy: bool, mut emit: impl FnMut(usize, Token)) {
        let data = self.finder.data;
        let mut position = 0;
        let mut ahead = None;
        while position < data.len() {
            let (found, saving) = ahead.take().unwrap_or_else(|| self.best(position, data.len()));
            if lazy && (1..LONG_ENOUGH).contains(&found.len) {
                // The next match would have covered some of the extra bytes anyway, hence the margin.
                let margin = self.literal_cost / 2;
                ahead = Some(self.best(position + 1, data.len()));
                ahead = ahead.filter(|(_, later)| *later > saving + margin);
            }
            if found.len == 0 || ahead.is_some() {
                emit(position, Token::Literal(data[position]));
                position += 1;
            } else {
                emit(position, Token::Match(found));
                position += found.len;
            }
        }
    }

    /// Places the longest match anywhere in the block, then the longest in what is left, and so on.
    fn longest_first(&mut self, block: Range<usize>, emit: impl FnMut(usize, Token)) {
        let mut by_len = vec![Vec::new(); LONGEST_FRAGMENT + 1];
        for position in block.clone() {
            let (found, _) = self.best(position, block.end.min(position + LONGEST_FRAGMENT));
            by_len[found.len].push((position - block.start, found.distance));
        }
        let mut plan = vec![Match::default(); block.len()];
        let mut covered = vec![false; block.len()];
        for len in (*self.finder.lens.start()..=LONGEST_FRAGMENT).rev() {
            for (at, distance) in std::mem::take(&mut by_len[len]) {
                let found = Match { distance, len };
                if let Some(free) = covered[at..at + len].iter().position(|covered| *covered) {
                    by_len[free].push((at, distance));
                } else {
                    let cost = (self.match_cost)(block.start + at, found);
                    if Self::saving(self.literal_cost, found, cost) > 0 {
                        covered[at..at + len].fill(true);
                        plan[at] = found;
                    }
                }
            }
        }
        self.follow(block, &plan, emit);
    }

    /// The shortest path through the block, whose edges are literals and every prefix of every match.
    fn cheapest(&mut self, block: Range<usize>, emit: impl FnMut(usize, Token)) {
        let mut costs = vec![u32::MAX; block.len() + 1];
        let mut arrivals = vec![Match::default(); block.len() + 1];
        costs[0] = 0;
        let mut at = 0;
        while at < block.len() {
            let (position, so_far) = (block.start + at, costs[at]);
            let mut relax = |step: Match, cost: u32| {
                let to = at + step.len.max(1);
                if so_far + cost < costs[to] {
                    (costs[to], arrivals[to]) = (so_far + cost, step);
                }
            };
            relax(Match::default(), self.literal_cost);
            let mut longest = self.finder.lens.start() - 1;
            self.finder.search(position, block.end, |found| {
                let shortest = if found.len < LONG_ENOUGH { longest + 1 } else { found.len };
                for len in shortest..found.len + 1 {
                    let step = Match { len, ..found };
                    relax(step, (self.match_cost)(position, step));
                }
                longest = found.len;
            });
            at += if longest < LONG_ENOUGH { 1 } else { longest };
        }
        let mut plan = vec![Match::default(); block.len()];
        while at > 0 {
            let step = arrivals[at];
            at -= step.len.max(1);
            plan[at] = step;
        }
        self.follow(block, &plan, emit);
    }

    /// `plan` holds the match that starts at each position of the block, or an empty one.
    fn follow(&self, block: Range<usize>, plan: &[Match], mut emit: impl FnMut(usize, Token)) {
        let mut position = block.start;
        while position < block.end {
            let step = plan[position - block.start];
            let literal = Token::Literal(self.finder.data[position]);
            emit(position, if step.len == 0 { literal } else { Token::Match(step) });
            position += step.len.max(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tokens after the last full stop, with matches in brackets.
    fn cut(text: &str, strategy: u32) -> String {
        let finder = Finder::new(text.as_bytes(), 256, 3..=18);
        let mut shown = String::new();
        Parser { finder, literal_cost: 9, match_cost: |_, _| 17 }.run(strategy, |at, token| {
            match token {
                Token::Literal(byte) => shown.push(byte.into()),
                Token::Match(found) => shown += &format!("[{}]", &text[at..at + found.len]),
            }
        });
        shown.rsplit('.').next().unwrap().into()
    }

    #[test]
    fn lazy_gives_up_a_byte_for_a_longer_match() {
        let text = "abc,bcdef.abcdef";
        assert_eq!([cut(text, 0), cut(text, 1)], ["[abc][def]", "a[bcdef]"]);
    }

    #[test]
    fn longest_first_cuts_an_earlier_match_short() {
        let text = "abcde,defghijk.abcdefghijk";
        assert_eq!([cut(text, 1), cut(text, 2)], ["[abcde][fghijk]", "[abc][defghijk]"]);
    }

    #[test]
    fn optimal_passes_over_the_longest_match_when_that_is_cheaper() {
        let text = "abcde,efg;bcdef.abcdefg";
        assert_eq!(cut(text, 3), "[abcd][efg]");
        assert_eq!(cut(text, 2), "[abcde]fg");
    }
}
