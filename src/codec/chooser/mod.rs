//! Picks a pipeline from the content. Planning is cheap and follows a file in order; encoding a plan is
//! the heavy part and runs on any thread. The same calls always give the same payloads.

mod checked;
mod class;
mod dense;
#[cfg(any(test, feature = "fuzzing"))]
mod example_files;
mod facts;
mod filters;
mod floats;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod method;
mod quick;
mod reason;
mod regions;
mod sniff;
mod stretches;
#[cfg(test)]
mod tests;
mod trials;

use std::sync::Arc;

use super::{Policy, Profile};
pub use checked::Encoded;
pub use class::{Class, classify};
use facts::Facts;
use method::Method;
pub use reason::{Explanation, explain, reason_for_rebuilt, reason_for_similar};
use reason::{Reason, Why};
use regions::Regions;
use sniff::Hint;
pub use sniff::random_access;
use stretches::Stretch;
use trials::Trials;

/// How many kinds of content in one file keep their winners.
const KEPT_TRIALS: usize = 4;

/// What is remembered about one file between its chunks.
#[derive(Debug, Default)]
pub struct Chooser {
    regions: Regions,
    /// The newest last.
    recent_trials: Vec<Arc<Trials>>,
    is_read_at_random: bool,
}

/// Data of one kind, which becomes one chunk.
pub struct PlannedStretch {
    /// Never zero.
    pub len: usize,
    pub plan: Plan,
}

impl Chooser {
    /// Under `small`, it picks only what decodes about as quickly as the choices of `balanced`.
    pub fn for_random_reads() -> Self {
        Self { is_read_at_random: true, ..Self::default() }
    }

    /// Cuts `data`, which lies at `offset` in the file and fits one chunk, into stretches of one kind.
    pub fn plan(&mut self, policy: &Policy, offset: u64, data: &[u8]) -> Vec<PlannedStretch> {
        let profile = match policy {
            Policy::Profile(profile) if *profile >= Profile::Balanced => *profile,
            _ if data.is_empty() => return Vec::new(),
            _ => return vec![PlannedStretch { len: data.len(), plan: Plan::pack(policy) }],
        };
        let mut plans = Vec::new();
        for Stretch { range, hint } in
            stretches::cut(profile, data, self.regions.survey(offset, data))
        {
            let plan = Plan { hint, ..Plan::pack(policy) };
            if profile == Profile::Balanced {
                plans.push(PlannedStretch { len: range.len(), plan });
                continue;
            }
            let (start, data) = (offset.saturating_add(range.start as u64), &data[range]);
            let trials = self.trials_for(profile, hint, start, data);
            let step = data.len().div_ceil(trials.pieces(data));
            for at in (0..data.len()).step_by(step) {
                let plan = Plan {
                    hint: hint.moved(at as i64),
                    trials: Some((Arc::clone(&trials), start.saturating_add(at as u64))),
                    ..plan.clone()
                };
                plans.push(PlannedStretch { len: step.min(data.len() - at), plan });
            }
        }
        plans
    }

    /// As `plan`, for data that must stay one chunk.
    pub fn plan_whole(&mut self, policy: &Policy, offset: u64, data: &[u8]) -> Plan {
        match <[_; 1]>::try_from(self.plan(policy, offset, data)) {
            Ok([only]) => only.plan,
            Err(_) => Plan::pack(policy),
        }
    }

    /// The remembered trials on content like this, or else new ones.
    fn trials_for(
        &mut self,
        profile: Profile,
        hint: Hint,
        offset: u64,
        data: &[u8],
    ) -> Arc<Trials> {
        let mut facts = Facts::of(profile, hint, offset, data);
        facts.is_read_at_random = self.is_read_at_random;
        if let Some(known) = self.recent_trials.iter().rfind(|known| known.apply_to(&facts)) {
            return Arc::clone(known);
        }
        if self.recent_trials.len() == KEPT_TRIALS {
            self.recent_trials.remove(0);
        }
        let trials = Arc::new(Trials::new(facts, data));
        self.recent_trials.push(Arc::clone(&trials));
        trials
    }
}

/// How to find the pipeline for one chunk.
#[derive(Debug, Clone)]
pub struct Plan {
    policy: Policy,
    hint: Hint,
    /// With the chunk's offset in its file.
    trials: Option<(Arc<Trials>, u64)>,
}

impl Plan {
    /// For a chunk that holds pieces of many files.
    pub fn pack(policy: &Policy) -> Self {
        Self { policy: policy.clone(), hint: Hint::default(), trials: None }
    }

    /// Takes at most `MAX_CHUNK` bytes and always succeeds: the payload is at most one byte longer than `data`.
    pub fn encode(&self, data: &[u8]) -> Encoded {
        let (pipeline, reason) = match (&self.policy, &self.trials) {
            (Policy::Codec(pipeline), _) => (pipeline.clone(), Reason::new(Why::Forced)),
            (Policy::Profile(Profile::Off), _) => (Method::Store.plain(), Reason::new(Why::Off)),
            (Policy::Profile(Profile::Fast), _) => quick::fast(data),
            (Policy::Profile(Profile::Balanced), _) => quick::balanced(self.hint, data),
            (_, Some((trials, offset))) => return trials.encode(*offset, data),
            (Policy::Profile(profile), None) => {
                return Trials::new(Facts::of(*profile, self.hint, 0, data), data).encode(0, data);
            }
        };
        checked::encode(pipeline, reason, data)
    }
}
