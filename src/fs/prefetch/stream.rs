//! Follows the reads of one file, and says how far to decode ahead of them.

use std::ops::Range;

/// The most that is decoded ahead of a reader.
pub(super) const MAX_WINDOW: u64 = 8 << 20;
/// The kernel sends readahead from several threads, so reads of this size arrive a little out of order.
pub(super) const LARGE_READ: u64 = 64 << 10;
/// The window is this many times what was read in order so far, until it is full.
const WINDOW_GROWTH: u64 = 4;
/// More than the kernel reads ahead for a program that wants a header, or one small member of an archive.
const REBUILDS_AHEAD_AFTER: u64 = 2 << 20;
/// Waking the threads is dear, so a long stream lets the window drain this far before it gives them more.
const REFILL_AT_EIGHTHS: u64 = 5;

#[derive(Default)]
pub(super) struct Stream {
    /// Where a read in order would begin.
    next: u64,
    /// The bytes read in order up to `next`.
    in_order: u64,
    fetched_to: u64,
}

impl Stream {
    pub fn is_long(&self) -> bool {
        self.in_order >= MAX_WINDOW
    }

    pub fn is_worth_rebuilding_for(&self) -> bool {
        self.in_order >= REBUILDS_AHEAD_AFTER
    }

    /// Notes a read, and gives the range to fetch, if any.
    pub fn advance(&mut self, read: &Range<u64>, window: u64) -> Option<Range<u64>> {
        self.note(read);
        if self.in_order < LARGE_READ {
            return None;
        }
        let from = self.fetched_to.max(read.start);
        let refill_below = window * REFILL_AT_EIGHTHS / 8;
        if self.in_order > window && from.saturating_sub(self.next) > refill_below {
            return None;
        }
        let ahead = window.min(WINDOW_GROWTH * self.in_order);
        self.fetched_to = from.max(self.next.saturating_add(ahead));
        (from < self.fetched_to).then_some(from..self.fetched_to)
    }

    fn note(&mut self, read: &Range<u64>) {
        let len = read.end - read.start;
        let is_large = len >= LARGE_READ;
        if read.start == self.next || (is_large && read.start.abs_diff(self.next) <= MAX_WINDOW) {
            self.next = self.next.max(read.end);
            self.in_order += len;
        } else {
            self.next = read.end;
            self.in_order = len;
            self.fetched_to = 0;
        }
    }
}
