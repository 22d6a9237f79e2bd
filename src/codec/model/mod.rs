//! Statistical models that drive the range coder.

mod arith;
mod binary;
mod bwt;
mod byte_counts;
mod byte_set;
mod coder;
mod context;
#[cfg(test)]
mod corpus;
mod dhpc;
mod dmc;
mod driver;
mod history;
mod ppm;
mod ppmd;
mod ppmstar;
mod rank;
mod stored_noise;
mod successor;
#[cfg(test)]
mod tests;

use super::{Codec, Param, Values};

pub static CODECS: &[&Codec] = &[
    &arith::CODEC,
    &successor::CODEC,
    &rank::CODEC,
    &context::CODEC,
    &dhpc::CODEC,
    &dmc::CODEC,
    &ppm::CODEC,
    &ppmstar::CODEC,
    &ppmd::CODEC,
    &bwt::CODEC,
];

/// The limit on a model's size. It is a ceiling: a small chunk uses far less.
const MEMORY: Param = Param {
    name: "memory",
    values: Values::Range(1, 192),
    default: 192,
    about: "the model's size limit in MiB",
};

/// A value of `MEMORY` in bytes.
fn mebibytes(value: u32) -> usize {
    (value as usize) << 20
}
