//! The store as a directory of files: the seam that all its I/O crosses, its header and its locks.

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod guarded;
pub mod headers;
mod host;
#[cfg(any(test, feature = "fuzzing"))]
pub mod simulated;
mod traits;
mod writer_lock;

pub use guarded::GuardedDisk;
pub use host::{Access, HostDisk};
pub use traits::{
    Disk, File, HOST_BLOCK, Space, copy, read_all, sync, sync_directory, write_whole,
};
pub use writer_lock::WriterLock;
