//! The names and addresses of chunks, segments and commits.

use crate::error::{Damage, Result};

/// Given out in the order of writing, and never twice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkId(pub u64);

/// A position within a chunk's decoded bytes, which no file offset can be mistaken for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChunkOffset(pub u32);

/// A run of a chunk's decoded bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slice {
    pub chunk: ChunkId,
    pub offset: ChunkOffset,
    pub len: u32,
}

impl Slice {
    pub fn new(chunk: ChunkId, offset: usize, len: usize) -> Self {
        Self { chunk, offset: ChunkOffset(offset as u32), len: len as u32 }
    }

    pub fn end(&self) -> ChunkOffset {
        ChunkOffset(self.offset.0 + self.len)
    }

    /// `len` bytes of this slice, after skipping `skip`.
    pub fn part(&self, skip: u32, len: u32) -> Self {
        Self { chunk: self.chunk, offset: ChunkOffset(self.offset.0 + skip), len }
    }

    /// This slice's bytes within its decoded chunk.
    pub fn of<'a>(&self, chunk: &'a [u8]) -> Result<&'a [u8]> {
        let bytes = chunk.get(self.offset.0 as usize..self.end().0 as usize);
        bytes.ok_or_else(|| {
            Damage::Rows(format!("an extent lies outside chunk {}", self.chunk.0)).into()
        })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u64);

impl SegmentId {
    pub fn file_name(self) -> String {
        format!("segment-{:08}", self.0)
    }

    pub(super) fn from_file_name(name: &str) -> Option<Self> {
        let id = Self(name.strip_prefix("segment-")?.parse().ok()?);
        (id.file_name() == name).then_some(id)
    }
}

/// Where a frame lies; `size` includes its header.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Place {
    pub segment: SegmentId,
    pub offset: u64,
    pub size: u32,
}

/// The end of a commit's record, and that commit's number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    pub commit: u64,
    pub segment: SegmentId,
    pub offset: u64,
}
