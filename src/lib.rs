//! crimpfs: a transparent-compression filesystem for Linux, on FUSE.

pub mod codec;
