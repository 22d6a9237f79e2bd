//! The stored bytes for each byte of data. A fast profile simply encodes its sample. A slow one cannot
//! afford even one of its chunks, so its rate is the product of three things that are cheap to measure:
//! the rate of a fast *proxy* on many slices, the real codec against the proxy on a few of those, and what
//! the proxy gains from whole chunks.

use parking_lot::Mutex;
use zstd::zstd_safe::CParameter;

use super::layout::{Layout, Reader, Sample};
use crate::codec::chooser::{Chooser, Class, Plan, PlannedStretch, classify};
use crate::codec::{MAX_CHUNK, Pipeline, Policy, Profile};
use crate::threads::cores;

const SAMPLES: u64 = 256;
const SLICE: usize = 128 << 10;
const SLOW_SAMPLES: usize = 16;
/// This much is read in whole chunks.
const CONTEXT_BYTES: u64 = 64 << 20;
/// A gain of the proxy beyond this comes from plain repeats, which all codecs find alike.
const LEARNING_LIMIT: f64 = 0.85;
// A strong codec learns more from a whole chunk than the proxy does, so the proxy's gain is raised to a
// power. Those for text are the middle of what prose, manuals, C and Python show.
const ARCHIVE_TEXT_POWER: f64 = 2.6;
const SMALL_TEXT_POWER: f64 = 2.0;
const OTHER_POWER: f64 = 1.25;

pub fn predict(layout: &Layout, reader: &mut Reader) -> f64 {
    let (profile, is_slow) = (layout.profile, layout.profile > Profile::Balanced);
    let picks = layout.pick(SAMPLES, if is_slow { SLICE as u64 } else { layout.chunk_size });
    let samples: Vec<_> = picks.iter().filter_map(|pick| reader.read(pick)).collect();
    let first =
        |sample: &Sample| if is_slow { proxy(&sample.data) } else { chosen(profile, sample) };
    let costs = in_parallel(&samples, |sample| first(sample) * sample.scale);
    let weight: f64 = samples.iter().map(|sample| sample.weight).sum();
    let rate = costs.iter().sum::<f64>() / weight.max(1.0);
    if is_slow && rate > 0.0 {
        rate * strength(profile, &samples, &costs) * context_gain(layout, reader)
    } else {
        rate
    }
}

/// The real codec's size over the proxy's, on slices that are picked in proportion to their `costs`.
fn strength(profile: Profile, samples: &[Sample], costs: &[f64]) -> f64 {
    let total: f64 = costs.iter().sum();
    let points_before = |cost: f64| (cost / total * SLOW_SAMPLES as f64).round();
    let (mut picked, mut before) = (Vec::new(), 0.0);
    for (sample, cost) in samples.iter().zip(costs) {
        let points = points_before(before + cost) - points_before(before);
        let share =
            if samples.len() <= SLOW_SAMPLES { cost / total } else { points / SLOW_SAMPLES as f64 };
        picked.extend((share > 0.0).then_some((sample, share * sample.scale / cost)));
        before += cost;
    }
    in_parallel(&picked, |(sample, factor)| slow(profile, sample) * factor).iter().sum()
}

/// The size of whole chunks over that of their slices.
fn context_gain(layout: &Layout, reader: &mut Reader) -> f64 {
    let mean_chunk = (layout.bytes / layout.chunks.max(1)).max(layout.chunk_size / 2);
    let picks = layout.pick(CONTEXT_BYTES / mean_chunk, layout.chunk_size);
    let (profile, mut whole, mut sliced) = (layout.profile, 0.0, 0.0);
    for picks in picks.chunks(cores().min(4)) {
        let samples: Vec<_> = picks.iter().filter_map(|pick| reader.read(pick)).collect();
        let measure = |Sample { data, scale, class, .. }: &Sample| {
            let step = data.len().div_ceil(data.len().div_ceil(SLICE).max(1)).max(1);
            let many = data.chunks(step).map(proxy).sum::<f64>() * scale;
            let gain = proxy(data) * scale / many.max(f64::MIN_POSITIVE);
            (many * real_gain(profile, *class, gain), many)
        };
        for (one, many) in in_parallel(&samples, measure) {
            whole += one;
            sliced += many;
        }
    }
    if sliced > 0.0 { (whole / sliced).min(1.0) } else { 1.0 }
}

/// What the profile's codec gains from a whole chunk, given what the proxy gains.
fn real_gain(profile: Profile, class: Class, gain: f64) -> f64 {
    let power = match (class, profile) {
        (Class::Text, Profile::Archive) => ARCHIVE_TEXT_POWER,
        (Class::Text, _) => SMALL_TEXT_POWER,
        // A predictor of samples has learnt all that it can within a slice.
        (Class::Signal, _) => 0.0,
        _ => OTHER_POWER,
    };
    gain * gain.clamp(LEARNING_LIMIT, 1.0).powf(power - 1.0)
}

/// Fast zstd, with a window and tables that span a whole chunk.
fn proxy(data: &[u8]) -> f64 {
    let compress = || {
        let mut compressor = zstd::bulk::Compressor::new(3)?;
        compressor.set_parameter(CParameter::WindowLog(MAX_CHUNK.ilog2()))?;
        compressor.set_parameter(CParameter::HashLog(20))?;
        compressor.set_parameter(CParameter::ChainLog(18))?;
        compressor.set_parameter(CParameter::MinMatch(5))?;
        compressor.compress(data)
    };
    compress().map_or(data.len(), |payload| payload.len().min(data.len())) as f64
}

/// The size under the pipelines that the chooser picks.
fn chosen(profile: Profile, sample: &Sample) -> f64 {
    let (policy, mut rest) = (Policy::Profile(profile), &sample.data[..]);
    let plans = match &sample.origin {
        _ if rest.is_empty() => Vec::new(),
        None => vec![PlannedStretch { len: rest.len(), plan: Plan::pack(&policy) }],
        Some((head, offset)) => {
            let mut chooser = Chooser::default();
            if !head.is_empty() {
                chooser.plan(&policy, 0, head);
            }
            chooser.plan(&policy, *offset, rest)
        }
    };
    let size = |PlannedStretch { len, plan }: &PlannedStretch| {
        let stretch = rest.split_off(..*len).unwrap_or_default();
        let encoded = plan.encode(stretch);
        // In `small`, a slice can afford general coders that its whole chunk cannot.
        let is_too_slow = profile == Profile::Small
            && !sample.is_whole_chunk
            && matches!(encoded.pipeline.name().as_str(), "brotli" | "bwt" | "ppmd" | "cm");
        if is_too_slow { forced(coder(profile), stretch) } else { encoded.payload.len() }
    };
    plans.iter().map(size).sum::<usize>() as f64
}

/// As `chosen`, but without trials where their outcome for a large chunk is hardly in doubt.
fn slow(profile: Profile, sample: &Sample) -> f64 {
    let filter = match classify(&sample.data) {
        _ if sample.is_whole_chunk => return chosen(profile, sample),
        Class::Text => "",
        Class::Code => {
            let size = |filter: &&str| forced(&format!("{filter}zstd"), &sample.data);
            ["", "x86+", "arm64+"].into_iter().min_by_key(size).unwrap_or_default()
        }
        Class::Binary | Class::Dense | Class::Signal => return chosen(profile, sample),
    };
    forced(&format!("{filter}{}", coder(profile)), &sample.data) as f64
}

fn coder(profile: Profile) -> &'static str {
    if profile == Profile::Archive { "cm" } else { "zstd:level=19" }
}

fn forced(pipeline: &str, data: &[u8]) -> usize {
    let payload = pipeline.parse::<Pipeline>().ok().and_then(|pipeline| pipeline.encode(data).ok());
    payload.map_or(data.len(), |payload| payload.len().min(data.len()))
}

/// The results are in the order of the items.
fn in_parallel<T: Sync, R: Send + Default>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let mut results: Vec<_> = items.iter().map(|_| R::default()).collect();
    let queue = Mutex::new(items.iter().zip(&mut results));
    let next = || queue.lock().next();
    let serve = || std::iter::from_fn(next).for_each(|(item, result)| *result = work(item));
    std::thread::scope(|scope| {
        for _ in 1..cores().min(8) {
            // A thread that cannot be started leaves its share to the others.
            let _ = std::thread::Builder::new().spawn_scoped(scope, serve);
        }
        serve();
    });
    results
}
