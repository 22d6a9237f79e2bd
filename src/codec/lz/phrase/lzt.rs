//! LZT: a full dictionary replaces its least recently used phrase.
//!
//! Using a phrase uses its prefixes and gives it a child. So the least recently used phrase is the
//! oldest childless one, and a phrase that loses its last child is next in line. A queue of the
//! childless phrases is then enough, and no step walks a path.

use super::indexes::{Dictionary, Fate, Policy, Width};
use super::{BYTES, bits_param};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 17,
    name: "lzt",
    about: "LZW that replaces its least recently used phrase: follows data that changes",
    role: Role::Coder,
    params: &[bits_param(15)],
    own: true,
    encode_kb_s: |_| 50_000,
    encode: |data, args| raw::unless_shorter(data, dictionary(args).encode(data)),
    decode: |payload, args, len| {
        raw::or_decode(payload, len, || dictionary(args).decode(payload, len))
    },
};

const BITS_ARG: usize = 0;

fn dictionary(args: &Args) -> Dictionary<Recency> {
    Dictionary::new(args[BITS_ARG], Recency { phrases: vec![Phrase::default(); BYTES] })
}

/// The queue is a ring through this entry. Phrases of one byte never join it, so its links are free.
const ANCHOR: usize = 0;

#[derive(Clone, Copy, Default)]
struct Phrase {
    parent: u32,
    children: u32,
    older: u32,
    newer: u32,
}

struct Recency {
    phrases: Vec<Phrase>,
}

impl Recency {
    fn is_queued(&self, index: usize) -> bool {
        index >= BYTES && self.phrases[index].children == 0
    }

    fn join(&mut self, older: usize, newer: usize) {
        self.phrases[older].newer = newer as u32;
        self.phrases[newer].older = older as u32;
    }

    fn enqueue_after(&mut self, older: usize, index: usize) {
        self.join(index, self.phrases[older].newer as usize);
        self.join(older, index);
    }

    fn dequeue(&mut self, index: usize) {
        let Phrase { older, newer, .. } = self.phrases[index];
        self.join(older as usize, newer as usize);
    }
}

impl Policy for Recency {
    const WIDTH: Width = Width::PhasedIn;

    #[inline]
    fn when_full(&mut self, parent: usize, _: usize) -> Fate {
        let mut victim = self.phrases[ANCHOR].newer as usize;
        if victim == parent && parent != ANCHOR {
            victim = self.phrases[victim].newer as usize;
        }
        if victim == ANCHOR {
            return Fate::Dropped;
        }
        self.dequeue(victim);
        let prefix = self.phrases[victim].parent as usize;
        self.phrases[prefix].children -= 1;
        if self.is_queued(prefix) {
            self.enqueue_after(ANCHOR, prefix);
        }
        Fate::Replaces(victim)
    }

    #[inline]
    fn added(&mut self, index: usize, parent: usize) {
        if self.is_queued(parent) {
            self.dequeue(parent);
        }
        self.phrases[parent].children += 1;
        if index == self.phrases.len() {
            self.phrases.push(Phrase::default());
        }
        self.phrases[index].parent = parent as u32;
        self.enqueue_after(self.phrases[ANCHOR].older as usize, index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn phrases_go_in_the_order_of_their_last_use() {
        let mut recency = Recency { phrases: vec![Phrase::default(); BYTES] };
        for (index, parent) in [(256, 1), (257, 2), (258, 256), (259, 3)] {
            recency.added(index, parent);
        }
        for victim in [257, 258, 256, 259] {
            assert_eq!(recency.when_full(0, 0), Fate::Replaces(victim));
        }
    }

    #[test]
    fn the_phrase_being_extended_is_never_replaced() {
        let mut recency = Recency { phrases: vec![Phrase::default(); BYTES] };
        recency.added(256, 1);
        assert_eq!(recency.when_full(256, 0), Fate::Dropped);
    }
}
