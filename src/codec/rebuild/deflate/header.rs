//! The header of a dynamic block: its two codes, and the way that their lengths are written.

use super::bits::{BitReader, BitWriter};
use super::huffman::{Decoder, codes};
use super::symbols::{DISTANCE_SYMBOLS, END_OF_BLOCK, FIRST_LENGTH_SYMBOL, LITERAL_SYMBOLS};

/// The symbols that code lengths are written in: 0 to 15 stand for themselves, and three repeat.
pub const RUN_SYMBOLS: usize = 19;
pub const REPEAT_LAST: u8 = 16;
pub const FEW_ZEROS: u8 = 17;
pub const MANY_ZEROS: u8 = 18;
pub const RUN_ORDER: [usize; RUN_SYMBOLS] =
    [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
pub const MIN_RUN_LENS: usize = 4;
pub const MAX_RUN_CODE_LEN: usize = 7;

/// One symbol of the header, and how many code lengths it gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub symbol: u8,
    pub count: u8,
}

impl Run {
    pub fn least_count(symbol: u8) -> u8 {
        match symbol {
            REPEAT_LAST | FEW_ZEROS => 3,
            MANY_ZEROS => 11,
            _ => 1,
        }
    }

    pub fn extra_bits(symbol: u8) -> u32 {
        match symbol {
            REPEAT_LAST => 2,
            FEW_ZEROS => 3,
            MANY_ZEROS => 7,
            _ => 0,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Header {
    /// The code lengths of literals and then of distances, as many as the header lists.
    pub lens: Vec<u8>,
    pub literal_count: usize,
    pub runs: Vec<Run>,
    pub run_lens: [u8; RUN_SYMBOLS],
    /// How many of `run_lens` the header lists.
    pub run_len_count: usize,
}

impl Header {
    pub fn literal_lens(&self) -> &[u8] {
        &self.lens[..self.literal_count]
    }

    pub fn distance_lens(&self) -> &[u8] {
        &self.lens[self.literal_count..]
    }

    pub fn write(&self, bits: &mut BitWriter) {
        bits.put((self.literal_count - FIRST_LENGTH_SYMBOL) as u32, 5);
        bits.put((self.distance_lens().len() - 1) as u32, 5);
        bits.put((self.run_len_count - MIN_RUN_LENS) as u32, 4);
        for &symbol in &RUN_ORDER[..self.run_len_count] {
            bits.put(self.run_lens[symbol].into(), 3);
        }
        let codes = codes::<RUN_SYMBOLS>(&self.run_lens);
        for run in &self.runs {
            let code = codes[usize::from(run.symbol)];
            bits.put(code.bits.into(), code.len.into());
            bits.put(
                (run.count - Run::least_count(run.symbol)).into(),
                Run::extra_bits(run.symbol),
            );
        }
    }

    pub fn read(bits: &mut BitReader) -> Option<Self> {
        let literal_count = FIRST_LENGTH_SYMBOL + bits.take(5) as usize;
        let distance_count = 1 + bits.take(5) as usize;
        let run_len_count = MIN_RUN_LENS + bits.take(4) as usize;
        if literal_count > LITERAL_SYMBOLS || distance_count > DISTANCE_SYMBOLS {
            return None;
        }
        let mut run_lens = [0; RUN_SYMBOLS];
        for &symbol in &RUN_ORDER[..run_len_count] {
            run_lens[symbol] = bits.take(3) as u8;
        }
        let decoder = Decoder::<128>::new(&run_lens)?;

        let total = literal_count + distance_count;
        let mut lens = Vec::with_capacity(total);
        let mut runs = Vec::with_capacity(total);
        while lens.len() < total {
            let decoded = decoder.decode(bits.peek());
            bits.skip(decoded.len.into());
            let symbol = u8::try_from(decoded.symbol).ok()?;
            let count = Run::least_count(symbol) + bits.take(Run::extra_bits(symbol)) as u8;
            match symbol {
                REPEAT_LAST => lens.resize(lens.len() + usize::from(count), *lens.last()?),
                FEW_ZEROS | MANY_ZEROS => lens.resize(lens.len() + usize::from(count), 0),
                len => lens.push(len),
            }
            runs.push(Run { symbol, count });
        }
        if lens.len() > total || lens[END_OF_BLOCK] == 0 {
            return None;
        }
        Some(Self { lens, literal_count, runs, run_lens, run_len_count })
    }
}
