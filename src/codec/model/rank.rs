//! Keeps each context's successors in move-to-front order, and gamma-codes a byte's place there.

use super::binary::{Gamma, code_gamma};
use super::byte_set::ByteSet;
use super::coder::Coder;
use super::driver::{self, Model};
use super::history::{self, History};
use crate::codec::{Args, Codec, Role};

pub static CODEC: Codec = Codec {
    id: 28,
    name: "rank",
    about: "Codes how recently a byte followed its hashed context: a fast, small model for text",
    role: Role::Coder,
    params: &[history::order(3)],
    own: true,
    encode_kb_s: |_| 20_000,
    encode: driver::encode::<Ranks>,
    decode: driver::decode::<Ranks>,
};

const ORDER_ARG: usize = 0;

/// With its length, a list fills half a cache line. The oldest successor falls off the end.
const MAX_LISTED: usize = 31;

/// The latest successors of a context. All other bytes rank behind them, in byte order.
#[derive(Clone, Copy, Default)]
struct Recent {
    len: u8,
    bytes: [u8; MAX_LISTED],
}

impl Recent {
    fn listed(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    fn set(&self) -> ByteSet {
        self.listed().iter().copied().collect()
    }

    #[inline]
    fn rank_of(&self, byte: u8) -> usize {
        let listed = self.listed();
        listed.iter().position(|other| *other == byte).unwrap_or_else(|| {
            usize::from(byte) + listed.iter().filter(|other| **other > byte).count()
        })
    }

    /// Moves the byte of this rank to the front and returns it.
    #[inline]
    fn promote(&mut self, rank: usize) -> Option<u8> {
        let byte = match rank.checked_sub(self.len.into()) {
            None => self.bytes[rank],
            Some(index) => {
                let byte = self.set().nth_absent(index as u32)?;
                self.len = (self.len + 1).min(MAX_LISTED as u8);
                byte
            }
        };
        self.bytes.copy_within(..rank.min(MAX_LISTED - 1), 1);
        self.bytes[0] = byte;
        Some(byte)
    }
}

struct Ranks {
    history: History,
    table: Vec<Recent>,
    by_len: Vec<Gamma>,
}

impl Model for Ranks {
    fn new(args: &Args, len: usize) -> Self {
        let history = History::new(args[ORDER_ARG], len, 18);
        let table = vec![Recent::default(); history.slots()];
        Self { history, table, by_len: vec![Gamma::EVEN; MAX_LISTED + 1] }
    }

    #[inline]
    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let recent = &mut self.table[self.history.slot()];
        let gamma = &mut self.by_len[usize::from(recent.len)];
        let place = code_gamma(coder, [gamma], recent.rank_of(byte) as u32 + 1);
        let byte = recent.promote(place as usize - 1)?;
        self.history.push(byte);
        Some(byte)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unseen_bytes_rank_behind_the_seen_in_byte_order() {
        let mut recent = Recent::default();
        let ranks = [5, 9, 5, 0, 7, 255].map(|byte| {
            let rank = recent.rank_of(byte);
            assert_eq!(recent.promote(rank), Some(byte));
            rank
        });
        assert_eq!(ranks, [5, 9, 1, 2, 8, 255]);
        assert_eq!(recent.listed(), [255, 7, 0, 5, 9]);
        assert_eq!(recent.promote(256), None);
    }
}
