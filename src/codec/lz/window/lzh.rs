//! LZH: literals, lengths and offsets in Huffman codes that are built anew for each block of tokens.

use super::finder::Finder;
use super::parse::{self, Parser, Token};
use super::window_param;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::prefix;
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, MAX_CHUNK, Result, Role};

pub static CODEC: Codec = Codec {
    id: 10,
    name: "lzh",
    about: "LZSS with Huffman-coded literals and references: like deflate, with a larger window",
    role: Role::Coder,
    params: &[parse::PARAM, window_param(18)],
    own: true,
    encode_kb_s: |args| [25_000, 16_000, 5_000, 4_000][args[PARSE_ARG] as usize],
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const PARSE_ARG: usize = 0;
const WINDOW_ARG: usize = 1;

const SHORTEST: usize = 3;
const BLOCK_TOKENS: usize = 1 << 14;
/// Enough for any number below 2^24.
const BUCKETS: usize = 48;
const LITERALS: usize = 256;

/// What the parser assumes before the codes exist: bits for a literal, and for a match's two symbols.
const LITERAL_COST: u32 = 6;
const SYMBOLS_COST: u32 = 9;

/// A number's bucket, two to each power of two, and the number of low bits that follow it.
fn bucket(value: usize) -> (usize, u32) {
    let low_bits = (value | 2).ilog2() - 1;
    (2 * low_bits as usize + (value >> low_bits), low_bits)
}

fn put_number(out: &mut Writer, code: &prefix::Encoder, first_symbol: usize, value: usize) {
    let (bucket, low_bits) = bucket(value);
    code.put(out, first_symbol + bucket);
    out.put(value as u32 & ((1 << low_bits) - 1), low_bits);
}

fn take_number(input: &mut Reader, bucket: usize) -> usize {
    let low_bits = (bucket / 2).saturating_sub(1);
    (bucket - 2 * low_bits) << low_bits | input.take(low_bits as u32) as usize
}

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let parser = Parser {
        finder: Finder::new(data, 1 << args[WINDOW_ARG], SHORTEST..=MAX_CHUNK),
        literal_cost: LITERAL_COST,
        match_cost: |_, found: Match| {
            SYMBOLS_COST + bucket(found.len - SHORTEST).1 + bucket(found.distance - 1).1
        },
    };
    let mut out = Writer::default();
    let mut block = Vec::with_capacity(BLOCK_TOKENS.min(data.len()));
    parser.run(args[PARSE_ARG], |_, token| {
        block.push(token);
        if block.len() == BLOCK_TOKENS {
            put_block(&mut out, &block);
            block.clear();
        }
    });
    if !block.is_empty() {
        put_block(&mut out, &block);
    }
    out.finish()
}

fn put_block(out: &mut Writer, block: &[Token]) {
    let (mut symbols, mut offsets) = ([0; LITERALS + BUCKETS], [0; BUCKETS]);
    for token in block {
        match *token {
            Token::Literal(byte) => symbols[usize::from(byte)] += 1,
            Token::Match(found) => {
                symbols[LITERALS + bucket(found.len - SHORTEST).0] += 1;
                offsets[bucket(found.distance - 1).0] += 1;
            }
        }
    }
    let symbols = prefix::Encoder::start(&symbols, out);
    let offsets = prefix::Encoder::start(&offsets, out);
    for token in block {
        match *token {
            Token::Literal(byte) => symbols.put(out, byte.into()),
            Token::Match(found) => {
                put_number(out, &symbols, LITERALS, found.len - SHORTEST);
                put_number(out, &offsets, 0, found.distance - 1);
            }
        }
    }
}

fn decode(payload: &[u8], _: &Args, total: usize) -> Result<Vec<u8>> {
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        let symbols = prefix::Decoder::start(LITERALS + BUCKETS, &mut input)?;
        let offsets = prefix::Decoder::start(BUCKETS, &mut input)?;
        for _ in 0..BLOCK_TOKENS {
            let symbol = symbols.take(&mut input)?;
            if let Some(bucket) = symbol.checked_sub(LITERALS) {
                let len = take_number(&mut input, bucket) + SHORTEST;
                let bucket = offsets.take(&mut input)?;
                let distance = take_number(&mut input, bucket) + 1;
                Match { distance, len }.replay(&mut out, total)?;
            } else {
                out.push(symbol as u8);
            }
            if out.len() == total {
                break;
            }
        }
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_halve_each_power_of_two() {
        let buckets = [0, 1, 2, 3, 4, 5, 6, 8, 12, (1 << 24) - 1].map(|value| bucket(value).0);
        assert_eq!(buckets, [0, 1, 2, 3, 4, 4, 5, 6, 7, BUCKETS - 1]);
    }
}
