//! Parses a deflate stream into its plain bytes and the corrections that give its bits back.
//!
//! The corrections say where the stream differs from what a model of its encoder would have written.
//! docs/bitstreams/deflate.md describes them.

mod bits;
mod block_model;
mod chains;
mod code_lens;
mod coder;
mod corrections;
mod detect;
mod emit;
mod encoders;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod hashes;
mod header;
mod header_model;
mod huffman;
mod inflate;
mod matcher;
mod piece;
mod predictor;
mod settings;
mod symbols;
#[cfg(test)]
mod tests;
mod token_model;
mod walk;
mod work;

pub use corrections::{CorrectionReader, CorrectionWriter};
pub use inflate::{Inflated, Limits, Start, Stop, inflate};
