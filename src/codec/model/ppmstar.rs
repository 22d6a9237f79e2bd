//! PPM with contexts of any length, starting from the shortest that has had only one successor.
//!
//! The contexts live in a suffix automaton, where all those that have occurred at exactly the same
//! places share a state. That makes both size and time linear, however repetitive the data.

use super::binary::{Chance, code_bit};
use super::byte_counts::{CountLists, List, Method};
use super::byte_set::ByteSet;
use super::coder::Coder;
use super::driver::{self, Model};
use super::{MEMORY, mebibytes};
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 33,
    name: "ppmstar",
    about: "PPM with unbounded contexts: for text with long repeats, at a high cost in memory",
    role: Role::Coder,
    params: &[MEMORY],
    own: true,
    encode_kb_s: |_| 2_000,
    encode: driver::encode::<Automaton>,
    decode: driver::decode::<Automaton>,
};

const MEMORY_ARG: usize = 0;

/// Stands for the suffix of the empty context.
const NONE: u32 = u32::MAX;
const ROOT: u32 = 0;
const STATE_BYTES: usize = 16;
/// A run of one byte makes a chain of deterministic states as long as itself, so the search for
/// the shortest is cut off. All of them predict the same byte.
const MAX_CHAIN: usize = 8;
const CLASSES: usize = 12;

#[derive(Clone, Copy)]
struct State {
    successors: List,
    /// The state of the longest suffix that has occurred in more places.
    suffix: u32,
    /// The length of the state's longest context.
    len: u32,
}

struct Automaton {
    states: Vec<State>,
    lists: CountLists,
    /// The state of all the bytes so far, which has no successor yet.
    whole: u32,
    /// That a deterministic context is right, by its count and the longest context's length.
    right: [[Chance; CLASSES]; CLASSES],
}

fn class(number: u32) -> usize {
    (number + 1).ilog2().min(CLASSES as u32 - 1) as usize
}

impl Automaton {
    fn state(&self, at: u32) -> Option<State> {
        self.states.get(at as usize).copied()
    }

    fn add(&mut self, state: State) -> u32 {
        self.states.push(state);
        self.states.len() as u32 - 1
    }

    /// The shortest deterministic state at or below `longest`, and how many states lead down to it.
    fn shortest_deterministic(&self, longest: u32) -> Option<(State, usize)> {
        let chain = std::iter::successors(self.state(longest), |state| self.state(state.suffix));
        chain.take_while(|state| state.successors.len() == 1).zip(1..=MAX_CHAIN).last()
    }

    /// Codes and counts a byte. Gives it with the longest state that it has followed before.
    fn predict(&mut self, coder: &mut impl Coder, byte: u8) -> Option<(u8, u32)> {
        let longest = self.states[self.whole as usize].suffix;
        let (mut at, mut excluded) = (longest, ByteSet::default());
        if let Some((shortest, chain)) = self.shortest_deterministic(longest) {
            let only = self.lists.get(shortest.successors)[0];
            let len = self.states[longest as usize].len;
            let right = &mut self.right[class(only.count.into())][class(len)];
            if code_bit(coder, [right], only.byte == byte) {
                for _ in 0..chain {
                    let state = &mut self.states[at as usize];
                    self.lists.bump(&mut state.successors, 0);
                    at = state.suffix;
                }
                return Some((only.byte, longest));
            }
            excluded.insert(only.byte);
            at = shortest.suffix;
        }
        while let Some(State { successors, suffix, .. }) = self.states.get_mut(at as usize) {
            if let Some(index) = self.lists.code(coder, *successors, Method::D, &excluded, byte) {
                let byte = self.lists.get(*successors)[index].byte;
                self.lists.bump(successors, index);
                return Some((byte, at));
            }
            self.lists.exclude(*successors, Method::D, &mut excluded);
            at = *suffix;
        }
        Some((excluded.code_absent(coder, byte)?, NONE))
    }

    /// Appends `byte`, which is new to every state above `known`.
    fn extend(&mut self, byte: u8, known: u32) {
        let len = self.states[self.whole as usize].len + 1;
        let whole = self.add(State { successors: List::default(), suffix: ROOT, len });
        let mut at = std::mem::replace(&mut self.whole, whole);
        while at != known {
            let state = &mut self.states[at as usize];
            self.lists.push(&mut state.successors, byte, whole);
            at = state.suffix;
        }
        self.states[whole as usize].suffix = self.follow(known, byte).unwrap_or(ROOT);
    }

    fn link(&mut self, at: u32, byte: u8) -> Option<&mut u32> {
        let list = self.state(at)?.successors;
        let index = self.lists.find(list, byte)?;
        Some(&mut self.lists.get_mut(list)[index].link)
    }

    /// The state whose longest context is that of `at` followed by `byte`, split off if need be.
    fn follow(&mut self, mut at: u32, byte: u8) -> Option<u32> {
        let shared = *self.link(at, byte)?;
        let (len, state) = (self.states[at as usize].len + 1, self.states[shared as usize]);
        if state.len == len {
            return Some(shared);
        }
        let successors = self.lists.duplicate(state.successors);
        let split = self.add(State { successors, suffix: state.suffix, len });
        self.states[shared as usize].suffix = split;
        while let Some(link) = self.link(at, byte).filter(|link| **link == shared) {
            *link = split;
            at = self.states[at as usize].suffix;
        }
        Some(split)
    }
}

impl Model for Automaton {
    fn new(_: &Args, _: usize) -> Self {
        Self {
            states: vec![State { successors: List::default(), suffix: NONE, len: 0 }],
            lists: CountLists::default(),
            whole: ROOT,
            right: [[Chance::EVEN; CLASSES]; CLASSES],
        }
    }

    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let (byte, known) = self.predict(coder, byte)?;
        self.extend(byte, known);
        Some(byte)
    }

    fn limit(args: &Args) -> usize {
        mebibytes(args[MEMORY_ARG])
    }

    fn growth(&self) -> usize {
        self.states.len() * STATE_BYTES + self.lists.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(text: &[u8]) -> Automaton {
        let mut automaton = Automaton::new(&[1], 0);
        driver::learn(&mut automaton, text);
        automaton
    }

    fn longest(automaton: &Automaton) -> u32 {
        automaton.states[automaton.whole as usize].suffix
    }

    #[test]
    fn the_shortest_deterministic_context_predicts() {
        let automaton = after(b"xab1 ab1 b2 xab");
        assert_eq!(automaton.states[longest(&automaton) as usize].len, 3);
        let (shortest, chain) = automaton.shortest_deterministic(longest(&automaton)).unwrap();
        assert_eq!((shortest.len, chain), (2, 2));
        assert_eq!(automaton.lists.show(shortest.successors), "12");
    }

    #[test]
    fn the_longest_context_is_the_longest_suffix_seen_before() {
        let mut rng = fastrand::Rng::with_seed(1);
        let text: Vec<u8> = (0..100).map(|_| rng.u8(..3)).collect::<Vec<_>>().repeat(2);
        for end in 1..=text.len() {
            let seen =
                |len: &usize| text[..end - 1].windows(*len).any(|w| text[..end].ends_with(w));
            let automaton = after(&text[..end]);
            let len = automaton.states[longest(&automaton) as usize].len;
            assert_eq!(len as usize, (1..end).take_while(seen).count());
        }
    }
}
