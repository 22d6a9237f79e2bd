//! Codes whether each token is the predicted one, and what it is if not.

use super::coder::{Bit, Coder, Number};
use super::inflate::Match;
use super::predictor::{Guess, Predictor, Token, gain};
use super::symbols::{MIN_MATCH, WINDOW};
use crate::codec::{Error, Result};

const BAD_MATCH: Error = Error::Corrupt("a deflate match is impossible");

// While misses are rare, one context serves all tokens, since each context costs bits to learn.
const UNREST_PER_MISS: u32 = 512;
const MAX_CALM_UNREST: u32 = 3 * UNREST_PER_MISS;
const MAX_UNREST: u32 = 16 * UNREST_PER_MISS;

/// How many ever nearer matches are offered for a missed one.
const MAX_OFFERS: usize = 8;
/// Coding a miss takes about as long as this many steps along a chain, and each offer as many again.
const MISS_WORK: usize = 16;

const CASES: usize = 5;
const LEN_CLASSES: usize = 9;
const DISTANCE_CLASSES: usize = 4;
const RIVAL_CLASSES: usize = 6;

/// What the last token was.
#[derive(Clone, Copy, Default)]
enum Last {
    #[default]
    PredictedLiteral,
    PredictedMatch,
    MissedLiteral,
    MissedMatch,
}

type ByGuess<T> = [[[[T; RIVAL_CLASSES]; DISTANCE_CLASSES]; LEN_CLASSES]; 4];

#[derive(Clone, Default)]
pub struct TokenModel {
    unrest: u32,
    last: Last,
    last_distance: u16,
    is_missed_in_calm: Bit,
    is_missed: [ByGuess<Bit>; 3],
    is_literal: ByGuess<Bit>,
    is_offered_distance: [[[Bit; DISTANCE_CLASSES]; LEN_CLASSES]; CASES],
    is_nearer: [[Bit; LEN_CLASSES]; CASES],
    cut: [[Number; LEN_CLASSES]; CASES],
    is_last_distance: Bit,
    last_distance_cut: Number,
    is_longer: [Bit; LEN_CLASSES],
    len_difference: [[Number; LEN_CLASSES]; 2],
    is_listed: [Bit; 2],
    place_in_list: [Number; 2],
    distance: Number,
}

fn len_class(found: Option<Match>) -> usize {
    match found.map_or(0, |found| usize::from(found.len)) {
        0 => 0,
        len @ ..=6 => len - 2,
        7..=9 => 5,
        10..=19 => 6,
        20..=257 => 7,
        _ => 8,
    }
}

fn distance_class(found: Option<Match>) -> usize {
    match found.map_or(0, |found| found.distance) {
        0..=64 => 0,
        65..=1024 => 1,
        1025..=8192 => 2,
        _ => 3,
    }
}

fn by_guess<'a>(bits: &'a mut ByGuess<Bit>, last: Last, guess: &Guess) -> &'a mut Bit {
    let rival_class = match guess.found.zip(guess.rival).map(|(found, rival)| gain(found, rival)) {
        None => 0,
        Some(..=0) => 1,
        Some(1..=2) => 2,
        Some(3..=5) => 3,
        Some(6..=11) => 4,
        Some(_) => 5,
    };
    &mut bits[last as usize][len_class(guess.found)][distance_class(guess.found)][rival_class]
}

impl TokenModel {
    /// A match that this returns lies within the data and below the ceiling.
    #[inline(always)]
    pub fn code<C: Coder>(
        &mut self,
        coder: &mut C,
        predictor: &mut Predictor,
        at: usize,
        actual: Token,
    ) -> Result<Token> {
        let guess = predictor.guess(at);
        let mut token = guess.token();
        let model = match self.unrest {
            ..=MAX_CALM_UNREST => &mut self.is_missed_in_calm,
            _ => by_guess(&mut self.is_missed[guess.verdict as usize], self.last, &guess),
        };
        if coder.bit(model, actual != token) {
            token = self.code_miss(coder, predictor, at, &guess, actual)?;
            self.unrest = (self.unrest + UNREST_PER_MISS).min(MAX_UNREST);
            self.last = if token.is_some() { Last::MissedMatch } else { Last::MissedLiteral };
        } else {
            self.unrest = self.unrest.saturating_sub(1);
            self.last = if token.is_some() { Last::PredictedMatch } else { Last::PredictedLiteral };
        }
        if let Some(taken) = token {
            self.last_distance = taken.distance;
            predictor.pass(taken);
        }
        Ok(token)
    }

    #[inline(never)]
    fn code_miss<C: Coder>(
        &mut self,
        coder: &mut C,
        predictor: &mut Predictor,
        at: usize,
        guess: &Guess,
        actual: Token,
    ) -> Result<Token> {
        predictor.matcher.work += MISS_WORK;
        if guess.token().is_some()
            && coder.bit(by_guess(&mut self.is_literal, self.last, guess), actual.is_none())
        {
            return Ok(None);
        }
        let actual = actual.unwrap_or(Match { at: 0, len: 0, distance: 0 });

        // An encoder that weighs its choices, or gives up sooner, takes a nearer match than the longest, or cuts one.
        let mut offer = guess.found;
        for nth in 0..MAX_OFFERS {
            let Some(offered) = offer else { break };
            let case = match (nth, guess.verdict) {
                (0, verdict) => verdict as usize,
                (1, _) => 3,
                _ => 4,
            };
            let class = len_class(offer);
            if coder.bit(
                &mut self.is_offered_distance[case][class][distance_class(offer)],
                actual.distance == offered.distance,
            ) {
                return code_cut(
                    coder,
                    &mut self.cut[case][class],
                    predictor,
                    at,
                    offered.distance,
                    actual,
                );
            }
            if !coder.bit(&mut self.is_nearer[case][class], actual.distance < offered.distance) {
                break;
            }
            predictor.matcher.work += MISS_WORK;
            offer = predictor.find_nearer(offered);
        }
        if coder.bit(&mut self.is_last_distance, actual.distance == self.last_distance) {
            return code_cut(
                coder,
                &mut self.last_distance_cut,
                predictor,
                at,
                self.last_distance,
                actual,
            );
        }
        self.code_unoffered(coder, predictor, at, offer, actual)
    }

    /// Codes the length, and then the distance as a place among those at which so many bytes match.
    fn code_unoffered<C: Coder>(
        &mut self,
        coder: &mut C,
        predictor: &mut Predictor,
        at: usize,
        offer: Option<Match>,
        actual: Match,
    ) -> Result<Token> {
        let matcher = &mut predictor.matcher;
        matcher.work += 2 * MISS_WORK;
        let class = len_class(offer);
        let offered_len = offer.map_or(MIN_MATCH - 1, |offer| offer.len.into());
        let actual_len = usize::from(actual.len);
        let is_longer =
            offer.is_none() || coder.bit(&mut self.is_longer[class], actual_len > offered_len);
        let model = &mut self.len_difference[usize::from(is_longer)][class];
        let len = if is_longer {
            offered_len + 1 + coder.number(model, actual_len.saturating_sub(offered_len + 1))
        } else {
            offered_len.saturating_sub(coder.number(model, offered_len.saturating_sub(actual_len)))
        };
        if !(MIN_MATCH..=matcher.max_len(at)).contains(&len) {
            return Err(BAD_MATCH);
        }

        let actual_distance = usize::from(actual.distance);
        let mut place = None;
        if C::IS_ENCODER {
            place = matcher.distances(at, len).position(|distance| distance == actual_distance);
        }
        let distance = if coder.bit(&mut self.is_listed[usize::from(is_longer)], place.is_some()) {
            match coder.number(&mut self.place_in_list[usize::from(is_longer)], place.unwrap_or(0))
            {
                _ if C::IS_ENCODER => actual_distance,
                place => matcher.distances(at, len).nth(place).ok_or(BAD_MATCH)?,
            }
        } else {
            1 + coder.number(&mut self.distance, actual_distance.saturating_sub(1))
        };
        if distance > at.min(WINDOW) {
            return Err(BAD_MATCH);
        }
        Ok(Some(Match { at: at as u32, len: len as u16, distance: distance as u16 }))
    }
}

/// Codes how much shorter the match is than it could be at its distance.
fn code_cut(
    coder: &mut impl Coder,
    model: &mut Number,
    predictor: &Predictor,
    at: usize,
    distance: u16,
    actual: Match,
) -> Result<Token> {
    if !(1..=at).contains(&distance.into()) {
        return Err(BAD_MATCH);
    }
    let full_len = predictor.matcher.len_at(at, distance.into());
    let len =
        full_len.saturating_sub(coder.number(model, full_len.saturating_sub(actual.len.into())));
    if len < MIN_MATCH {
        return Err(BAD_MATCH);
    }
    Ok(Some(Match { at: at as u32, len: len as u16, distance }))
}
