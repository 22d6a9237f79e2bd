//! Runs a byte-at-a-time model over a chunk, and rebuilds the model when it outgrows its limit.

use super::coder::{Coder, Rehearsal};
use super::stored_noise;
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Error, Result};

/// A rebuilt model first relearns one recent byte for every so many bytes of its limit. No model
/// averages half this growth for a byte, so most of the room is left and time stays linear.
const LIMIT_PER_RELEARNT_BYTE: usize = 2048;

pub trait Model {
    /// A model that knows nothing, for `len` bytes in all.
    fn new(args: &Args, len: usize) -> Self;

    /// Codes a byte and learns from it. `None` means that the decoder has met an impossible code.
    fn code(&mut self, coder: &mut impl Coder, byte: u8) -> Option<u8>;

    /// The growth at which the model is rebuilt.
    fn limit(_: &Args) -> usize {
        usize::MAX
    }

    /// The bytes that the model has taken since `new`. The format depends on this figure, so it is
    /// counted with fixed sizes, whatever the compiler's layout.
    fn growth(&self) -> usize {
        0
    }
}

pub fn encode<M: Model>(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    stored_noise::encode(data, |data, out| {
        let mut encoder = Encoder::new(out);
        let mut model = M::new(args, data.len());
        for (at, &byte) in data.iter().enumerate() {
            keep_within_limit(&mut model, args, &data[..at], data.len());
            model.code(&mut encoder, byte);
        }
        Ok(encoder.finish())
    })
}

pub fn decode<M: Model>(payload: &[u8], args: &Args, len: usize) -> Result<Vec<u8>> {
    stored_noise::decode(payload, len, |payload, len| {
        let mut decoder = Decoder::new(payload);
        let mut model = M::new(args, len);
        let mut out = Vec::with_capacity(len);
        while out.len() < len {
            keep_within_limit(&mut model, args, &out, len);
            out.push(model.code(&mut decoder, 0).ok_or(Error::Corrupt("a code names no byte"))?);
        }
        Ok(out)
    })
}

#[inline]
fn keep_within_limit<M: Model>(model: &mut M, args: &Args, past: &[u8], len: usize) {
    let limit = M::limit(args);
    if model.growth() >= limit {
        *model = M::new(args, len);
        learn(model, &past[past.len().saturating_sub(limit / LIMIT_PER_RELEARNT_BYTE)..]);
    }
}

/// Shows `bytes` to the model without coding them.
pub fn learn(model: &mut impl Model, bytes: &[u8]) {
    for &byte in bytes {
        model.code(&mut Rehearsal, byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Remembers its input, and has room for ten bytes of it.
    struct Hoard(Vec<u8>);

    impl Model for Hoard {
        fn new(_: &Args, _: usize) -> Self {
            Self(Vec::new())
        }

        fn code(&mut self, _: &mut impl Coder, byte: u8) -> Option<u8> {
            self.0.push(byte);
            Some(byte)
        }

        fn limit(_: &Args) -> usize {
            3 * LIMIT_PER_RELEARNT_BYTE
        }

        fn growth(&self) -> usize {
            self.0.len() * Self::limit(&[]) / 10
        }
    }

    #[test]
    fn a_full_model_is_rebuilt_from_the_latest_bytes() {
        for (past, kept) in [("123456789", "123456789"), ("0123456789", "789")] {
            let mut model = Hoard(past.into());
            keep_within_limit(&mut model, &[], past.as_bytes(), 100);
            assert_eq!(model.0, kept.as_bytes());
        }
    }
}
