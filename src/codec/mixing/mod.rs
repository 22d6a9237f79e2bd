//! Context mixing: many models predict each bit, and a mixer learns which to believe.

pub(crate) mod bilevel;
mod cm;
mod coder;
#[cfg(test)]
mod corpus;
mod counter;
mod kernel;
mod logistic;
mod memory;
mod mixer;
pub(crate) mod screen;

use super::Codec;

pub static CODECS: &[&Codec] = &[&cm::CODEC, &bilevel::CODEC, &screen::CODEC];

/// Folds `value` into `seed`. Every bit of both reaches the high bits of the result.
#[inline(always)]
fn hash(seed: u64, value: u64) -> u64 {
    (seed.rotate_left(29) ^ value).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
