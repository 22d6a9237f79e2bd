//! LZJ: every substring up to a length is a phrase, and a full dictionary sheds the rare ones.

use super::trie::Trie;
use super::{BYTES, bits_param, longest_param};
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::integers::{Code, Phased};
use crate::codec::lz::raw;
use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 19,
    name: "lzj",
    about: "A dictionary of all short substrings, pruned of the rare ones: for comparison",
    role: Role::Coder,
    params: &[bits_param(15), longest_param(16, 8)],
    own: true,
    encode_kb_s: |_| 14_000,
    encode: |data, args| raw::unless_shorter(data, encode(data, args)),
    decode: |payload, args, len| raw::or_decode(payload, len, || decode(payload, args, len)),
};

const BITS_ARG: usize = 0;
const LONGEST_ARG: usize = 1;

struct Substrings {
    trie: Trie,
    /// How often each phrase occurred, which is never more often than its prefix did.
    counts: Vec<u32>,
    capacity: usize,
    longest: usize,
    /// The phrases that end at the latest byte and may still grow, shortest first.
    suffixes: Vec<usize>,
}

impl Substrings {
    fn new(args: &Args, total: usize) -> Self {
        let (capacity, longest) = (1 << args[BITS_ARG], args[LONGEST_ARG] as usize);
        let trie = Trie::new((BYTES + total * longest).min(capacity));
        Self { trie, counts: vec![0; BYTES], capacity, longest, suffixes: Vec::new() }
    }

    fn size(&self) -> usize {
        self.counts.len()
    }

    /// Counts every substring that ends in one of these bytes.
    fn learn(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.size() + self.longest > self.capacity {
                self.prune();
            }
            let mut extended = usize::from(byte);
            for suffix in &mut self.suffixes {
                let parent = std::mem::replace(suffix, extended);
                extended = self.trie.child(parent, byte).unwrap_or_else(|| {
                    self.trie.link(parent, byte, self.counts.len());
                    self.counts.push(0);
                    self.counts.len() - 1
                });
                self.counts[extended] += 1;
            }
            if self.suffixes.len() + 1 < self.longest {
                self.suffixes.push(extended);
            }
        }
    }

    /// Halves the counts until a quarter of the room is free, and renumbers the phrases that keep one.
    fn prune(&mut self) {
        let survivors =
            |shift: u32| self.counts[BYTES..].iter().filter(|n| **n >> shift > 0).count();
        let room = (self.capacity - BYTES) / 4 * 3;
        let shift = (1..31).find(|shift| survivors(*shift) <= room).unwrap_or(31);
        self.trie.clear();
        self.suffixes.clear();
        let mut renumbered: Vec<u32> = (0..self.size() as u32).collect();
        let mut size = BYTES;
        // A prefix has a lower index than its extensions, so it is renumbered before them.
        for old in BYTES..self.size() {
            let count = self.counts[old] >> shift;
            if count > 0 {
                let (parent, byte) = self.trie.edge(old);
                self.trie.link(renumbered[parent] as usize, byte, size);
                (renumbered[old], self.counts[size]) = (size as u32, count);
                size += 1;
            }
        }
        self.counts.truncate(size);
    }

    fn spell(&self, mut index: usize, out: &mut Vec<u8>) {
        let start = out.len();
        while index >= BYTES {
            let (parent, byte) = self.trie.edge(index);
            out.push(byte);
            index = parent;
        }
        out.push(index as u8);
        out[start..].reverse();
    }
}

fn encode(mut data: &[u8], args: &Args) -> Vec<u8> {
    let mut dictionary = Substrings::new(args, data.len());
    let mut out = Writer::default();
    while let Some((first, rest)) = data.split_first() {
        let (index, steps) = dictionary.trie.descend(usize::from(*first), rest);
        Phased.put(&mut out, index, dictionary.size());
        dictionary.learn(&data[..=steps]);
        data = &rest[steps..];
    }
    out.finish()
}

fn decode(payload: &[u8], args: &Args, total: usize) -> Result<Vec<u8>> {
    let mut dictionary = Substrings::new(args, total);
    let mut input = Reader::new(payload);
    let mut out = Vec::with_capacity(total);
    while out.len() < total {
        let start = out.len();
        dictionary.spell(Phased.take(&mut input, dictionary.size()), &mut out);
        if out.len() > total {
            return Err(Error::Corrupt("a phrase passes the end"));
        }
        dictionary.learn(&out[start..]);
    }
    input.finish().map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn phrases(dictionary: &Substrings) -> String {
        let mut text = Vec::new();
        for index in BYTES..dictionary.size() {
            dictionary.spell(index, &mut text);
            text.push(b' ');
        }
        String::from_utf8(text).unwrap().trim_end().into()
    }

    #[test]
    fn all_short_substrings_enter_and_those_seen_once_are_pruned() {
        let mut dictionary = Substrings::new(&[9, 3], 7);
        dictionary.learn(b"xabcabc");
        assert_eq!(phrases(&dictionary), "xa ab xab bc abc ca bca cab");
        dictionary.prune();
        assert_eq!(phrases(&dictionary), "ab bc abc");
    }
}
