//! Tests that every registered codec must pass, and the helpers that the families' own tests share.

mod corpus;
pub(crate) mod corpus_files;
mod damage;
mod golden;
mod pipeline;
pub(crate) mod properties;
mod range;
mod registry;
mod round_trip;
mod samples;
