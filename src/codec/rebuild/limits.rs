//! How much is taken apart: the limits of the format and of each profile, and a file's allowance of work.
//!
//! Work is counted in *cost*. One unit is one expanded byte, or as much of a JPEG as decodes in the same time.

use crate::codec::{MAX_CHUNK, Profile};

/// Streams lie inside at most this many others, less one. Part of the format.
pub const MAX_DEPTH: usize = 3;
/// The farthest that a deflate match reaches back.
pub const WINDOW: usize = 32 << 10;
/// A stream costs at most this many times its length. Real ones reach about 400, and zeros 1030.
pub const MAX_EXPANSION: usize = 512;
/// The memory that the JPEG coder may take for one picture's coefficients.
pub const MAX_JPEG_MEMORY: usize = 176 << 20;

/// The most bytes that the sections of a chunk of `len` bytes may hold, and the most plain bytes
/// that its streams may have. Part of the format.
pub fn max_expanded(len: usize) -> usize {
    (2 * MAX_EXPANSION * (len + 1)).min(4 * MAX_CHUNK)
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The cost of a full chunk, and about that of one piece of a long stream.
    pub chunk_cost: usize,
    /// The cost of a JPEG, or of a stream with those that are nested in it.
    pub stream_cost: usize,
    /// The plain bytes of a piece, which can end only where a deflate block does. One of gzip's holds up to 8.1 MiB of zeros.
    pub plain_len: usize,
    /// The original bytes of a stream.
    pub stream_len: usize,
}

impl Limits {
    pub fn of(profile: Profile) -> Self {
        let stream_len = MAX_CHUNK;
        if profile == Profile::Archive {
            Self { chunk_cost: 16 << 20, stream_cost: 24 << 20, plain_len: 24 << 20, stream_len }
        } else {
            Self { chunk_cost: 4 << 20, stream_cost: 8 << 20, plain_len: 13 << 20, stream_len }
        }
    }

    /// A piece ends with the block that passes this length, which leaves room for that block and a window.
    pub fn piece_plain_len(&self) -> usize {
        self.chunk_cost / 16 * 15
    }
}

/// Keeps the work that one file causes in proportion to its length.
#[derive(Debug, Default)]
pub struct Allowance {
    useful: u64,
    wasted: u64,
    passed: u64,
    earned: u64,
}

impl Allowance {
    /// Enough for a large screenshot in a small file.
    const AT_FIRST: u64 = 32 << 20;
    /// Several times the expansion of a log or a database dump.
    const PER_BYTE: u64 = 64;
    /// Work that led to nothing counts this many times, so that a bomb is given up early.
    const WASTE_WEIGHT: u64 = 8;
    /// Runs of zeros inflate this many times as fast as other content is taken apart, and more.
    const PASSED_PER_COST: u64 = 4;

    /// The scan has come to `offset` in the file.
    pub fn reach(&mut self, offset: u64) {
        self.earned = self.earned.max(offset.saturating_mul(Self::PER_BYTE));
    }

    pub fn is_used_up(&self) -> bool {
        self.useful + self.wasted * Self::WASTE_WEIGHT + self.passed / Self::PASSED_PER_COST
            >= Self::AT_FIRST.saturating_add(self.earned)
    }

    pub fn spend(&mut self, cost: usize) {
        self.useful += cost as u64;
    }

    pub fn waste(&mut self, cost: usize) {
        self.wasted += cost as u64;
    }

    /// For a piece that expands too far, and is inflated only to reach the next, as in a disk image.
    pub fn pass_over(&mut self, cost: usize) {
        self.passed += cost as u64;
    }

    pub fn work_done(&self) -> u64 {
        self.useful + self.wasted + self.passed
    }
}
