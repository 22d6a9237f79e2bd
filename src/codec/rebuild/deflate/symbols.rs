//! Deflate's alphabets and limits, from RFC 1951.

pub const WINDOW: usize = 32 << 10;
pub const MIN_MATCH: usize = 3;
pub const MAX_MATCH: usize = 258;
pub const MAX_CODE_LEN: usize = 15;

pub const END_OF_BLOCK: usize = 256;
pub const FIRST_LENGTH_SYMBOL: usize = 257;
/// Literals, the end of a block, and lengths.
pub const LITERAL_SYMBOLS: usize = 286;
pub const DISTANCE_SYMBOLS: usize = 30;

/// The numbers that a symbol stands for: `base` plus what its extra bits say.
#[derive(Clone, Copy)]
pub struct Span {
    pub base: u16,
    pub extra_bits: u8,
}

pub const LENGTH_SPANS: [Span; LITERAL_SYMBOLS - FIRST_LENGTH_SYMBOL] = {
    let mut spans = spans(MIN_MATCH as u16, 4);
    spans[spans.len() - 1] = Span { base: MAX_MATCH as u16, extra_bits: 0 };
    spans
};
pub const DISTANCE_SPANS: [Span; DISTANCE_SYMBOLS] = spans(1, 2);

/// After two groups of symbols with no extra bits, each group has one more.
const fn spans<const N: usize>(mut base: u16, group: usize) -> [Span; N] {
    let mut spans = [Span { base, extra_bits: 0 }; N];
    let mut symbol = 0;
    while symbol < N {
        let extra_bits = (symbol / group).saturating_sub(1) as u8;
        spans[symbol] = Span { base, extra_bits };
        base += 1 << extra_bits;
        symbol += 1;
    }
    spans
}

/// The place in `LENGTH_SPANS` of a match's length.
#[inline(always)]
pub fn length_span(len: u16) -> usize {
    if usize::from(len) == MAX_MATCH {
        LENGTH_SPANS.len() - 1
    } else {
        span_of(u32::from(len) - MIN_MATCH as u32, 2)
    }
}

#[inline(always)]
pub fn distance_span(distance: u16) -> usize {
    span_of(u32::from(distance) - 1, 1)
}

#[inline(always)]
fn span_of(offset: u32, group_bits: u32) -> usize {
    let extra_bits = (offset | 1 << group_bits).ilog2() - group_bits;
    ((extra_bits << group_bits) + (offset >> extra_bits)) as usize
}

/// How often a block uses each symbol.
pub struct SymbolCounts {
    pub literals: [u32; LITERAL_SYMBOLS],
    pub distances: [u32; DISTANCE_SYMBOLS],
}

impl SymbolCounts {
    pub fn of_empty_block() -> Self {
        let mut literals = [0; LITERAL_SYMBOLS];
        literals[END_OF_BLOCK] = 1;
        Self { literals, distances: [0; DISTANCE_SYMBOLS] }
    }
}

/// The code lengths of a fixed block. Each code has two symbols more than may be used.
pub const FIXED_LITERAL_LENS: [u8; LITERAL_SYMBOLS + 2] = {
    let mut lens = [8; LITERAL_SYMBOLS + 2];
    let mut symbol = 144;
    while symbol < 280 {
        lens[symbol] = if symbol < END_OF_BLOCK { 9 } else { 7 };
        symbol += 1;
    }
    lens
};
pub const FIXED_DISTANCE_LENS: [u8; DISTANCE_SYMBOLS + 2] = [5; DISTANCE_SYMBOLS + 2];
