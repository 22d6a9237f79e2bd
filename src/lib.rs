//! crimpfs: a transparent-compression filesystem for Linux, on FUSE.
//!
//! The command line is the interface; this library only holds its entry point.

mod chunks;
mod cli;
mod codec;
mod daemon;
mod error;
mod fs;
mod fuse;
mod maintain;
mod meta;
mod store;
mod text;
mod transfer;

pub use cli::main;

#[cfg(test)]
mod proofs;
