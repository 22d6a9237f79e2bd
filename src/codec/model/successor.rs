//! Guesses that a context is followed by the same byte as last time, and spells out the misses.

use super::binary::{Chance, code_bit};
use super::coder::Coder;
use super::driver::{self, Model};
use super::history::{self, History};
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 27,
    name: "successor",
    about: "Predicts the byte that last followed a hashed context: the simplest, fastest model",
    role: Role::Coder,
    params: &[history::order(3)],
    own: true,
    encode_kb_s: |_| 60_000,
    encode: driver::encode::<Successors>,
    decode: driver::decode::<Successors>,
};

const ORDER_ARG: usize = 0;

struct Successors {
    history: History,
    table: Vec<u8>,
    /// One bit for each of the last eight guesses, set for a hit.
    hits: u8,
    hit_after: [Chance; 256],
}

impl Model for Successors {
    fn new(args: &Args, len: usize) -> Self {
        let history = History::new(args[ORDER_ARG], len, 20);
        Self { table: vec![0; history.slots()], history, hits: 0, hit_after: [Chance::EVEN; 256] }
    }

    #[inline]
    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let guess = &mut self.table[self.history.slot()];
        let hit = code_bit(coder, [&mut self.hit_after[usize::from(self.hits)]], *guess == byte);
        if !hit {
            *guess = coder.uniform(byte.into(), 256) as u8;
        }
        self.hits = self.hits << 1 | u8::from(hit);
        self.history.push(*guess);
        Some(*guess)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_stores_the_actual_byte() {
        let mut model = Successors::new(&[1], 1000);
        driver::learn(&mut model, b"abacac");
        assert_eq!(model.hits, 0b000001);
        driver::learn(&mut model, b"acab");
        assert_eq!(model.hits & 0b1111, 0b1110);
    }
}
