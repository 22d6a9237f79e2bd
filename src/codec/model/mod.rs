//! Statistical models that drive the range coder.

mod binary;
mod bwt;
mod coder;
mod ppmd;
mod sieve;

use super::{Codec, Param, Values};

pub static CODECS: &[&Codec] = &[&ppmd::CODEC, &bwt::CODEC];

/// The limit on a model's size. It is a ceiling: a small chunk uses far less.
const MEMORY: Param = Param {
    name: "memory",
    values: Values::Range(1, 192),
    default: 192,
    about: "the model's size limit in MiB",
};
