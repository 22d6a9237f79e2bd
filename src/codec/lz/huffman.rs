//! One canonical Huffman code for all the bytes of a chunk.

use super::bits::{Reader, Writer};
use super::prefix;
use crate::codec::{Args, Codec, Result, Role};

pub static CODEC: Codec = Codec {
    id: 5,
    name: "huffman",
    about: "Short codes for common bytes: fast, for skewed data without repeats, or after a filter",
    role: Role::Coder,
    params: &[],
    own: true,
    encode_kb_s: |_| 350_000,
    encode,
    decode,
};

fn encode(data: &[u8], _: &Args) -> Result<Vec<u8>> {
    let mut counts = [0; 256];
    data.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    let mut out = Writer::default();
    let code = prefix::Encoder::start(&counts, &mut out);
    data.iter().for_each(|byte| code.put(&mut out, usize::from(*byte)));
    Ok(out.finish())
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let mut input = Reader::new(payload);
    let code = prefix::Decoder::start(256, &mut input)?;
    let mut out = vec![0; len];
    for byte in &mut out {
        *byte = code.take(&mut input)? as u8;
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_symbol_costs_only_the_table() {
        assert_eq!(encode(&[7; 10_000], &[]), encode(&[7], &[]));
    }
}
