//! Work on ordinary files: moving them into and out of a store, and measuring what storing them would give.

pub mod analyze;
mod entropy;
