//! The stored size of files that have no streams to rebuild. A fast profile simply encodes its sample. A slow one cannot
//! afford even one of its chunks, so its size is the product of three things that are cheap to measure: the size under a
//! fast *proxy* on many slices, the real codec against the proxy on a few of those, and what the proxy gains from whole
//! chunks. Blocks that are coded against a base are counted apart.

use super::coders::{chosen, context_gain, proxy, strength};
use super::layout::Layout;
use super::sample::{SLICE, Weighted, in_parallel, sampled_mean, total_weight};
use super::sampler::{Contents, Sampler, Similar};
use crate::codec::Profile;
use crate::codec::similar::based;
use crate::threads::cores;

const SAMPLES: u64 = 256;
const BASED_SAMPLES: usize = 16;
/// This much is read in whole chunks.
const CONTEXT_BYTES: u64 = 64 << 20;
const MAX_CHUNKS_AT_ONCE: usize = 4;

pub fn predict(layout: &Layout, sampler: &mut Sampler) -> f64 {
    let profile = layout.profile;
    let is_slow = profile > Profile::Balanced;
    let picks = layout.pick(SAMPLES, if is_slow { SLICE } else { layout.chunk_size });
    let read: Vec<_> = picks.iter().filter_map(|pick| sampler.read(layout, pick)).collect();
    let weight: f64 = read.iter().map(|contents| contents.weight).sum();
    let sampled = if is_slow {
        based_size(&read) + unlike_size(layout, &read, sampler)
    } else {
        in_parallel(&read, |read| chosen(profile, &read.sample) * read.scale).iter().sum()
    };
    sampled / weight.max(1.0) * layout.bytes as f64
}

fn unlike_size(layout: &Layout, read: &[Contents], sampler: &mut Sampler) -> f64 {
    let sizes = in_parallel(read, |read| proxy(&read.sample.data) * read.scale);
    let samples =
        read.iter().zip(sizes).map(|(read, weight)| Weighted { item: &read.sample, weight });
    let samples: Vec<_> = samples.collect();
    let size = total_weight(&samples);
    if size == 0.0 {
        return 0.0;
    }
    size * strength(layout.profile, &samples) * gain_of_chunks(layout, sampler)
}

/// The quick trial of every such block, corrected by the real coder on a few.
fn based_size(read: &[Contents]) -> f64 {
    let trial = |similar: &Similar| based::trial_len(&similar.data, &similar.pages) as f64;
    let mut all = Vec::new();
    for Contents { similar, scale, .. } in read {
        all.extend(similar.iter().map(|item| Weighted { item, weight: trial(item) * scale }));
    }
    let real_over_trial = |similar: &&Similar| {
        // A real chunk holds many blocks, and has only one header.
        let size = |data| based::encode(data, 0, &similar.pages).map_or(0, |it| it.payload.len());
        size(&similar.data).saturating_sub(size(&[])) as f64 / trial(similar)
    };
    total_weight(&all) * sampled_mean(&all, BASED_SAMPLES, real_over_trial)
}

/// The size of whole chunks over that of their slices.
fn gain_of_chunks(layout: &Layout, sampler: &mut Sampler) -> f64 {
    let mean_chunk = (layout.bytes / layout.chunks.max(1)).max(layout.chunk_size / 2);
    let picks = layout.pick(CONTEXT_BYTES / mean_chunk, layout.chunk_size);
    let profile = layout.profile;
    let mut whole = 0.0;
    let mut sliced = 0.0;
    for picks in picks.chunks(cores().min(MAX_CHUNKS_AT_ONCE)) {
        let mut chunks = Vec::new();
        for pick in picks {
            let slices = pick.slices(SLICE).filter_map(|slice| sampler.read(layout, &slice));
            let item: Vec<_> = slices.map(|read| read.sample).collect();
            chunks.push(Weighted { item, weight: pick.weight / pick.len as f64 });
        }
        let measure = |Weighted { item: slices, weight }: &Weighted<Vec<_>>| {
            let (sizes, gain) = context_gain(profile, slices);
            let size = sizes.iter().sum::<f64>() * weight;
            (size * gain, size)
        };
        for (as_one, as_many) in in_parallel(&chunks, measure) {
            whole += as_one;
            sliced += as_many;
        }
    }
    if sliced > 0.0 { whole / sliced } else { 1.0 }
}
