//! Work on ordinary files: moving them into and out of a store, and measuring what storing them would give.

pub mod analyze;
mod content;
mod cursor;
mod entropy;
pub mod estimate;
pub mod extract;
mod host;
pub mod import;
mod source;

use crate::error::Error;
use crate::maintain::Progress;

/// Follows a job that carries on past the files that it cannot handle.
pub trait Observer {
    /// The path is from the tree's root, whose own is empty; each name is preceded by a slash.
    fn problem(&mut self, path: &[u8], error: &Error);

    fn progress(&mut self, progress: Progress);
}

/// What a job has dealt with.
#[derive(Debug, Clone, Copy, Default)]
pub struct Transferred {
    /// The names, directories aside, that were copied, and the bytes of their files.
    pub files: u64,
    pub bytes: u64,
    /// The names that were already there with the same content.
    pub present: u64,
    /// The names that were removed from the source.
    pub removed: u64,
}

fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory, b"/", name].concat()
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
}
