//! Estimates whether a filter pays, for far less than it would cost to try it in earnest.

use super::class::Machine;
use super::dense;
use super::method::Method;
use crate::codec::Pipeline;
use crate::codec::signal::detect::{self, Search};
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::measure::{BIT, excerpt, plane_entropy, roughness, windows};
use crate::codec::signal::{arm64, delta, x86};

const SAMPLE: usize = 4 << 10;
const MAX_STRIDE: usize = 32;
/// The mean distance between bytes of noise is 64, and of 32-bit samples with a steady top byte, 48.
const MAX_ROUGHNESS: usize = 58;
/// A filter must bring the sample down to this percentage of what zstd alone makes of it.
const CLEAR_WIN: usize = 90;
/// Records and tables repeat at least this much, at distances that the sample cannot show, and filters
/// spoil that.
const TABLE_REPEATS_PERCENT: usize = 20;

/// A filter that clearly helps zstd on four kilobytes, and the layout that it needs: `given`, or
/// else one found by statistics.
pub fn clear_winner(given: Option<Layout>, data: &[u8]) -> Option<(Method, Layout)> {
    if data.len() < SAMPLE {
        return None;
    }
    let frame = match given {
        Some(layout) => layout.frame(),
        None => smooth_stride(data)?,
    };
    let sample = excerpt(data, 8, SAMPLE, frame);
    let plain = Method::Zstd.plain().encode(&sample).ok()?.len();
    // Finding the layout is the dear part, and bytewise differences show when it is hopeless.
    let bytes = Layout { channels: frame, ..Layout::new(1, false, Number::Unsigned) };
    let rough = || (plane_entropy(&delta::differences(&sample, &bytes), 1) / (8 * BIT)) as usize;
    if plain * 16 < sample.len() || given.is_none() && rough() * 4 > plain * 5 {
        return None;
    }
    let layout = given.or_else(|| detect::quick(data, &Search::ANY, &[frame]))?;
    // On so short a sample zstd would give all planes one code, so their entropy stands in.
    let split = |data: &[u8]| (plane_entropy(data, layout.width) / (8 * BIT)) as usize;
    let differences = delta::differences(&sample, &layout);
    let mut sizes = Vec::new();
    // Without a header, finding the layout has used the time for this trial on wide samples.
    if layout.width == 1 || given.is_some() {
        sizes.push((Method::Zstd.plain().encode(&differences).ok()?.len(), Method::DeltaZstd));
    }
    if layout.width > 1 {
        sizes.push((split(&differences), Method::DeltaPlanesZstd));
        sizes.push((split(&sample), Method::PlanesZstd));
    }
    let (size, method) = sizes.into_iter().min_by_key(|(size, _)| *size)?;
    let is_signal = || {
        given.is_some()
            || dense::repeated_percent(data).is_none_or(|part| part < TABLE_REPEATS_PERCENT)
    };
    (size * 100 <= plain * CLEAR_WIN && is_signal()).then_some((method, layout))
}

/// The distance at which bytes are most alike, unless they are as unlike as noise.
fn smooth_stride(data: &[u8]) -> Option<usize> {
    let stride = *detect::strides(data, MAX_STRIDE, 256).first()?;
    let rough: u32 = windows(data, 4, 512 + stride, 1).map(|part| roughness(part, stride)).sum();
    (rough as usize <= MAX_ROUGHNESS * 4 * 512).then_some(stride)
}

/// Whether the machine's branch filter helps zstd on all of `data`. It does not in code that is
/// yet to be linked, and an excerpt has too few calls to one place to tell.
pub fn helps_branches(machine: Machine, data: &[u8]) -> bool {
    let filter = match machine {
        Machine::X86 => &x86::CODEC,
        Machine::Arm64 => &arm64::CODEC,
    };
    let size = |pipeline: Pipeline| pipeline.encode(data).map_or(usize::MAX, |out| out.len());
    size(Pipeline::of(filter, &[]).then(Method::Zstd.plain())) < size(Method::Zstd.plain())
}
