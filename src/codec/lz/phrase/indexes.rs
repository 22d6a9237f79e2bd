//! The loops that LZW and its variants share. Only indexes are sent, and each phrase with the byte
//! after it becomes a new one. A variant says how an index is written and what a full dictionary does.

use super::BYTES;
use super::trie::Trie;
use crate::codec::lz::bits::{Reader, Writer};
use crate::codec::lz::copy::Match;
use crate::codec::lz::integers::{Code, Phased, width_for};
use crate::codec::{Error, Result};

pub enum Width {
    /// Enough bits for the full dictionary.
    Fixed,
    /// Enough bits for the phrases so far.
    Growing,
    PhasedIn,
}

/// What becomes of a new phrase.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Dropped,
    /// It takes the next free index.
    Appended(usize),
    /// It takes the index of a phrase that no other extends.
    Replaces(usize),
    /// It is dropped with all the others.
    Reset,
}

/// Both sides run the same policy on the same events, so none of its decisions is sent.
pub trait Policy {
    const WIDTH: Width;

    /// The most bytes in a phrase.
    fn longest(&self) -> usize {
        usize::MAX
    }

    /// There is no free index for a phrase that extends `parent`, and `position` bytes are coded.
    fn when_full(&mut self, parent: usize, position: usize) -> Fate;

    /// Phrase `index` now extends `parent`.
    fn added(&mut self, _index: usize, _parent: usize) {}
}

pub struct Dictionary<P> {
    policy: P,
    size: usize,
    capacity: usize,
}

impl<P: Policy> Dictionary<P> {
    pub fn new(bits: u32, policy: P) -> Self {
        Self { policy, size: BYTES, capacity: 1 << bits }
    }

    /// Finds a place for the phrase that extends `parent`, whose `len` bytes end at `position`.
    #[inline]
    fn extend(&mut self, parent: usize, len: usize, position: usize) -> Fate {
        let fate = if len >= self.policy.longest() {
            Fate::Dropped
        } else if self.size < self.capacity {
            self.size += 1;
            Fate::Appended(self.size - 1)
        } else {
            self.policy.when_full(parent, position)
        };
        match fate {
            Fate::Appended(index) | Fate::Replaces(index) => self.policy.added(index, parent),
            Fate::Reset => self.size = BYTES,
            Fate::Dropped => {}
        }
        fate
    }

    /// Indexes are written as if they were any of this many.
    #[inline]
    fn alphabet(&self) -> usize {
        match P::WIDTH {
            Width::Fixed => self.capacity,
            Width::Growing => 1 << width_for(self.size),
            Width::PhasedIn => self.size,
        }
    }

    pub fn encode(mut self, data: &[u8]) -> Vec<u8> {
        let mut trie = Trie::new(self.capacity.min(BYTES + data.len()));
        let mut out = Writer::default();
        let mut position = 0;
        while let Some((first, rest)) = data[position..].split_first() {
            let (index, steps) = trie.descend(usize::from(*first), rest);
            Phased.put(&mut out, index, self.alphabet());
            position += steps + 1;
            let Some(&byte) = rest.get(steps) else { break };
            match self.extend(index, steps + 1, position) {
                Fate::Appended(new) => trie.link(index, byte, new),
                Fate::Replaces(old) => {
                    trie.unlink(old);
                    trie.link(index, byte, old);
                }
                Fate::Reset => trie.clear(),
                Fate::Dropped => {}
            }
        }
        out.finish()
    }

    pub fn decode(mut self, payload: &[u8], total: usize) -> Result<Vec<u8>> {
        let mut input = Reader::new(payload);
        let mut out = Vec::with_capacity(total);
        // Where each phrase stands in the output. The newest ends with a byte that is still to come,
        // which an overlapping copy supplies.
        let mut places = vec![(0u32, 0u32); self.capacity.min(BYTES + total)];
        while out.len() < total {
            let (index, start) = (Phased.take(&mut input, self.alphabet()), out.len());
            if index < BYTES {
                out.push(index as u8);
            } else if index < self.size {
                let (from, len) = places[index];
                Match { distance: start - from as usize, len: len as usize }
                    .replay(&mut out, total)?;
            } else {
                return Err(Error::Corrupt("an index beyond the dictionary"));
            }
            let len = out.len() - start;
            if let Fate::Appended(new) | Fate::Replaces(new) = self.extend(index, len, out.len()) {
                places[new] = (start as u32, len as u32 + 1);
            }
        }
        input.finish().map(|()| out)
    }
}
