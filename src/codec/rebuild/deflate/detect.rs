//! Finds the settings that predict a piece best, by short trials. Any answer is correct; a poor one only costs space.

use std::ops::Range;

use super::chains::Index;
use super::encoders::{LIBDEFLATE, LIBDEFLATE_GREEDY, ONLY_LITERALS, ONLY_RUNS, OTHERS, ZLIB};
use super::inflate::Kind;
use super::matcher::Matcher;
use super::piece::{Extent, Piece, take_token};
use super::predictor::{Predictor, Token};
use super::settings::{Edges, Hash, Parse, Settings, ZLIB_MARGIN};
use super::symbols::WINDOW;
use super::work::{max_work, max_work_to_detect};

/// Settings that get this many matches right are taken for the encoder's own.
const MATCHES_TO_CONFIRM: usize = 12_000;
/// Settings that all have misses are compared on this many matches.
const MATCHES_TO_COMPARE: usize = 6_000;
/// With fewer matches, only the levels of the likeliest encoder are worth a trial.
const MATCHES_TO_TRY_ALL: usize = 500;
/// No trial looks at more bytes than this.
const MAX_TRIAL_LEN: usize = 1 << 20;
/// A miss costs this many times more if the true match is one that the search did not come across.
const UNSEEN_COST: usize = 4;
/// And this many if the chains leave positions out, since its distance is then spelt in full.
const UNLISTED_COST: usize = 8;
/// The chains of a piece that continues a stream are not quite the encoder's at first.
const COST_OF_CONTINUING: usize = 2 * UNSEEN_COST;
/// zlib's filtered strategy, which libpng uses, has no shorter matches.
const FILTERED_MIN_LEN: u16 = 6;
/// libdeflate picks its shortest length from the data, up to this.
const MAX_LIBDEFLATE_MIN_LEN: u16 = 9;

/// What the tokens tell at a glance.
struct Facts {
    min_len: u16,
    max_distance: u16,
    /// The greatest distance among the matches of `min_len`.
    max_short_distance: u16,
}

impl Facts {
    fn of(piece: &Piece) -> Self {
        let min_len = piece.matches.iter().map(|it| it.len).min().unwrap_or(u16::MAX);
        let max_distance = piece.matches.iter().map(|it| it.distance).max().unwrap_or(0);
        let max_short_distance = piece
            .matches
            .iter()
            .filter(|it| it.len == min_len)
            .map(|it| it.distance)
            .max()
            .unwrap_or(0);
        Self { min_len, max_distance, max_short_distance }
    }

    fn allow(&self, settings: &Settings) -> bool {
        self.max_distance <= settings.reach + u16::from(settings.edges == Edges::Zlib)
            && (self.min_len > settings.min_len
                || (self.min_len == settings.min_len
                    && self.max_short_distance <= settings.too_far))
    }

    /// Gives a level of libdeflate the shortest length that the piece has.
    fn fit(&self, settings: Settings) -> Settings {
        if settings.hash != Hash::Libdeflate || self.min_len <= settings.min_len {
            return settings;
        }
        Settings {
            min_len: self.min_len.min(MAX_LIBDEFLATE_MIN_LEN),
            too_far: WINDOW as u16,
            ..settings
        }
    }
}

/// `last` is what the piece before had, and costs least to state.
pub fn detect(index: &mut Index, piece: &Piece, last: Settings) -> Settings {
    let facts = Facts::of(piece);
    let work_left = max_work_to_detect(piece.plain_len());
    let mut trials = Trials { index, piece, best: last, best_cost: usize::MAX, work_left };
    if facts.allow(&last) && trials.is_exact(last) {
        return last;
    }
    if piece.matches.is_empty() {
        return ONLY_LITERALS;
    }
    let mut zlib_levels = zlib_levels(piece, &facts);
    zlib_levels.retain(|settings| facts.allow(settings));
    if let Some(exact) =
        zlib_levels.iter().find(|settings| **settings != last && trials.is_exact(**settings))
    {
        return *exact;
    }

    trials.compare(last);
    let mut best_encoder: &[Settings] = &[];
    for levels in OTHERS {
        let first = facts.fit(levels[0]);
        if facts.allow(&first) && (trials.compare(first) || first == trials.best) {
            best_encoder = levels;
        }
    }
    for &settings in best_encoder.iter().skip(1) {
        trials.compare(facts.fit(settings));
    }
    for settings in zlib_levels {
        trials.compare(settings);
    }
    if piece.matches.len() >= MATCHES_TO_TRY_ALL {
        for levels in OTHERS.iter().filter(|levels| **levels != best_encoder) {
            for level in levels.iter().skip(1).map(|level| facts.fit(*level)) {
                if facts.allow(&level) {
                    trials.compare(level);
                }
            }
        }
        // libdeflate changes its shortest length as it goes, so the piece's shortest may be a rare one.
        for level in LIBDEFLATE.iter().chain(LIBDEFLATE_GREEDY) {
            let min_len = facts.min_len.saturating_add(1).min(MAX_LIBDEFLATE_MIN_LEN);
            trials.compare(Settings { min_len, too_far: WINDOW as u16, ..*level });
        }
    }
    trials.best
}

/// zlib's levels, with each strategy, window and size of hash that the piece suggests.
fn zlib_levels(piece: &Piece, facts: &Facts) -> Vec<Settings> {
    // zlib's `memLevel` sets both the size of a full block and that of the hash. gzip has full blocks of 2^15 - 1.
    let full_block_bits = piece.blocks.iter().find_map(|block| match block.extent {
        Extent::Tokens(count @ 127..=16383) if (count + 1).is_power_of_two() => {
            Some(count.trailing_ones() as u16)
        }
        _ => None,
    });
    let hash_sizes = full_block_bits.map_or(vec![15, 16], |bits| vec![bits + 1]);
    let mut reaches = vec![Settings::FIRST.reach];
    let least_window =
        usize::from(facts.max_distance.saturating_add(ZLIB_MARGIN - 1)).next_power_of_two();
    if least_window < WINDOW && piece.end() + usize::from(ZLIB_MARGIN) > least_window {
        reaches.push(least_window as u16 - ZLIB_MARGIN);
    }

    let mut levels = Vec::new();
    if facts.max_distance == 1 {
        levels.push(ONLY_RUNS);
    }
    for reach in reaches {
        for &hash_bits in &hash_sizes {
            let plain = ZLIB.iter().map(|level| Settings { hash_bits, reach, ..*level });
            let lazy = plain.clone().filter(|level| level.parse == Parse::Lazy);
            levels.extend(lazy.map(|level| Settings {
                min_len: FILTERED_MIN_LEN,
                too_far: WINDOW as u16,
                ..level
            }));
            levels.extend(plain);
        }
    }
    levels
}

struct Trials<'a> {
    index: &'a mut Index,
    piece: &'a Piece,
    best: Settings,
    best_cost: usize,
    work_left: usize,
}

impl Trials<'_> {
    fn is_exact(&mut self, settings: Settings) -> bool {
        let max_cost = if self.piece.window_len == 0 { 0 } else { COST_OF_CONTINUING };
        self.cost(settings, MATCHES_TO_CONFIRM, max_cost).is_some()
    }

    /// True if these are the best settings so far.
    fn compare(&mut self, settings: Settings) -> bool {
        if self.best_cost == 0 || (settings == self.best && self.best_cost != usize::MAX) {
            return false;
        }
        let Some(cost) = self.cost(settings, MATCHES_TO_COMPARE, self.best_cost - 1) else {
            return false;
        };
        self.best = settings;
        self.best_cost = cost;
        true
    }

    /// Weighs the misses among the first matches. None once they exceed `max_cost`, or take too much work.
    fn cost(&mut self, settings: Settings, match_count: usize, max_cost: usize) -> Option<usize> {
        if self.work_left == 0 {
            return None;
        }
        let piece = self.piece;
        // An encoder may have left out of its chains any part of the window, so the bytes that reach it mislead.
        let skips_start = piece.window_len > 0 && piece.plain_len() > 2 * WINDOW;
        let start = piece.window_len + if skips_start { WINDOW } else { 0 };
        let skipped = piece.matches.partition_point(|it| (it.at as usize) < start);
        let first_left = piece.matches.get(skipped + match_count);
        let len = (first_left.map_or(piece.end(), |it| it.at as usize) - start).min(MAX_TRIAL_LEN);
        let mut trial = Trial {
            predictor: Predictor::new(Matcher::new(self.index, settings, &piece.data)),
            at: piece.window_len,
            max_cost,
            max_work: max_work(piece.plain_len().min(4 * len)).min(self.work_left),
        };
        let cost = trial.run(piece, start..start + len);
        // Hashing a byte takes about as long as a step.
        let work = trial.predictor.matcher.work + trial.at;
        self.work_left = self.work_left.saturating_sub(work);
        cost
    }
}

struct Trial<'a> {
    predictor: Predictor<'a>,
    at: usize,
    max_cost: usize,
    max_work: usize,
}

impl Trial<'_> {
    fn run(&mut self, piece: &Piece, compared: Range<usize>) -> Option<usize> {
        let mut coming = &piece.matches[..];
        let mut cost = 0;
        for block in &piece.blocks {
            let is_flushed = matches!(block.extent, Extent::Bytes(_));
            self.predictor.start_block(if is_flushed { block.end } else { piece.end() });
            if block.forgets {
                self.predictor.matcher.forget_before(self.at);
            }
            if let Kind::Stored { .. } = block.kind {
                self.at = block.end;
            }
            while self.at < block.end.min(compared.end) {
                let actual = take_token(&mut coming, self.at);
                let next = actual.map_or(self.at + 1, |taken| taken.end());
                // gzip compares beyond the end of its input, so its last match says little.
                if self.at >= compared.start && next != piece.end() {
                    cost += self.cost_of(actual);
                }
                self.at = next;
                if cost > self.max_cost || self.predictor.matcher.work > self.max_work {
                    return None;
                }
                if let Some(taken) = actual {
                    self.predictor.pass(taken);
                }
            }
            if self.at >= compared.end {
                break;
            }
        }
        Some(cost)
    }

    #[inline(always)]
    fn cost_of(&mut self, actual: Token) -> usize {
        let guess = self.predictor.guess(self.at);
        if actual == guess.token() {
            return 0;
        }
        let is_unseen = actual
            .is_some_and(|actual| guess.found.is_none_or(|found| found.distance < actual.distance));
        if !is_unseen {
            1
        } else if self.predictor.matcher.settings.hashes_every_byte() {
            UNSEEN_COST
        } else {
            UNLISTED_COST
        }
    }
}
