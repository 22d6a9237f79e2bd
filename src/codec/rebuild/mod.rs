//! Takes compressed streams apart so that their content can be coded better, and rebuilds them bit for bit.
//!
//! A `Scanner` finds the streams of a file, and `encode_chunk` codes a chunk that holds some of them.

mod assemble;
mod coding;
mod container;
pub mod deflate;
mod encode;
#[cfg(any(test, feature = "fuzzing"))]
pub mod examples;
mod frame;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod jpeg;
mod lanes;
mod lepton;
mod limits;
mod pictures;
mod pieces;
mod png;
pub mod preview;
mod recipe;
mod rows;
mod scan;
mod search;
mod signatures;
mod stream;
mod take_apart;
#[cfg(test)]
mod tests;

use super::{Codec, Param, Profile, Role, Values};
use container::Sections;
pub use encode::encode_chunk;
pub use scan::{More, Part, Scanner};
pub use stream::Placed;

pub static CODECS: &[&Codec] = &[&CODEC];

pub static CODEC: Codec = Codec {
    id: 54,
    name: "rebuild",
    about: "Takes JPEG and deflate streams apart and codes their content: for photos, zip, gzip, PDF and PNG",
    role: Role::Coder,
    params: &[Param {
        name: "profile",
        values: Values::Words(&["tight", "archive"]),
        default: 0,
        about: "which profile codes the content",
    }],
    own: true,
    encode_kb_s: |args| match PROFILES[args[PROFILE_ARG] as usize] {
        Profile::Archive => 200,
        _ => 600,
    },
    encode: |data, args| encode::scan_and_encode(PROFILES[args[PROFILE_ARG] as usize], data),
    decode: |payload, _, len| assemble::assemble(&Sections::read(payload, len)?, len),
};

const PROFILE_ARG: usize = 0;
/// In the order of the parameter's words.
const PROFILES: [Profile; 2] = [Profile::Tight, Profile::Archive];

/// The most cost that one chunk takes. A single stream may exceed it, and is then alone in its chunk.
pub fn chunk_cost(profile: Profile) -> usize {
    limits::Limits::of(profile).chunk_cost
}
