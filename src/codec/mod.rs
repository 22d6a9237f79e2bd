//! Bytes in, bytes out, no I/O: codecs, filters and the chooser.

pub mod chooser;
mod definition;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod library;
mod lz;
mod mixing;
mod model;
mod pipeline;
mod policy;
mod range;
pub mod rebuild;
pub mod registry;
mod signal;
pub mod similar;
#[cfg(test)]
pub(crate) mod tests;
pub mod varint;

pub use definition::{Args, Codec, Error, ON, Param, Result, Role, Values};
pub use library::zstd::CODEC as ZSTD;
pub use pipeline::{Pipeline, SpecError, decode};
pub use policy::{Policy, Profile};

/// The most bytes that one chunk may hold before encoding.
pub const MAX_CHUNK: usize = 16 << 20;
