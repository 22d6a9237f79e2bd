//! The store as a directory of files: the seam that all its I/O crosses, its header and its lock.

mod disk;
pub mod header;
mod host;
#[cfg(test)]
pub mod simulated;

pub use disk::{Disk, File, Space, copy, read_all, sync, write_whole};
pub use host::{Access, HostDisk};
