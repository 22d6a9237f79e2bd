//! Work on all that snapshots hold: freeing it, measuring it, comparing two trees, and thinning snapshots out.

pub mod diff;
pub mod keep;
pub(super) mod prune;
pub(super) mod shadows;
pub mod space;
