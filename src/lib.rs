//! crimpfs: a transparent-compression filesystem for Linux, on FUSE.
//!
//! The command line is the interface; this library only holds its entry point.

// Nothing that a disk or a user can cause may panic, and `println!` panics on a closed pipe.
#![cfg_attr(
    not(any(test, feature = "fuzzing")),
    warn(clippy::unwrap_used, clippy::expect_used, clippy::print_stdout, clippy::print_stderr)
)]
// The fuzz targets use only some of the tests' helpers.
#![cfg_attr(feature = "fuzzing", allow(dead_code))]

mod cli;
mod codec;
mod daemon;
mod disk;
mod error;
mod fs;
mod fuse;
mod maintain;
mod meta;
mod segments;
mod store;
mod text;
mod threads;
mod transfer;

pub use cli::main;

#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(test)]
mod simulation;
