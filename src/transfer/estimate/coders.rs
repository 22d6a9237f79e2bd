//! The size of a sample under a fast *proxy* and under a profile's real coders, and what a whole chunk would gain over it.

use zstd::zstd_safe::CParameter;

use super::sample::{Limit, Sample, Weighted, sampled_mean};
use crate::codec::chooser::{Chooser, Class, Plan, PlannedStretch, classify};
use crate::codec::{MAX_CHUNK, Pipeline, Policy, Profile};

const SLOW_SAMPLES: usize = 16;
/// A gain of the proxy beyond this comes from plain repeats, which all codecs find alike.
const LEARNING_LIMIT: f64 = 0.85;

/// How much more a strong coder learns from a whole chunk than the proxy does.
struct Learning {
    /// The proxy's gain counts again, raised to this power.
    power: f64,
    /// A model also gains this share with each doubling of the chunk, on data that shrinks to next to nothing.
    per_doubling: f64,
}

impl Learning {
    /// These are the middle of what prose, manuals, source code, PDF pages and class files show.
    fn of(profile: Profile, sample: &Sample) -> Self {
        let per_doubling = match profile {
            _ if sample.class == Class::Code => 0.0,
            Profile::Archive => 0.02,
            Profile::Tight => 0.015,
            _ => 0.0,
        };
        match (sample.class, profile) {
            (Class::Text, Profile::Archive) => Self { power: 0.8, per_doubling },
            (Class::Text, Profile::Small) => Self { power: 1.0, per_doubling },
            // A predictor of samples has learnt all that it can within a slice.
            (Class::Signal, _) => Self { power: -1.0, per_doubling: 0.0 },
            _ => Self { power: 0.25, per_doubling },
        }
    }
}

/// The real codec's size over the proxy's, on a few of the samples.
pub fn strength(profile: Profile, samples: &[Weighted<&Sample>]) -> f64 {
    sampled_mean(samples, SLOW_SAMPLES, |sample| slow(profile, sample) / proxy(&sample.data))
}

/// The proxy's size for each slice of a chunk, and the share of their real sizes that the whole chunk would take.
pub fn context_gain(profile: Profile, slices: &[Sample]) -> (Vec<f64>, f64) {
    let sizes: Vec<f64> = slices.iter().map(|slice| proxy(&slice.data)).collect();
    let sliced: f64 = sizes.iter().sum();
    if slices.len() == 1 || sliced == 0.0 {
        return (sizes, 1.0);
    }
    let whole = slices.iter().map(|slice| &slice.data[..]).collect::<Vec<_>>().concat();
    let gain = (proxy(&whole) / sliced).min(1.0);
    let Learning { power, per_doubling } = Learning::of(profile, &slices[0]);
    let doublings = (slices.len() as f64).log2();
    let learnt = per_doubling * doublings * (1.0 - sliced / whole.len() as f64);
    (sizes, gain * gain.max(LEARNING_LIMIT).powf(power) * (1.0 - learnt))
}

pub fn proxy(data: &[u8]) -> f64 {
    proxy_frame(data).map_or(data.len(), |frame| frame.len().min(data.len())) as f64
}

/// Fast zstd, with a window and tables that span a whole chunk.
pub fn proxy_frame(data: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut compressor = zstd::bulk::Compressor::new(3)?;
    compressor.set_parameter(CParameter::WindowLog(MAX_CHUNK.ilog2()))?;
    compressor.set_parameter(CParameter::HashLog(20))?;
    compressor.set_parameter(CParameter::ChainLog(18))?;
    compressor.set_parameter(CParameter::MinMatch(5))?;
    compressor.compress(data)
}

/// The size under the pipelines that the chooser picks.
pub fn chosen(profile: Profile, sample: &Sample) -> f64 {
    let (policy, mut rest) = (Policy::Profile(profile), &sample.data[..]);
    let plans = match &sample.origin {
        _ if rest.is_empty() => Vec::new(),
        None => vec![PlannedStretch { len: rest.len(), plan: Plan::pack(&policy) }],
        Some((head, offset)) => {
            let mut chooser = match sample.limit {
                Limit::RandomReads => Chooser::for_random_reads(),
                _ => Chooser::default(),
            };
            if !head.is_empty() {
                chooser.plan(&policy, 0, head);
            }
            chooser.plan(&policy, *offset, rest)
        }
    };
    let size = |PlannedStretch { len, plan }: &PlannedStretch| {
        let stretch = rest.split_off(..*len).unwrap_or_default();
        let encoded = plan.encode(stretch);
        let name = encoded.pipeline.name();
        let (filters, coder) = name.split_at(name.rfind('+').map_or(0, |plus| plus + 1));
        // A slice can afford general coders that its whole chunk cannot.
        let is_too_slow = match profile {
            Profile::Small => {
                !sample.is_whole_chunk && matches!(coder, "brotli" | "bwt" | "ppmd" | "cm")
            }
            Profile::Tight => sample.limit == Limit::NoSlowModel && matches!(coder, "ppmd" | "cm"),
            _ => false,
        };
        if is_too_slow { general(profile, sample, filters, stretch) } else { encoded.payload.len() }
    };
    plans.iter().map(size).sum::<usize>() as f64
}

/// As `chosen`, but without trials where their outcome for a large chunk is hardly in doubt.
fn slow(profile: Profile, sample: &Sample) -> f64 {
    let is_quick_to_read = matches!(sample.limit, Limit::Edge | Limit::RandomReads);
    let profile = if is_quick_to_read { Profile::Small } else { profile };
    let filter = match classify(&sample.data) {
        _ if sample.is_whole_chunk && sample.limit != Limit::NoSlowModel => {
            return chosen(profile, sample);
        }
        Class::Text => "",
        Class::Code => {
            let size = |filter: &&str| forced(&format!("{filter}zstd"), &sample.data);
            ["", "x86+", "arm64+"].into_iter().min_by_key(size).unwrap_or_default()
        }
        Class::Binary | Class::Dense | Class::Signal => return chosen(profile, sample),
    };
    general(profile, sample, filter, &sample.data) as f64
}

/// The size of some of a sample under the best general coder that its chunk can afford, behind these filters.
fn general(profile: Profile, sample: &Sample, filters: &str, data: &[u8]) -> usize {
    let coders: &[&str] = match (profile, sample.limit, sample.class) {
        (Profile::Tight, Limit::NoSlowModel, Class::Text) => &["xz", "bwt", "ppmd:order=16"],
        (Profile::Tight, Limit::NoSlowModel, _) => &["xz", "bwt"],
        (Profile::Tight | Profile::Archive, ..) => &["cm"],
        _ => &["zstd:level=19"],
    };
    let sizes = coders.iter().map(|coder| forced(&format!("{filters}{coder}"), data));
    sizes.min().unwrap_or(data.len())
}

fn forced(pipeline: &str, data: &[u8]) -> usize {
    let payload = pipeline.parse::<Pipeline>().ok().and_then(|pipeline| pipeline.encode(data).ok());
    payload.map_or(data.len(), |payload| payload.len().min(data.len()))
}
