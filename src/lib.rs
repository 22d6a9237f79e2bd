//! crimpfs: a transparent-compression filesystem for Linux, on FUSE.
//!
//! The command line is the interface; this library only holds its entry point.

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
mod text;
mod threads;
mod transfer;

pub use cli::main;

#[cfg(test)]
mod simulation;
