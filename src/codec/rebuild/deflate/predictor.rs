//! Predicts an encoder's next token from the matches that it would find and the way that it chooses among them.

use super::inflate::Match;
use super::matcher::{Matcher, Search};
use super::settings::Parse;
use super::symbols::MIN_MATCH;

/// A match, or `None` for a literal.
pub type Token = Option<Match>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The match, or a literal if none was found.
    Take,
    /// A literal, since the match is short and far.
    TooFar,
    /// A literal, since a better match follows.
    Wait,
}

#[derive(Clone, Copy)]
pub struct Guess {
    pub found: Option<Match>,
    pub verdict: Verdict,
    /// The match at the next byte that `found` was compared with.
    pub rival: Option<Match>,
}

impl Guess {
    #[inline(always)]
    pub fn token(&self) -> Token {
        self.found.filter(|_| self.verdict == Verdict::Take)
    }
}

// libdeflate's margins for a match that starts one byte later, and two.
const MARGIN_FOR_ONE: i32 = 2;
const MARGIN_FOR_TWO: i32 = 6;
/// zlib-ng stretches no match beyond this length, and none this close to the end of its input.
const MAX_STRETCHED: usize = 256;
const STRETCH_MARGIN: usize = 262;

/// How much better `rival` is: a byte of length is worth four bits of distance.
pub fn gain(found: Match, rival: Match) -> i32 {
    let worth = |it: Match| 4 * i32::from(it.len) - it.distance.ilog2() as i32;
    worth(rival) - worth(found)
}

pub struct Predictor<'a> {
    pub matcher: Matcher<'a>,
    /// A match that was found ahead, and will not be searched for again.
    ahead: Option<Match>,
}

impl<'a> Predictor<'a> {
    pub fn new(matcher: Matcher<'a>) -> Self {
        Self { matcher, ahead: None }
    }

    /// No match of the coming block ends after `ceiling`.
    pub fn start_block(&mut self, ceiling: usize) {
        self.matcher.ceiling = ceiling;
        self.ahead = self.ahead.filter(|ahead| ahead.end() <= ceiling);
    }

    fn whole_search(&self, at: usize) -> Search {
        let settings = &self.matcher.settings;
        Search {
            at,
            longer_than: usize::from(settings.min_len) - 1,
            chain: settings.chain.into(),
            nearer_than: usize::MAX,
        }
    }

    /// The best match that is nearer than `than`.
    pub fn find_nearer(&mut self, than: Match) -> Option<Match> {
        self.matcher.find(Search {
            nearer_than: than.distance.into(),
            ..self.whole_search(than.at as usize)
        })
    }

    #[inline(always)]
    pub fn guess(&mut self, at: usize) -> Guess {
        let found = match self.ahead.take() {
            Some(ahead) if ahead.at as usize == at => Some(ahead),
            Some(ahead) if ahead.at as usize == at + 1 => {
                self.ahead = Some(ahead);
                return Guess { found: None, verdict: Verdict::Wait, rival: None };
            }
            _ => self.matcher.find(self.whole_search(at)),
        };
        let mut guess = Guess { found, verdict: Verdict::Take, rival: None };
        let Some(found) = found else { return guess };
        let settings = self.matcher.settings;
        if found.len == settings.min_len && found.distance > settings.too_far {
            guess.verdict = Verdict::TooFar;
            return guess;
        }
        if found.len >= settings.lazy {
            return guess;
        }
        let chain = usize::from(settings.chain);
        let next =
            Search { at: at + 1, longer_than: found.len.into(), chain, nearer_than: usize::MAX };
        match settings.parse {
            Parse::Fast | Parse::FastWithLast => return guess,
            Parse::Lazy => {
                guess.rival = self.matcher.find(Search {
                    chain: if found.len >= settings.good { chain / 4 } else { chain },
                    ..next
                });
                self.ahead = guess.rival;
            }
            Parse::Weighing | Parse::WeighingTwo => {
                let next = Search { longer_than: next.longer_than - 1, ..next };
                guess.rival = self.matcher.find(Search { chain: chain / 2, ..next });
                self.ahead = guess.rival.filter(|rival| gain(found, *rival) > MARGIN_FOR_ONE);
                if self.ahead.is_none() && settings.parse == Parse::WeighingTwo {
                    let rival = self.matcher.find(Search { at: at + 2, chain: chain / 4, ..next });
                    self.ahead = rival.filter(|rival| gain(found, *rival) > MARGIN_FOR_TWO);
                }
            }
            Parse::Stretching => return self.stretch_next(found),
        }
        if self.ahead.is_some() {
            guess.verdict = Verdict::Wait;
        }
        guess
    }

    fn stretch_next(&mut self, found: Match) -> Guess {
        let mut guess = Guess { found: Some(found), verdict: Verdict::Take, rival: None };
        let at = found.at as usize;
        if at + STRETCH_MARGIN >= self.matcher.ceiling {
            return guess;
        }
        self.ahead = self.matcher.find(self.whole_search(found.end()));
        let Some(mut next) = self.ahead else { return guess };
        let data = self.matcher.data;
        let distance = usize::from(next.distance);
        let mut start = found.end();
        while start > at.max(distance + 1)
            && next.end() - start < MAX_STRETCHED
            && data[start - 1] == data[start - 1 - distance]
        {
            start -= 1;
        }
        next = Match { at: start as u32, len: (next.end() - start) as u16, ..next };
        if start == at {
            guess.found = Some(next);
            self.ahead = None;
        } else if start == at + 1 {
            guess.verdict = Verdict::Wait;
            self.ahead = Some(next);
        }
        guess
    }

    /// Tells the predictor of a match that the encoder really wrote.
    #[inline(always)]
    pub fn pass(&mut self, taken: Match) {
        debug_assert!(usize::from(taken.len) >= MIN_MATCH);
        let settings = &self.matcher.settings;
        if !settings.hashes_every_byte() && taken.len > settings.lazy {
            let hashed_again = taken.end() - usize::from(settings.parse == Parse::FastWithLast);
            self.matcher.skip(taken.at as usize, hashed_again);
        }
    }
}
