//! The search, with all its short cuts, finds what the plain search of the format's page finds.

use std::collections::HashMap;

use fastrand::Rng;

use super::super::chains::{Index, PADDING};
use super::super::hashes::{own_hashes, triple_hashes};
use super::super::inflate::Match;
use super::super::matcher::{Matcher, Search};
use super::super::settings::{Edges, Hash, Settings};
use super::samples::mixture;

struct PlainSearch<'a> {
    data: &'a [u8],
    settings: Settings,
    /// For each position, the last one before it with the same hash.
    own: Vec<Option<usize>>,
    triples: Vec<Option<usize>>,
}

fn earlier_positions(len: usize, fill: impl Fn(&mut [u16])) -> Vec<Option<usize>> {
    let mut hashes = vec![0; len];
    fill(&mut hashes);
    let mut last = HashMap::new();
    hashes.iter().enumerate().map(|(at, hash)| last.insert(hash, at)).collect()
}

impl<'a> PlainSearch<'a> {
    fn new(padded: &'a [u8], settings: Settings) -> Self {
        let len = padded.len() - PADDING;
        Self {
            data: &padded[..len],
            settings,
            own: earlier_positions(len, |hashes| own_hashes(&settings, padded, hashes)),
            triples: earlier_positions(len, |hashes| triple_hashes(padded, hashes)),
        }
    }

    fn find(&self, search: Search) -> Option<Match> {
        let Self { data, settings, .. } = self;
        let Search { at, longer_than, chain, nearer_than } = search;
        let match_from = |from: usize| {
            let len = data[at..].iter().zip(&data[from..]).take(258).take_while(|(a, b)| a == b);
            Match { at: at as u32, len: len.count() as u16, distance: (at - from) as u16 }
        };
        let floor = usize::from(settings.edges == Edges::Zlib);
        let mut reach = usize::from(settings.reach);
        if settings.edges == Edges::Zlib && self.own[at].is_some_and(|from| at - from == reach + 1)
        {
            reach += 1;
        }
        let is_near =
            |from: &usize| *from >= floor && at - from <= reach && at - from < nearer_than;

        let mut best = None;
        let mut best_len = longer_than.max(settings.key_len() - 1);
        let candidates = std::iter::successors(self.own[at], |from| self.own[*from]);
        for found in candidates.take(chain).take_while(is_near).map(match_from) {
            if usize::from(found.len) > best_len {
                best = Some(found);
                best_len = found.len.into();
                if found.len >= settings.nice {
                    break;
                }
            }
        }
        if best.is_none()
            && settings.hash == Hash::Libdeflate
            && settings.min_len == 3
            && longer_than < 3
        {
            let found = self.triples[at].filter(is_near).map(match_from);
            best = found.filter(|found| found.len >= 3).map(|found| Match { len: 3, ..found });
        }
        best
    }
}

#[test]
fn short_cuts_change_no_result() {
    let mut index = Index::default();
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let hashes = [Hash::Zlib, Hash::MinizFast, Hash::ZlibNg, Hash::Libdeflate, Hash::Go];
        let settings = Settings {
            hash: hashes[random.usize(..hashes.len())],
            hash_bits: random.u16(8..=16),
            edges: if random.bool() { Edges::Zlib } else { Edges::Plain },
            reach: if random.bool() { 32767 } else { random.u16(1..32768) },
            min_len: random.u16(3..=9),
            chain: 1 << random.u16(4..=12),
            nice: if random.bool() { 258 } else { random.u16(3..40) },
            ..Settings::FIRST
        };
        let len = random.usize(1..150_000);
        let mut data = mixture(len, seed);
        if seed % 4 == 0 {
            data.iter_mut().for_each(|byte| *byte = u8::from(*byte % 8 == 1));
        }
        data.extend([0; PADDING]);

        let plain_search = PlainSearch::new(&data, settings);
        let mut matcher = Matcher::new(&mut index, settings, &data);
        let mut at = 0;
        while at < len {
            let search = Search {
                at,
                longer_than: if random.bool() { 2 } else { random.usize(2..50) },
                chain: usize::from(settings.chain) >> random.u32(..3),
                nearer_than: if random.bool() { usize::MAX } else { random.usize(1..=32768) },
            };
            assert_eq!(matcher.find(search), plain_search.find(search), "seed {seed}");
            // A long step is what a stored block does.
            at += if random.u16(..4000) == 0 { 40_000 } else { random.usize(1..60) };
        }
    }
}
