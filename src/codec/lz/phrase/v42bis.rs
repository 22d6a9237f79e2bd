//! The dictionary of V.42bis: phrases have a bounded length, and once it is full a hand sweeps round
//! it and reuses those that nothing extends.

use super::indexes::{Dictionary, Fate, Policy, Width};
use super::{BYTES, bits_param, longest_param};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 18,
    name: "v42bis",
    about: "LZW as in modems, which reuses phrases that were never extended: adapts in little memory",
    role: Role::Coder,
    params: &[bits_param(14), longest_param(250, 250)],
    own: true,
    encode_kb_s: |_| 55_000,
    encode: |data, args| raw::unless_shorter(data, dictionary(args).encode(data)),
    decode: |payload, args, len| {
        raw::or_decode(payload, len, || dictionary(args).decode(payload, len))
    },
};

const BITS_ARG: usize = 0;
const LONGEST_ARG: usize = 1;

fn dictionary(args: &Args) -> Dictionary<Sweep> {
    Dictionary::new(args[BITS_ARG], Sweep::new(args[LONGEST_ARG] as usize))
}

#[derive(Clone, Copy, Default)]
struct Phrase {
    parent: u32,
    children: u32,
}

struct Sweep {
    phrases: Vec<Phrase>,
    hand: usize,
    longest: usize,
}

impl Sweep {
    fn new(longest: usize) -> Self {
        Self { phrases: vec![Phrase::default(); BYTES], hand: BYTES, longest }
    }
}

impl Policy for Sweep {
    const WIDTH: Width = Width::Growing;

    fn longest(&self) -> usize {
        self.longest
    }

    /// A full dictionary has more phrases than the longest has prefixes, so a second one is childless.
    #[inline]
    fn when_full(&mut self, parent: usize, _: usize) -> Fate {
        loop {
            let index = self.hand;
            self.hand = if index + 1 < self.phrases.len() { index + 1 } else { BYTES };
            let phrase = self.phrases[index];
            if phrase.children == 0 && index != parent {
                self.phrases[phrase.parent as usize].children -= 1;
                return Fate::Replaces(index);
            }
        }
    }

    #[inline]
    fn added(&mut self, index: usize, parent: usize) {
        if index == self.phrases.len() {
            self.phrases.push(Phrase::default());
        }
        self.phrases[index].parent = parent as u32;
        self.phrases[parent].children += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hand_passes_over_extended_phrases_and_the_one_in_use() {
        let mut sweep = Sweep::new(250);
        for (index, parent) in [(256, 1), (257, 2), (258, 256), (259, 3)] {
            sweep.added(index, parent);
        }
        for victim in [258, 259, 256] {
            assert_eq!(sweep.when_full(257, 0), Fate::Replaces(victim));
        }
    }
}
