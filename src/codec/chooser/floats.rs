//! Finds floating-point numbers that only their exponents make compressible, such as a model's weights.

use super::class::Class;
use super::dense;
use super::method::Method;
use super::sniff::{Format, Hint};
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::measure::{BIT, plane_entropy, windows};

const WINDOWS: usize = 8;
/// Bytes are dealt into this many lanes, which serves 16 and 32-bit numbers at any phase.
const LANES: usize = 4;
const LANE_LEN: usize = 128;
/// In a lane of noise about 101 values differ, and among the top bytes of fp16 weights about 50.
const MIN_DISTINCT_IN_MANTISSA: usize = 80;
const MAX_DISTINCT_IN_TOP_BYTE: usize = 72;
/// Top bytes without the sign, for fp16 from 0.0001 to 128 and a far wider range of fp32 and bf16.
/// Those of small integers lie on either side.
const USUAL_TOP_BYTES: std::ops::Range<u8> = 0x08..0x58;
const SAMPLE: usize = 4 << 10;
/// The quick coder finds next to no repeats, and is about this much better without them.
const MAX_REPEATS_PERCENT: usize = 4;

/// A layout by whose width to split `data` into planes, if it holds such numbers.
/// `filter` is what `filters::clear_winner` made of it: numbers that change smoothly are better off with `delta`.
pub fn noisy_layout(
    hint: Hint,
    class: Class,
    filter: Option<(Method, Layout)>,
    data: &[u8],
) -> Option<Layout> {
    let is_smooth = filter.is_some_and(|(method, _)| method != Method::PlanesZstd);
    let is_plausible = class == Class::Binary || class == Class::Dense && hint.layout.is_some();
    if is_smooth || !is_plausible || data.len() < SAMPLE {
        return None;
    }
    let width = match hint.layout {
        Some(layout) if hint.format == Format::Safetensors => layout.width,
        _ => width_by_statistics(data)?,
    };
    // Values from a small palette look the same lane by lane, but a dictionary coder does better.
    let (mut plain, mut split) = (0, 0);
    for sample in windows(data, 2, SAMPLE, width) {
        plain += Method::Zstd.plain().encode(sample).ok()?.len() as u64;
        split += plane_entropy(sample, width) / (8 * BIT);
    }
    let is_fresh = || dense::repeated_percent(data).is_none_or(|part| part < MAX_REPEATS_PERCENT);
    // A Huffman code spends a bit a byte at least.
    let is_noisy = split * 8 >= (2 * SAMPLE).min(data.len()) as u64 * 2;
    (split < plain && is_noisy && is_fresh()).then_some(Layout::new(width, false, Number::Unsigned))
}

/// Each window is judged alone, since the phase may change from one tensor to the next.
fn width_by_statistics(data: &[u8]) -> Option<usize> {
    let (mut widest, mut misses) = (0, 0);
    for window in windows(data, WINDOWS, LANES * LANE_LEN, 1) {
        match width_in_window(&window[..LANES * LANE_LEN]) {
            Some(width) => widest = widest.max(width),
            None if misses == WINDOWS / 2 - 1 => return None,
            None => misses += 1,
        }
    }
    (widest > 0).then_some(widest)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Mantissa,
    TopByte,
    Other,
}

fn width_in_window(window: &[u8]) -> Option<usize> {
    let lanes: [Lane; LANES] = std::array::from_fn(|phase| judge_lane(&window[phase..]));
    let count = |kind: Lane| lanes.iter().filter(|lane| **lane == kind).count();
    match (count(Lane::TopByte), count(Lane::Mantissa)) {
        (0, _) | (_, 0) => None,
        (2, 2) => Some(2),
        _ => Some(4),
    }
}

/// Judges every fourth byte. Zeros are left out, since pruning makes many.
fn judge_lane(bytes: &[u8]) -> Lane {
    let mut seen = [false; 256];
    let (mut distinct, mut zeros, mut usual) = (0, 0, 0);
    for &byte in bytes.iter().step_by(LANES) {
        distinct += usize::from(!std::mem::replace(&mut seen[usize::from(byte)], true));
        zeros += usize::from(byte == 0);
        usual += usize::from(USUAL_TOP_BYTES.contains(&(byte & 0x7f)));
    }
    let others = LANE_LEN - zeros;
    if others < LANE_LEN / 4 {
        Lane::Other
    } else if distinct <= MAX_DISTINCT_IN_TOP_BYTE && usual * 8 >= others * 7 {
        Lane::TopByte
    } else if distinct * LANE_LEN >= MIN_DISTINCT_IN_MANTISSA * others {
        Lane::Mantissa
    } else {
        Lane::Other
    }
}
