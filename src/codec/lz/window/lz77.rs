//! LZ77: a length, an offset and a byte, in plain binary.

use super::finder::Finder;
use super::parse::Parser;
use super::{length_param, window_param};
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::width_for;
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Result, Role};

pub static CODEC: Codec = Codec {
    id: 6,
    name: "lz77",
    about: "Offset, length and byte triples over a sliding window: the original, for comparison",
    role: Role::Coder,
    params: &[window_param(16), length_param(4)],
    own: true,
    encode_kb_s: |_| 30_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const WINDOW_ARG: usize = 0;
const LENGTH_ARG: usize = 1;

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let (window, len_width) = (1 << args[WINDOW_ARG], args[LENGTH_ARG]);
    let offset_width = |position: usize| width_for(position.min(window));
    let parser = Parser {
        finder: Finder::new(data, window, 2..=(1 << len_width) - 1),
        literal_cost: len_width + 8,
        match_cost: |position, _| offset_width(position),
    };
    let mut out = Writer::default();
    parser.triples(|position, found, byte| {
        out.put(found.len as u32, len_width);
        if found.len > 0 {
            out.put(found.distance as u32 - 1, offset_width(position));
        }
        out.put(byte.into(), 8);
    });
    out.finish()
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let (window, len_width) = (1 << args[WINDOW_ARG], args[LENGTH_ARG]);
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        let len = input.take(len_width) as usize;
        if len > 0 {
            let distance = input.take(width_for(out.len().min(window))) as usize + 1;
            Match { distance, len }.replay(&mut out, total - 1)?;
        }
        out.push(input.take(8) as u8);
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_and_its_next_byte_make_one_triple() {
        let payload = encode(b"ABCDEDABCZ", &[16, 4]);
        let mut input = Reader::new(&payload);
        input.skip(6 * 12);
        assert_eq!([input.take(4), input.take(3) + 1, input.take(8)], [3, 6, b'Z'.into()]);
        assert_eq!(input.finish(), Ok(()));
    }
}
