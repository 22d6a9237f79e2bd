//! The settings that make the predictor act like one encoder at one level, and how they are coded.

use super::coder::{Bit, Coder};
use super::symbols::{MAX_MATCH, MIN_MATCH, WINDOW};
use crate::codec::{Error, Result};

/// The encoder's hash. It matters because a search gives up after so many candidates, false ones included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hash {
    Zlib,
    MinizFast,
    ZlibNg,
    /// With a second hash for matches of three bytes.
    Libdeflate,
    Go,
}

/// How the encoder chooses among the matches that it finds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parse {
    /// Takes every match, and does not hash the inside of one that is longer than `lazy`.
    Fast,
    /// The same, but hashes the last byte of every match.
    FastWithLast,
    /// Drops a match for a longer one at the next byte.
    Lazy,
    /// Drops a match for one at the next byte that is better by length and distance together.
    Weighing,
    /// The same, for the next two bytes.
    WeighingTwo,
    /// Drops a match if the one after it can be stretched back over it.
    Stretching,
}

/// zlib never starts a match at the first byte, and lets its first candidate lie one byte beyond its reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edges {
    Zlib,
    Plain,
}

// The places in these lists are part of the format.
const HASHES: [Hash; 5] = [Hash::Zlib, Hash::MinizFast, Hash::ZlibNg, Hash::Libdeflate, Hash::Go];
const PARSES: [Parse; 6] = [
    Parse::Fast,
    Parse::FastWithLast,
    Parse::Lazy,
    Parse::Weighing,
    Parse::WeighingTwo,
    Parse::Stretching,
];
const EDGES: [Edges; 2] = [Edges::Zlib, Edges::Plain];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    pub hash: Hash,
    pub hash_bits: u16,
    pub parse: Parse,
    pub edges: Edges,
    /// The greatest distance.
    pub reach: u16,
    pub min_len: u16,
    /// A match of `min_len` is dropped if its distance is greater.
    pub too_far: u16,
    /// How many candidates a search looks at.
    pub chain: u16,
    /// After a match this long, the search for a better one looks at a quarter as many.
    pub good: u16,
    /// After a match this long, no better one is looked for.
    pub lazy: u16,
    /// A search ends at the first match this long.
    pub nice: u16,
}

const FIELDS: usize = 11;
const MAX_CHAIN: u16 = 4096;
/// zlib keeps this much of its window for the bytes ahead.
pub const ZLIB_MARGIN: u16 = 263;

impl Settings {
    /// zlib's defaults, which the first piece is coded against.
    pub const FIRST: Self = Self {
        hash: Hash::Zlib,
        hash_bits: 15,
        parse: Parse::Lazy,
        edges: Edges::Zlib,
        reach: WINDOW as u16 - ZLIB_MARGIN,
        min_len: MIN_MATCH as u16,
        too_far: 4096,
        chain: 128,
        good: 8,
        lazy: 16,
        nice: 128,
    };

    /// The fewest bytes that two places share if they have the same hash for a reason.
    pub fn key_len(&self) -> usize {
        if matches!(self.hash, Hash::Zlib | Hash::MinizFast) { 3 } else { 4 }
    }

    pub fn hashes_every_byte(&self) -> bool {
        !matches!(self.parse, Parse::Fast | Parse::FastWithLast)
    }

    fn to_fields(self) -> [u16; FIELDS] {
        let Self {
            hash,
            hash_bits,
            parse,
            edges,
            reach,
            min_len,
            too_far,
            chain,
            good,
            lazy,
            nice,
        } = self;
        [
            hash as u16,
            hash_bits,
            parse as u16,
            edges as u16,
            reach,
            min_len,
            too_far,
            chain,
            good,
            lazy,
            nice,
        ]
    }

    fn from_fields(fields: [u16; FIELDS]) -> Option<Self> {
        let [hash, hash_bits, parse, edges, reach, min_len, too_far, chain, good, lazy, nice] =
            fields;
        let hash = *HASHES.get(usize::from(hash))?;
        let parse = *PARSES.get(usize::from(parse))?;
        let edges = *EDGES.get(usize::from(edges))?;
        let is_valid = (8..=16).contains(&hash_bits)
            && usize::from(reach) + usize::from(edges == Edges::Zlib) <= WINDOW
            && (MIN_MATCH..=MAX_MATCH).contains(&min_len.into())
            && chain <= MAX_CHAIN;
        is_valid.then_some(Self {
            hash,
            hash_bits,
            parse,
            edges,
            reach,
            min_len,
            too_far,
            chain,
            good,
            lazy,
            nice,
        })
    }
}

#[derive(Clone)]
pub struct SettingsModel {
    pub last: Settings,
    has_changed: Bit,
    has_field_changed: [Bit; FIELDS],
}

impl Default for SettingsModel {
    fn default() -> Self {
        Self {
            last: Settings::FIRST,
            has_changed: Bit::default(),
            has_field_changed: Default::default(),
        }
    }
}

impl SettingsModel {
    pub fn code(&mut self, coder: &mut impl Coder, actual: Settings) -> Result<Settings> {
        if coder.bit(&mut self.has_changed, actual != self.last) {
            let mut fields = self.last.to_fields();
            for ((field, actual), model) in
                fields.iter_mut().zip(actual.to_fields()).zip(&mut self.has_field_changed)
            {
                if coder.bit(model, actual != *field) {
                    *field = code_field(coder, actual);
                }
            }
            self.last = Settings::from_fields(fields)
                .ok_or(Error::Corrupt("a deflate encoder's settings are impossible"))?;
        }
        Ok(self.last)
    }
}

/// Most values are the longest length, a power of two, or small.
fn code_field(coder: &mut impl Coder, value: u16) -> u16 {
    let form = match usize::from(value) {
        MAX_MATCH => 0,
        0..16 => 1,
        _ if value.is_power_of_two() => 2,
        _ => 3,
    };
    let value = match coder.raw(2, form) {
        0 => MAX_MATCH,
        1 => coder.raw(4, value.into()),
        2 => 1 << coder.raw(4, value.trailing_zeros() as usize),
        _ => coder.raw(16, value.into()),
    };
    value as u16
}
