//! Predicts what optimizing would save and take, by encoding some drafts of each class of content.

use std::collections::HashMap;
use std::time::Duration;

use crate::codec::chooser::Class;

/// One byte in this many is encoded.
const SAMPLE: u64 = 10;

#[derive(Default)]
struct Stratum {
    /// Logical and stored bytes of the drafts that were encoded, and of those passed over.
    encoded: (u64, f64),
    skipped: (u64, f64),
    saved: f64,
    /// Of wall time, with all workers busy.
    seconds: f64,
}

#[derive(Default)]
pub struct Forecast(HashMap<Class, Stratum>);

impl Forecast {
    /// Counts a draft of `len` bytes that now take `cost`; true if it is to be encoded.
    pub fn samples(&mut self, class: Class, len: u64, cost: f64) -> bool {
        let Stratum { encoded, skipped, .. } = self.0.entry(class).or_default();
        let is_sampled = encoded.0 * SAMPLE <= encoded.0 + skipped.0 + len;
        let sums = if is_sampled { encoded } else { skipped };
        *sums = (sums.0 + len, sums.1 + cost);
        is_sampled
    }

    pub fn learn(&mut self, class: Class, saved: f64, took: Duration, workers: usize) {
        let stratum = self.0.entry(class).or_default();
        stratum.saved += saved;
        stratum.seconds += took.as_secs_f64() / workers as f64;
    }

    /// The bytes saved and the seconds taken by the drafts that were passed over.
    pub fn rest(&self) -> (f64, f64) {
        self.0.values().fold((0.0, 0.0), |(saved, seconds), one| {
            let saving = one.saved * one.skipped.1 / one.encoded.1.max(1.0);
            (
                saved + saving,
                seconds + one.seconds * one.skipped.0 as f64 / one.encoded.0.max(1) as f64,
            )
        })
    }
}
