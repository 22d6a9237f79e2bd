//! Prediction for audio, images, numeric arrays and machine code.

use super::Codec;

pub mod arm64;
pub mod delta;
pub mod detect;
mod float;
mod grid;
pub mod layout;
mod levels;
mod lms;
pub mod measure;
pub mod planes;
pub mod predictive;
mod residual;
mod rows;
mod samples;
mod series;
pub mod speech;
#[cfg(any(test, feature = "fuzzing"))]
pub mod synthetic;
#[cfg(test)]
mod tests;
pub mod x86;

pub static CODECS: &[&Codec] = &[
    &predictive::AUDIO,
    &predictive::IMAGE,
    &predictive::ARRAY,
    &speech::CODEC,
    &delta::CODEC,
    &planes::CODEC,
    &x86::CODEC,
    &arm64::CODEC,
];
