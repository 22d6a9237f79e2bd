//! Prediction by partial matching: try the longest context, and escape to shorter ones until one
//! knows the byte.

use super::byte_counts::{CountLists, List, Method};
use super::byte_set::ByteSet;
use super::coder::Coder;
use super::driver::{self, Model};
use super::{MEMORY, mebibytes};
use crate::codec::{Args, Codec, ON, Param, Role, Values};

pub static CODEC: Codec = Codec {
    id: 32,
    name: "ppm",
    about: "Classic prediction by partial matching, with a choice of escape method: for text",
    role: Role::Coder,
    params: &[
        Param {
            name: "escape",
            values: Values::Words(&["a", "b", "c", "d"]),
            default: 3,
            about: "how the chance of a new byte is estimated",
        },
        Param {
            name: "order",
            values: Values::Range(0, MAX_ORDER as u32),
            default: 5,
            about: "the longest context in bytes",
        },
        Param {
            name: "exclusion",
            values: Values::OFF_OR_ON,
            default: ON,
            about: "whether shorter contexts leave out the bytes that longer ones offered",
        },
        MEMORY,
        Param {
            name: "full",
            values: Values::Words(&["rebuild", "freeze"]),
            default: 0,
            about: "at the memory limit, start again from recent bytes or only keep counting",
        },
    ],
    own: true,
    encode_kb_s: |args| match args[ORDER_ARG] {
        ..=3 => 20_000,
        4 => 10_000,
        5..=6 => 6_000,
        _ => 2_000,
    },
    encode: driver::encode::<Ppm>,
    decode: driver::decode::<Ppm>,
};

const ESCAPE_ARG: usize = 0;
const ORDER_ARG: usize = 1;
const EXCLUSION_ARG: usize = 2;
const MEMORY_ARG: usize = 3;
const FULL_ARG: usize = 4;

const MAX_ORDER: usize = 16;
const METHODS: [Method; 4] = [Method::A, Method::B, Method::C, Method::D];
/// A value of `full`.
const FREEZE: u32 = 1;
const ROOT: u32 = 0;
const CONTEXT_BYTES: usize = 12;

struct Context {
    /// Each links to the longest context that holds after it.
    successors: List,
    /// This context without its oldest byte.
    suffix: u32,
}

struct Ppm {
    contexts: Vec<Context>,
    lists: CountLists,
    current: u32,
    /// The length of the current context, for as long as the model grows.
    depth: usize,
    order: usize,
    method: Method,
    exclusion: bool,
    freeze_at: usize,
}

impl Ppm {
    /// Counts `byte` in the contexts that escaped, shortest first. `next` follows the shorter ones.
    #[inline]
    fn update(&mut self, escaped: &[u32], byte: u8, mut next: u32) {
        let grows = self.growth() < self.freeze_at;
        for (shortfall, &context) in escaped.iter().enumerate().rev() {
            let mut list = self.contexts[context as usize].successors;
            // An escape does not prove the byte new: method B passes over those seen only once.
            if let Some(index) = self.lists.find(list, byte) {
                next = self.lists.bump(&mut list, index);
            } else if grows {
                if self.depth < self.order + shortfall {
                    self.contexts.push(Context { successors: List::default(), suffix: next });
                    next = self.contexts.len() as u32 - 1;
                }
                self.lists.push(&mut list, byte, next);
            }
            self.contexts[context as usize].successors = list;
        }
        self.current = next;
        self.depth = (self.depth + 1).min(self.order);
    }
}

impl Model for Ppm {
    fn new(args: &Args, _: usize) -> Self {
        Self {
            contexts: vec![Context { successors: List::default(), suffix: ROOT }],
            lists: CountLists::default(),
            current: ROOT,
            depth: 0,
            order: args[ORDER_ARG] as usize,
            method: METHODS[args[ESCAPE_ARG] as usize],
            exclusion: args[EXCLUSION_ARG] == ON,
            freeze_at: if args[FULL_ARG] == FREEZE {
                mebibytes(args[MEMORY_ARG])
            } else {
                usize::MAX
            },
        }
    }

    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let mut excluded = ByteSet::default();
        let (mut escaped, mut escapes) = ([ROOT; MAX_ORDER + 1], 0);
        let mut at = self.current;
        let (byte, next) = loop {
            let Context { successors, suffix } = &mut self.contexts[at as usize];
            if let Some(index) = self.lists.code(coder, *successors, self.method, &excluded, byte) {
                let byte = self.lists.get(*successors)[index].byte;
                break (byte, self.lists.bump(successors, index));
            }
            if self.exclusion {
                self.lists.exclude(*successors, self.method, &mut excluded);
            }
            escaped[escapes] = at;
            escapes += 1;
            if at == ROOT {
                break (excluded.code_absent(coder, byte)?, ROOT);
            }
            at = *suffix;
        };
        self.update(&escaped[..escapes], byte, next);
        Some(byte)
    }

    fn limit(args: &Args) -> usize {
        if args[FULL_ARG] == FREEZE { usize::MAX } else { mebibytes(args[MEMORY_ARG]) }
    }

    fn growth(&self) -> usize {
        self.contexts.len() * CONTEXT_BYTES + self.lists.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::model::coder::Odds;

    fn after_abracadabra(escape: u32, exclusion: u32) -> Ppm {
        let mut ppm = Ppm::new(&[escape, 2, exclusion, 1, 0], 0);
        driver::learn(&mut ppm, b"abracadabra");
        ppm
    }

    fn counts(ppm: &Ppm, context: &str) -> String {
        let list = context.bytes().fold(ppm.contexts[0].successors, |list, byte| {
            let link = ppm.lists.get(list)[ppm.lists.find(list, byte).unwrap()].link;
            ppm.contexts[link as usize].successors
        });
        ppm.lists.show(list)
    }

    #[test]
    fn a_byte_is_counted_only_down_to_the_context_that_coded_it() {
        let ppm = after_abracadabra(2, 1);
        let expected = [
            ("ab", "r2"),
            ("br", "a2"),
            ("ra", "c1"),
            ("a", "b2 c1 d1"),
            ("r", "a1"),
            ("", "a4 b1 c1 d1 r1"),
        ];
        for (context, successors) in expected {
            assert_eq!(counts(&ppm, context), successors, "after {context:?}");
        }
    }

    #[test]
    fn each_method_gives_its_own_odds() {
        let odds = |escape, byte| Odds::of(after_abracadabra(escape, 0), byte);
        assert_eq!(odds(0, b'b'), [(1, 2), (2, 5)]);
        assert_eq!(odds(1, b'b'), [(1, 4)]);
        assert_eq!(odds(2, b'b'), [(1, 2), (2, 7)]);
        assert_eq!(odds(3, b'b'), [(1, 2), (3, 8)]);
    }

    #[test]
    fn exclusion_leaves_out_what_longer_contexts_offered() {
        assert_eq!(Odds::of(after_abracadabra(2, 1), b'd'), [(1, 2), (1, 6)]);
        assert_eq!(Odds::of(after_abracadabra(2, 1), b't'), [(1, 2), (3, 6), (5, 10), (1, 251)]);
    }

    #[test]
    fn a_frozen_model_counts_but_does_not_grow() {
        let mut ppm = after_abracadabra(2, 1);
        ppm.freeze_at = ppm.growth();
        driver::learn(&mut ppm, b" xyz abr");
        assert_eq!(ppm.growth(), ppm.freeze_at);
        assert_eq!(counts(&ppm, "ab"), "r3");
    }
}
