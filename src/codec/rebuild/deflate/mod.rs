//! Parses a deflate stream into its plain bytes and the corrections that give its bits back.

mod bits;
mod header;
mod huffman;
mod inflate;
mod symbols;

pub use inflate::{Inflated, Limits, Start, Stop, Why, inflate};

use crate::codec::{Error, Result};

/// Codes the corrections of all pieces of a chunk. For now they are the pieces themselves.
#[derive(Default)]
pub struct CorrectionWriter {
    out: Vec<u8>,
}

impl CorrectionWriter {
    pub fn new() -> Self {
        Self::default()
    }

    /// `piece` is exactly the bytes that `inflate` touched. False, with the state untouched, if it cannot be modelled.
    pub fn add(&mut self, piece: &[u8], _start: Start, _plain_len: usize) -> bool {
        self.out.extend_from_slice(piece);
        true
    }

    pub fn finish(self) -> Vec<u8> {
        self.out
    }
}

pub struct CorrectionReader<'a> {
    input: &'a [u8],
}

impl<'a> CorrectionReader<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input }
    }

    /// Gives exactly the bytes of the next piece, foreign bits in its first and last byte included.
    pub fn rebuild(&mut self, _window: &[u8], _plain: &[u8], piece_len: usize) -> Result<Vec<u8>> {
        let piece =
            self.input.split_off(..piece_len).ok_or(Error::Corrupt("the corrections end early"))?;
        Ok(piece.to_vec())
    }
}
