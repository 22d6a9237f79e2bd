//! LZSS: a flag, then a literal or a match in plain binary.

use super::finder::Finder;
use super::parse::{self, Parser, Token};
use super::{length_param, window_param};
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::width_for;
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Result, Role};

pub static CODEC: Codec = Codec {
    id: 8,
    name: "lzss",
    about: "A flag, then a literal or a match: simple and quick to decode, with four ways to parse",
    role: Role::Coder,
    params: &[parse::PARAM, window_param(15), length_param(4)],
    own: true,
    encode_kb_s: |args| [50_000, 28_000, 8_000, 8_000][args[PARSE_ARG] as usize],
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const PARSE_ARG: usize = 0;
const WINDOW_ARG: usize = 1;
const LENGTH_ARG: usize = 2;

const SHORTEST: usize = 3;

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let (window, len_width) = (1 << args[WINDOW_ARG], args[LENGTH_ARG]);
    let offset_width = |position: usize| width_for(position.min(window));
    let parser = Parser {
        finder: Finder::new(data, window, SHORTEST..=SHORTEST + (1 << len_width) - 1),
        literal_cost: 9,
        match_cost: |position, _| 1 + len_width + offset_width(position),
    };
    let mut out = Writer::default();
    parser.run(args[PARSE_ARG], |position, token| match token {
        Token::Literal(byte) => out.put(byte.into(), 9),
        Token::Match(found) => {
            out.put(1 << len_width | (found.len - SHORTEST) as u32, 1 + len_width);
            out.put(found.distance as u32 - 1, offset_width(position));
        }
    });
    out.finish()
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let (window, len_width) = (1 << args[WINDOW_ARG], args[LENGTH_ARG]);
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        if input.take(1) == 0 {
            out.push(input.take(8) as u8);
        } else {
            let len = input.take(len_width) as usize + SHORTEST;
            let distance = input.take(width_for(out.len().min(window))) as usize + 1;
            Match { distance, len }.replay(&mut out, total)?;
        }
    }
    input.finish().map(|()| out)
}
