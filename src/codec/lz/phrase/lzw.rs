//! LZW: indexes of fixed width, and a dictionary that starts over or freezes when it is full.

use super::bits_param;
use super::indexes::{Dictionary, Fate, Policy, Width};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Param, Role, Values};

pub static CODEC: Codec = Codec {
    id: 15,
    name: "lzw",
    about: "Dictionary indexes only, 12 bits each: fast and simple, for comparison",
    role: Role::Coder,
    params: &[
        bits_param(12),
        Param {
            name: "full",
            values: Values::Words(&["reset", "freeze"]),
            default: 0,
            about: "what a full dictionary does",
        },
    ],
    own: true,
    encode_kb_s: |_| 100_000,
    encode: |data, args| raw::unless_shorter(data, dictionary(args).encode(data)),
    decode: |payload, args, len| {
        raw::or_decode(payload, len, || dictionary(args).decode(payload, len))
    },
};

const BITS_ARG: usize = 0;
const FULL_ARG: usize = 1;
/// A value of `full`.
const FREEZE: u32 = 1;

fn dictionary(args: &Args) -> Dictionary<Plain> {
    Dictionary::new(args[BITS_ARG], Plain { freeze: args[FULL_ARG] == FREEZE })
}

struct Plain {
    freeze: bool,
}

impl Policy for Plain {
    const WIDTH: Width = Width::Fixed;

    fn when_full(&mut self, _: usize, _: usize) -> Fate {
        if self.freeze { Fate::Dropped } else { Fate::Reset }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::lz::bits::Reader;

    #[test]
    fn an_index_may_name_the_phrase_that_it_completes() {
        let payload = dictionary(&[12, 0]).encode(b"aabababaaa");
        let mut input = Reader::new(&payload);
        // a, a, b, ab, aba, aa: `aba` is used before the decoder has seen its last byte.
        assert_eq!([(); 6].map(|()| input.take(12)), [97, 97, 98, 257, 259, 256]);
        assert_eq!(dictionary(&[12, 0]).decode(&payload, 10).unwrap(), b"aabababaaa");
    }

    #[test]
    fn an_index_that_is_not_yet_defined_is_rejected() {
        assert_eq!(dictionary(&[12, 0]).decode(&[0x06, 0x11, 0x00], 3).unwrap(), b"aaa");
        assert!(dictionary(&[12, 0]).decode(&[0x06, 0x11, 0x01], 3).is_err());
    }
}
