//! Follows a file in order, and cuts it into streams and the plain bytes between them.

use super::limits::{Allowance, Limits};
use super::search::{Position, Search};
use super::stream::Stream;
use crate::codec::Profile;

/// Whether the file goes on behind the bytes that were given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum More {
    Yes,
    No,
}

#[derive(Debug, Clone)]
pub enum Part {
    Plain { len: usize },
    Stream(Stream),
}

/// Finds the same streams however the file is cut into calls.
#[derive(Debug)]
pub struct Scanner {
    limits: Limits,
    pub(super) allowance: Allowance,
    position: Position,
}

impl Scanner {
    /// For `Tight` or `Archive`.
    pub fn new(profile: Profile) -> Self {
        Self::with_limits(Limits::of(profile))
    }

    pub(super) fn with_limits(limits: Limits) -> Self {
        Self { limits, allowance: Allowance::default(), position: Position::default() }
    }

    /// The cost of all that it has examined, also of streams that it has passed over.
    pub fn work_done(&self) -> u64 {
        self.allowance.work_done()
    }

    /// `data` is what has not been consumed yet. The parts cover a prefix of it: all of it at the
    /// end of the file, and otherwise all but 16 MiB at most.
    pub fn scan(&mut self, data: &[u8], more: More) -> Vec<Part> {
        // A stream is examined only when all that it could cover is there.
        let end = match more {
            More::Yes => data.len().saturating_sub(self.limits.stream_len),
            More::No => data.len(),
        };
        self.scan_up_to(data, end)
    }

    /// As `scan`, for the streams that begin before `end`, which is at most the length of `data`.
    pub fn scan_up_to(&mut self, data: &[u8], end: usize) -> Vec<Part> {
        let mut search = Search::in_file(&self.limits, &mut self.allowance);
        let found = search.run(data, end, &mut self.position);
        let mut parts = Vec::new();
        let mut at = 0;
        for placed in found.streams {
            if placed.offset > at {
                parts.push(Part::Plain { len: placed.offset - at });
            }
            at = placed.end();
            parts.push(Part::Stream(placed.stream));
        }
        if found.consumed > at {
            parts.push(Part::Plain { len: found.consumed - at });
        }
        parts
    }
}
