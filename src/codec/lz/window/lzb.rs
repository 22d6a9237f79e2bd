//! LZB: LZSS with gamma-coded lengths and phased-in offsets.

use super::finder::Finder;
use super::parse::{self, Parser, Token};
use super::window_param;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, GAMMA, Phased};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Error, MAX_CHUNK, Result, Role};

pub static CODEC: Codec = Codec {
    id: 9,
    name: "lzb",
    about: "LZSS with gamma-coded lengths and phased-in offsets: smaller, and good on long repeats",
    role: Role::Coder,
    params: &[parse::PARAM, window_param(15)],
    own: true,
    encode_kb_s: |args| [50_000, 28_000, 8_000, 8_000][args[PARSE_ARG] as usize],
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const PARSE_ARG: usize = 0;
const WINDOW_ARG: usize = 1;

const SHORTEST: usize = 3;

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let window = 1 << args[WINDOW_ARG];
    let parser = Parser {
        finder: Finder::new(data, window, SHORTEST..=MAX_CHUNK),
        literal_cost: 9,
        match_cost: |position: usize, found: Match| {
            1 + GAMMA.cost(found.len - SHORTEST, MAX_CHUNK)
                + Phased.cost(found.distance - 1, position.min(window))
        },
    };
    let mut out = Writer::default();
    parser.run(args[PARSE_ARG], |position, token| match token {
        Token::Literal(byte) => out.put(byte.into(), 9),
        Token::Match(found) => {
            out.put(1, 1);
            GAMMA.put(&mut out, found.len - SHORTEST, MAX_CHUNK);
            Phased.put(&mut out, found.distance - 1, position.min(window));
        }
    });
    out.finish()
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let window = 1 << args[WINDOW_ARG];
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        if input.take(1) == 0 {
            out.push(input.take(8) as u8);
        } else if out.is_empty() {
            return Err(Error::Corrupt("a match before any data"));
        } else {
            let len = GAMMA.take(&mut input, MAX_CHUNK) + SHORTEST;
            let distance = Phased.take(&mut input, out.len().min(window)) + 1;
            Match { distance, len }.replay(&mut out, total)?;
        }
    }
    input.finish().map(|()| out)
}
