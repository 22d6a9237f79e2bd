//! Predicts what optimizing would save and take, by encoding some of the pending chunks of each sort of content.

use std::collections::HashMap;

use super::pending_chunk::{Content, Holds};
use crate::codec::chooser::{Class, classify};

/// One byte in this many is encoded.
const SAMPLE: u64 = 10;

/// Chunks of one sort gain about as much as each other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Sort {
    Plain(Class),
    Photo,
    Streams,
    Based,
}

impl Sort {
    pub fn of(holds: Holds, content: &Content) -> Self {
        match (holds, &content.streams[..]) {
            (Holds::Pack(class), _) => Self::Plain(class),
            (Holds::SimilarTo(_), _) => Self::Based,
            (_, []) => Self::Plain(classify(&content.data)),
            (_, [only]) if only.stream.is_jpeg() => Self::Photo,
            _ => Self::Streams,
        }
    }
}

#[derive(Default)]
pub(super) struct Forecast(HashMap<Sort, OfSort>);

#[derive(Default)]
struct OfSort {
    sampled: Amount,
    unsampled: Amount,
    /// What the sampled chunks gave.
    measured: Effect,
}

#[derive(Default)]
struct Amount {
    logical: u64,
    stored: f64,
}

#[derive(Default)]
pub(super) struct Effect {
    pub saved: f64,
    /// Of wall time, with all encoders busy.
    pub seconds: f64,
}

impl Forecast {
    /// Counts a pending chunk by what its data takes now. True if it is to be encoded.
    pub fn wants_sample(&mut self, sort: Sort, logical: u64, stored: f64) -> bool {
        let OfSort { sampled, unsampled, .. } = self.0.entry(sort).or_default();
        let is_wanted = sampled.logical * SAMPLE <= sampled.logical + unsampled.logical + logical;
        let amount = if is_wanted { sampled } else { unsampled };
        amount.logical += logical;
        amount.stored += stored;
        is_wanted
    }

    pub fn learn(&mut self, sort: Sort, saved: f64, seconds: f64) {
        let measured = &mut self.0.entry(sort).or_default().measured;
        measured.saved += saved;
        measured.seconds += seconds;
    }

    /// What the chunks that were passed over would give.
    pub fn of_unsampled(&self) -> Effect {
        let mut effect = Effect::default();
        for OfSort { sampled, unsampled, measured } in self.0.values() {
            effect.saved += measured.saved * unsampled.stored / sampled.stored.max(1.0);
            effect.seconds +=
                measured.seconds * unsampled.logical as f64 / sampled.logical.max(1) as f64;
        }
        effect
    }
}
