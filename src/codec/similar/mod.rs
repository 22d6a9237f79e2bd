//! Data that resembles other data: `anchors` notices it, and `based` codes the one against the other.

mod anchors;
pub mod based;

pub use anchors::{Anchor, Sketch, anchors};
