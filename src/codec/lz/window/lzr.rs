//! LZR: triples that reach back over the whole chunk, with codes that grow with the numbers.

use super::finder::Finder;
use super::parse::Parser;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, Steps};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 7,
    name: "lzr",
    about: "LZ77 without a window: finds long repeats at any distance in the chunk",
    role: Role::Coder,
    params: &[],
    own: true,
    encode_kb_s: |_| 10_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const LENGTH: Steps = Steps { start: 1, step: 1 };
const OFFSET: Steps = Steps { start: 8, step: 3 };

fn encode(data: &[u8], _: &Args) -> Vec<u8> {
    let total = data.len();
    let parser = Parser {
        finder: Finder::new(data, total, 2..=total),
        literal_cost: 8,
        match_cost: |position, found: Match| {
            // A triple without a match pays for a length too.
            let length = |len| LENGTH.cost(len, total - position);
            length(found.len).saturating_sub(length(0)) + OFFSET.cost(found.distance - 1, position)
        },
    };
    let mut out = Writer::default();
    parser.triples(|position, found, byte| {
        LENGTH.put(&mut out, found.len, total - position);
        if found.len > 0 {
            OFFSET.put(&mut out, found.distance - 1, position);
        }
        out.put(byte.into(), 8);
    });
    out.finish()
}

fn decode(payload: &[u8], _: &Args, total: usize) -> Result<Vec<u8>> {
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        let len = LENGTH.take(&mut input, total - out.len());
        if len > 0 {
            if out.is_empty() {
                return Err(Error::Corrupt("a match before any data"));
            }
            let distance = OFFSET.take(&mut input, out.len()) + 1;
            Match { distance, len }.replay(&mut out, total)?;
        }
        out.push(input.take(8) as u8);
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_distant_repeat_costs_a_few_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..300_000).map(|_| rng.u8(..)).collect();
        let once = encode(&noise, &[]).len();
        assert!(encode(&noise.repeat(2), &[]).len() < once + 20);
    }
}
