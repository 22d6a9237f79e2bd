//! Writes a deflate block from its plain bytes, its matches and its codes.

use std::ops::Range;
use std::sync::LazyLock;

use super::bits::BitWriter;
use super::huffman::{Code, codes};
use super::inflate::{Kind, Match};
use super::piece::Block;
use super::symbols::{
    DISTANCE_SPANS, DISTANCE_SYMBOLS, END_OF_BLOCK, FIRST_LENGTH_SYMBOL, FIXED_DISTANCE_LENS,
    FIXED_LITERAL_LENS, LENGTH_SPANS, LITERAL_SYMBOLS, Span, distance_span, length_span,
};
use crate::codec::{Error, Result};

struct Codes {
    literals: [Code; LITERAL_SYMBOLS],
    distances: [Code; DISTANCE_SYMBOLS],
}

static FIXED: LazyLock<Codes> = LazyLock::new(|| Codes {
    literals: codes(&FIXED_LITERAL_LENS),
    distances: codes(&FIXED_DISTANCE_LENS),
});

/// The block begins at `start` in `data`. A stored block has no use for `matches`.
pub fn emit(
    bits: &mut BitWriter,
    block: &Block,
    data: &[u8],
    start: usize,
    matches: &[Match],
) -> Result<()> {
    bits.put(block.is_final.into(), 1);
    match &block.kind {
        Kind::Stored { padding } => {
            let len = u16::try_from(block.end - start)
                .map_err(|_| Error::Corrupt("a stored deflate block is too long"))?;
            bits.put(0, 2);
            bits.put_padding(*padding);
            bits.put(u32::from(len) | u32::from(!len) << 16, 32);
            bits.put_bytes(&data[start..block.end]);
        }
        Kind::Fixed => {
            bits.put(1, 2);
            emit_tokens(bits, &FIXED, data, start..block.end, matches);
        }
        Kind::Dynamic(header) => {
            bits.put(2, 2);
            header.write(bits);
            let codes = Codes {
                literals: codes(header.literal_lens()),
                distances: codes(header.distance_lens()),
            };
            emit_tokens(bits, &codes, data, start..block.end, matches);
        }
    }
    Ok(())
}

fn emit_tokens(
    writer: &mut BitWriter,
    codes: &Codes,
    data: &[u8],
    positions: Range<usize>,
    matches: &[Match],
) {
    // A copy that the compiler can keep in registers.
    let mut bits = std::mem::take(writer);
    let mut at = positions.start;
    for taken in matches {
        emit_literals(&mut bits, codes, &data[at..taken.at as usize]);
        let span = length_span(taken.len);
        let len = spell(codes.literals[FIRST_LENGTH_SYMBOL + span], LENGTH_SPANS[span], taken.len);
        let span = distance_span(taken.distance);
        let distance = spell(codes.distances[span], DISTANCE_SPANS[span], taken.distance);
        bits.put_wide(len.bits | distance.bits << len.count, len.count + distance.count);
        at = taken.end();
    }
    emit_literals(&mut bits, codes, &data[at..positions.end]);
    let code = codes.literals[END_OF_BLOCK];
    bits.put(code.bits.into(), code.len.into());
    *writer = bits;
}

#[inline(always)]
fn emit_literals(bits: &mut BitWriter, codes: &Codes, literals: &[u8]) {
    for &literal in literals {
        let code = codes.literals[usize::from(literal)];
        bits.put(code.bits.into(), code.len.into());
    }
}

/// A code and its extra bits.
struct Spelt {
    bits: u64,
    count: u32,
}

#[inline(always)]
fn spell(code: Code, span: Span, number: u16) -> Spelt {
    Spelt {
        bits: u64::from(code.bits) | u64::from(number - span.base) << code.len,
        count: (code.len + span.extra_bits).into(),
    }
}
