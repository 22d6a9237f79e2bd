//! How much copying a dead byte is worth.

use super::SegmentUsage;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Other work is going on, and may yet free the rest for nothing: at most one byte copied per byte freed.
    Busy,
    /// The store is about to close: only segments that take next to no copying.
    Closing,
    /// At most nine bytes copied per byte freed.
    Quiet,
    /// The user has asked for the smallest store.
    Thorough,
}

/// A segment is emptied if all three of these are reached.
struct Threshold {
    dead_share_of_segment: f64,
    dead_share_of_store: f64,
    dead_bytes: u64,
}

const BUSY: &[Threshold] =
    &[Threshold { dead_share_of_segment: 0.5, dead_share_of_store: 0.25, dead_bytes: 1 << 20 }];
const CLOSING: &[Threshold] =
    &[Threshold { dead_share_of_segment: 0.9, dead_share_of_store: 0.0, dead_bytes: 128 << 10 }];
const QUIET: &[Threshold] = &[
    Threshold { dead_share_of_segment: 0.5, dead_share_of_store: 0.0, dead_bytes: 128 << 10 },
    Threshold { dead_share_of_segment: 0.1, dead_share_of_store: 0.04, dead_bytes: 128 << 10 },
];
const THOROUGH: &[Threshold] = &[
    Threshold { dead_share_of_segment: 0.2, dead_share_of_store: 0.0, dead_bytes: 16 << 10 },
    Threshold { dead_share_of_segment: 0.005, dead_share_of_store: 0.002, dead_bytes: 16 << 10 },
];
/// An unmount waits for no more copying than this for each segment.
const MOST_COPIED_WHEN_CLOSING: u64 = 256 << 10;

impl Effort {
    pub(super) fn is_worth_emptying(
        self,
        segment: &SegmentUsage,
        dead_share_of_store: f64,
    ) -> bool {
        let thresholds = match self {
            Self::Busy => BUSY,
            Self::Closing if segment.live > MOST_COPIED_WHEN_CLOSING => return false,
            Self::Closing => CLOSING,
            Self::Quiet => QUIET,
            Self::Thorough => THOROUGH,
        };
        let dead_share_of_segment = segment.dead() as f64 / segment.size.max(1) as f64;
        thresholds.iter().any(|threshold| {
            dead_share_of_segment >= threshold.dead_share_of_segment
                && dead_share_of_store >= threshold.dead_share_of_store
                && segment.dead() >= threshold.dead_bytes
        })
    }
}
