//! LZ78: the index of a known phrase and one more byte, which together make the next phrase.

use super::bits_param;
use super::trie::Trie;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, Phased};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Result, Role};

pub static CODEC: Codec = Codec {
    id: 14,
    name: "lz78",
    about: "Index and byte pairs over a growing dictionary: the original, for comparison",
    role: Role::Coder,
    params: &[bits_param(17)],
    own: true,
    encode_kb_s: |_| 55_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const BITS_ARG: usize = 0;

/// Emits each index with the number of phrases that it is one of, and the byte after it.
fn parse(mut data: &[u8], capacity: usize, mut emit: impl FnMut(usize, usize, u8)) {
    let mut trie = Trie::new(capacity.min(data.len() + 1));
    let mut size = 1;
    while let Some((_, all_but_last)) = data.split_last() {
        let (index, len) = trie.descend(0, all_but_last);
        emit(index, size, data[len]);
        if size == capacity {
            trie.clear();
            size = 1;
        } else {
            trie.link(index, data[len], size);
            size += 1;
        }
        data = &data[len + 1..];
    }
}

fn encode(data: &[u8], args: &Args) -> Vec<u8> {
    let mut out = Writer::default();
    let highest = data.iter().copied().max().unwrap_or(0);
    out.put(highest.into(), 8);
    parse(data, 1 << args[BITS_ARG], |index, size, byte| {
        Phased.put(&mut out, index, size);
        Phased.put(&mut out, byte.into(), usize::from(highest) + 1);
    });
    out.finish()
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let mut input = Reader::new(payload);
    let alphabet = input.take(8) as usize + 1;
    let mut out = Vec::with_capacity(total);
    // Phrases lie end to end in the output, so phrase `i` is `ends[i - 1]..ends[i]`.
    let mut ends = vec![0u32];
    while out.len() < total {
        let index = Phased.take(&mut input, ends.len());
        if index > 0 {
            let (start, end) = (ends[index - 1] as usize, ends[index] as usize);
            Match { distance: out.len() - start, len: end - start }.replay(&mut out, total - 1)?;
        }
        out.push(Phased.take(&mut input, alphabet) as u8);
        if ends.len() == 1 << args[BITS_ARG] {
            ends.clear();
        }
        ends.push(out.len() as u32);
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pair_extends_an_earlier_phrase() {
        let mut pairs = Vec::new();
        parse(b"wabba-wabba-wabba-wabba-woo-woo-woo", 512, |index, _, byte| {
            pairs.push(format!("{index}{}", char::from(byte)));
        });
        assert_eq!(pairs.join(" "), "0w 0a 0b 3a 0- 1a 3b 2- 6b 4- 9b 8w 0o 13- 1o 14w 13o");
    }
}
