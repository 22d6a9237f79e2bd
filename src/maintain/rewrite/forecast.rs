//! Predicts what optimizing would save and take, by encoding some of the pending chunks of each class of content.

use std::collections::HashMap;

use crate::codec::chooser::Class;

/// One byte in this many is encoded.
const SAMPLE: u64 = 10;

#[derive(Default)]
pub(super) struct Forecast(HashMap<Class, OfClass>);

#[derive(Default)]
struct OfClass {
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
    pub fn wants_sample(&mut self, class: Class, logical: u64, stored: f64) -> bool {
        let OfClass { sampled, unsampled, .. } = self.0.entry(class).or_default();
        let is_wanted = sampled.logical * SAMPLE <= sampled.logical + unsampled.logical + logical;
        let amount = if is_wanted { sampled } else { unsampled };
        amount.logical += logical;
        amount.stored += stored;
        is_wanted
    }

    pub fn learn(&mut self, class: Class, saved: f64, seconds: f64) {
        let measured = &mut self.0.entry(class).or_default().measured;
        measured.saved += saved;
        measured.seconds += seconds;
    }

    /// What the chunks that were passed over would give.
    pub fn of_unsampled(&self) -> Effect {
        let mut effect = Effect::default();
        for OfClass { sampled, unsampled, measured } in self.0.values() {
            effect.saved += measured.saved * unsampled.stored / sampled.stored.max(1.0);
            effect.seconds +=
                measured.seconds * unsampled.logical as f64 / sampled.logical.max(1) as f64;
        }
        effect
    }
}
