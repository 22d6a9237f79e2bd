//! The settings of known encoders at each of their levels, the likeliest first. None of this is part of the format.

use super::settings::{Edges, Hash, Parse, Settings};
use super::symbols::WINDOW;

const ANY_DISTANCE: u16 = WINDOW as u16;

#[derive(Clone, Copy)]
struct Effort {
    good: u16,
    lazy: u16,
    nice: u16,
    chain: u16,
}

const fn effort(good: u16, lazy: u16, nice: u16, chain: u16) -> Effort {
    Effort { good, lazy, nice, chain }
}

const fn level(base: Settings, parse: Parse, effort: Effort) -> Settings {
    let Effort { good, lazy, nice, chain } = effort;
    Settings { parse, good, lazy, nice, chain, ..base }
}

const ZLIB_BASE: Settings = Settings::FIRST;
const ZLIB_FAST_BASE: Settings = Settings { too_far: ANY_DISTANCE, ..ZLIB_BASE };

/// Levels 6, 9, 1, 5, 7, 8, 4, 2 and 3 of zlib, gzip and Info-ZIP.
pub const ZLIB: &[Settings] = &[
    level(ZLIB_BASE, Parse::Lazy, effort(8, 16, 128, 128)),
    level(ZLIB_BASE, Parse::Lazy, effort(32, 258, 258, 4096)),
    level(ZLIB_FAST_BASE, Parse::Fast, effort(8, 4, 8, 4)),
    level(ZLIB_BASE, Parse::Lazy, effort(8, 16, 32, 32)),
    level(ZLIB_BASE, Parse::Lazy, effort(8, 32, 128, 256)),
    level(ZLIB_BASE, Parse::Lazy, effort(32, 128, 258, 1024)),
    level(ZLIB_BASE, Parse::Lazy, effort(4, 4, 16, 16)),
    level(ZLIB_FAST_BASE, Parse::Fast, effort(8, 5, 16, 8)),
    level(ZLIB_FAST_BASE, Parse::Fast, effort(8, 6, 32, 32)),
];

pub const ONLY_LITERALS: Settings = Settings { chain: 0, ..ZLIB_BASE };
pub const ONLY_RUNS: Settings =
    Settings { edges: Edges::Plain, reach: 1, chain: 1, lazy: 0, ..ZLIB_BASE };

const MINIZ_BASE: Settings = Settings { reach: ANY_DISTANCE - 258, too_far: 8191, ..ZLIB_BASE };
const MINIZ_FAST_BASE: Settings = Settings {
    hash: Hash::MinizFast,
    hash_bits: 12,
    edges: Edges::Plain,
    reach: ANY_DISTANCE,
    ..MINIZ_BASE
};

/// miniz counts its candidates in threes, and a near miss uses up a whole three, so these chains are averages.
const MINIZ: &[Settings] = &[
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 120)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 760)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 500)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 248)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 28)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 128, 258, 14)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 0, 258, 28)),
    level(MINIZ_BASE, Parse::Lazy, effort(32, 0, 258, 4)),
];
const MINIZ_FAST: &[Settings] = &[level(MINIZ_FAST_BASE, Parse::Fast, effort(8, 0, 258, 1))];

const NG_BASE: Settings = Settings {
    hash: Hash::ZlibNg,
    hash_bits: 16,
    min_len: 4,
    reach: ZLIB_BASE.reach,
    too_far: ANY_DISTANCE,
    ..ZLIB_BASE
};

const ZLIB_NG: &[Settings] = &[
    level(NG_BASE, Parse::Stretching, effort(8, 258, 128, 128)),
    level(NG_BASE, Parse::Stretching, effort(8, 258, 32, 32)),
    level(NG_BASE, Parse::FastWithLast, effort(8, 192, 32, 24)),
    level(NG_BASE, Parse::FastWithLast, effort(8, 96, 16, 6)),
];
const ZLIB_NG_FAST: &[Settings] = &[
    level(NG_BASE, Parse::Fast, effort(8, 0, 258, 1)),
    level(NG_BASE, Parse::FastWithLast, effort(8, 4, 8, 4)),
];
/// Chromium's zlib, with its own hash of four bytes, is also close to these.
const ZLIB_NG_LAZY: &[Settings] = &[
    level(NG_BASE, Parse::Lazy, effort(8, 32, 128, 256)),
    level(NG_BASE, Parse::Lazy, effort(8, 16, 128, 128)),
    level(NG_BASE, Parse::Lazy, effort(32, 128, 258, 1024)),
    level(NG_BASE, Parse::Lazy, effort(32, 258, 258, 4096)),
];

const LIBDEFLATE_BASE: Settings = Settings {
    hash: Hash::Libdeflate,
    hash_bits: 16,
    edges: Edges::Plain,
    reach: ANY_DISTANCE - 1,
    too_far: 8192,
    ..ZLIB_BASE
};
const LIBDEFLATE_GREEDY_BASE: Settings = Settings { too_far: 4096, ..LIBDEFLATE_BASE };

pub const LIBDEFLATE: &[Settings] = &[
    level(LIBDEFLATE_BASE, Parse::Weighing, effort(8, 65, 65, 35)),
    level(LIBDEFLATE_BASE, Parse::Weighing, effort(8, 30, 30, 16)),
    level(LIBDEFLATE_BASE, Parse::Weighing, effort(8, 130, 130, 100)),
    level(LIBDEFLATE_BASE, Parse::WeighingTwo, effort(8, 258, 258, 600)),
    level(LIBDEFLATE_BASE, Parse::WeighingTwo, effort(8, 258, 258, 300)),
];
pub const LIBDEFLATE_GREEDY: &[Settings] = &[
    level(LIBDEFLATE_GREEDY_BASE, Parse::Lazy, effort(8, 0, 10, 6)),
    level(LIBDEFLATE_GREEDY_BASE, Parse::Lazy, effort(8, 0, 14, 12)),
    level(LIBDEFLATE_GREEDY_BASE, Parse::Lazy, effort(8, 0, 30, 16)),
    level(
        Settings { hash_bits: 15, min_len: 4, too_far: ANY_DISTANCE, ..LIBDEFLATE_BASE },
        Parse::Lazy,
        effort(8, 0, 32, 2),
    ),
];

/// Go's hash has one bit more, which seldom matters.
const GO_BASE: Settings = Settings {
    hash: Hash::Go,
    hash_bits: 16,
    edges: Edges::Plain,
    reach: ANY_DISTANCE,
    min_len: 4,
    ..ZLIB_BASE
};

const GO: &[Settings] = &[
    level(GO_BASE, Parse::Lazy, effort(258, 16, 128, 128)),
    level(GO_BASE, Parse::Lazy, effort(258, 258, 258, 4096)),
    level(GO_BASE, Parse::Lazy, effort(258, 16, 32, 32)),
    level(GO_BASE, Parse::Lazy, effort(258, 32, 128, 256)),
    level(GO_BASE, Parse::Lazy, effort(258, 128, 258, 1024)),
    level(GO_BASE, Parse::Lazy, effort(258, 4, 16, 16)),
];
const GO_FAST: &[Settings] = &[
    level(GO_BASE, Parse::Fast, effort(258, 5, 16, 8)),
    level(GO_BASE, Parse::Fast, effort(258, 6, 32, 32)),
];
/// Go's quickest level has an encoder of its own, with libdeflate's hash by chance.
const GO_QUICKEST: &[Settings] = &[level(
    Settings { hash: Hash::Libdeflate, hash_bits: 14, too_far: ANY_DISTANCE, ..GO_BASE },
    Parse::FastWithLast,
    effort(258, 0, 258, 1),
)];

const THOROUGH_BASE: Settings =
    Settings { edges: Edges::Plain, reach: ANY_DISTANCE, too_far: ANY_DISTANCE, ..ZLIB_BASE };

/// For zopfli, 7-Zip and others that weigh every choice, and for zlib-ng at level 9.
const THOROUGH: &[Settings] = &[
    level(THOROUGH_BASE, Parse::Weighing, effort(258, 258, 258, 4096)),
    level(THOROUGH_BASE, Parse::Lazy, effort(258, 258, 258, 4096)),
    level(THOROUGH_BASE, Parse::Weighing, effort(258, 32, 32, 4096)),
];

/// The first level of each stands for the rest in a first round of trials.
pub const OTHERS: &[&[Settings]] = &[
    THOROUGH,
    MINIZ,
    LIBDEFLATE,
    ZLIB_NG,
    GO,
    ZLIB_NG_LAZY,
    LIBDEFLATE_GREEDY,
    MINIZ_FAST,
    ZLIB_NG_FAST,
    GO_FAST,
    GO_QUICKEST,
];
