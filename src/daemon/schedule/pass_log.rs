//! Tells the log what the background passes have done.
//!
//! A busy mount can finish a pass every second. So a line comes at most once a minute, and sums up the passes
//! since the last one. A pass that did nothing is not counted.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;

use crate::maintain::Progress;
use crate::segments::SegmentId;

const LINE_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct PassLog {
    cold: Summary,
    reclaim: Summary,
}

#[derive(Default)]
struct Summary {
    unlogged: Passes,
    last_line_at: Option<Instant>,
}

#[derive(Default)]
struct Passes {
    count: u64,
    time: Duration,
    /// What a cold pass has read, or what the segments grew by during a reclaim.
    worked_bytes: u64,
    saved_bytes: u64,
}

impl Summary {
    fn add(&mut self, time: Duration, worked_bytes: u64, saved_bytes: u64) {
        self.unlogged.count += 1;
        self.unlogged.time += time;
        self.unlogged.worked_bytes += worked_bytes;
        self.unlogged.saved_bytes += saved_bytes;
    }

    /// `None` if there is nothing to log.
    fn next_line_in(&self) -> Option<Duration> {
        if self.unlogged.count == 0 {
            return None;
        }
        match self.last_line_at {
            Some(last) => Some(LINE_EVERY.saturating_sub(last.elapsed())),
            None => Some(Duration::ZERO),
        }
    }

    fn take_if_due_within(&mut self, time: Duration) -> Option<Passes> {
        if self.next_line_in()? > time {
            return None;
        }
        self.last_line_at = Some(Instant::now());
        Some(std::mem::take(&mut self.unlogged))
    }
}

impl Passes {
    fn effort(&self) -> String {
        let noun = if self.count == 1 { "pass" } else { "passes" };
        format!("{} {noun}, {:.1} s", self.count, self.time.as_secs_f64())
    }
}

impl PassLog {
    pub fn add_cold_pass(&mut self, time: Duration, progress: Progress) {
        if progress.done > 0 {
            self.cold.add(time, progress.done, progress.saved);
        }
        self.write_due_lines();
    }

    /// The maps hold the length of each segment, before and after the pass.
    pub fn add_reclaim(
        &mut self,
        time: Duration,
        before: &BTreeMap<SegmentId, u64>,
        after: &BTreeMap<SegmentId, u64>,
    ) {
        let tail = before.keys().next_back();
        let mut freed = 0;
        for (id, old_len) in before {
            match after.get(id) {
                None => freed += old_len,
                // The tail also shrinks when it gives back space that it only held ready.
                Some(new_len) if Some(id) != tail => freed += old_len.saturating_sub(*new_len),
                Some(_) => {}
            }
        }
        let mut grown = 0;
        for (id, new_len) in after {
            grown += new_len.saturating_sub(before.get(id).copied().unwrap_or(0));
        }
        if freed > 0 {
            self.reclaim.add(time, grown, freed);
        }
        self.write_due_lines();
    }

    /// How long until `write_due_lines` has a line to write, if it ever will.
    pub fn next_line_in(&self) -> Option<Duration> {
        [self.cold.next_line_in(), self.reclaim.next_line_in()].into_iter().flatten().min()
    }

    pub fn write_due_lines(&mut self) {
        self.write_lines_due_within(Duration::ZERO);
    }

    pub fn write_all_lines(&mut self) {
        self.write_lines_due_within(LINE_EVERY);
    }

    fn write_lines_due_within(&mut self, time: Duration) {
        if let Some(passes) = self.cold.take_if_due_within(time) {
            tracing::info!(
                "background pass: optimized {} and saved {} ({})",
                HumanBytes(passes.worked_bytes),
                HumanBytes(passes.saved_bytes),
                passes.effort()
            );
        }
        if let Some(passes) = self.reclaim.take_if_due_within(time) {
            tracing::info!(
                "reclaim: freed {} of old segments, while {} was copied or newly written ({})",
                HumanBytes(passes.saved_bytes),
                HumanBytes(passes.worked_bytes),
                passes.effort()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_that_follow_a_line_are_summed_up_and_idle_ones_left_out() {
        let mut log = PassLog::default();
        let pass = Progress { done: 10, total: 10, saved: 4 };
        log.add_cold_pass(Duration::ZERO, Progress::default());
        assert!(log.cold.last_line_at.is_none());
        for _ in 0..4 {
            log.add_cold_pass(Duration::ZERO, pass);
        }
        assert_eq!((log.cold.unlogged.count, log.cold.unlogged.saved_bytes), (3, 12));
        assert!(log.next_line_in() > Some(Duration::ZERO));
        log.write_all_lines();
        assert_eq!(log.next_line_in(), None);
    }
}
