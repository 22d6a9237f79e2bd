//! Counts the successors of every hashed context of one fixed length.

use super::byte_counts::{CountLists, List, Method};
use super::coder::Coder;
use super::driver::{self, Model};
use super::history::{self, History};
use super::{MEMORY, mebibytes};
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 29,
    name: "context",
    about: "Arithmetic coding from the statistics of one context length: for long, uniform data",
    role: Role::Coder,
    params: &[history::order(2), MEMORY],
    own: true,
    encode_kb_s: |_| 20_000,
    encode: driver::encode::<Contexts>,
    decode: driver::decode::<Contexts>,
};

const ORDER_ARG: usize = 0;
const MEMORY_ARG: usize = 1;

/// The bytes that a context has not seen count as this many sightings between them.
const UNSEEN: Method = Method::fixed(2);

struct Contexts {
    history: History,
    table: Vec<List>,
    lists: CountLists,
}

impl Model for Contexts {
    fn new(args: &Args, len: usize) -> Self {
        let history = History::new(args[ORDER_ARG], len, 20);
        Self {
            table: vec![List::default(); history.slots()],
            history,
            lists: CountLists::default(),
        }
    }

    #[inline]
    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let list = &mut self.table[self.history.slot()];
        let byte = self.lists.code_alone(coder, *list, UNSEEN, byte)?;
        self.lists.record(list, byte);
        self.history.push(byte);
        Some(byte)
    }

    fn limit(args: &Args) -> usize {
        mebibytes(args[MEMORY_ARG])
    }

    fn growth(&self) -> usize {
        self.lists.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_context_counts_only_its_own_successors() {
        let mut model = Contexts::new(&[1, 1], 1000);
        driver::learn(&mut model, b"abracadabra");
        assert_eq!(model.lists.show(model.table[model.history.slot()]), "b2 c1 d1");
    }
}
