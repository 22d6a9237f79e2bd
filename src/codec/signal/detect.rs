//! Finds the layout of samples from the bytes alone. A cheap score ranks every reading; where time
//! allows, the real coder settles between the best few.

use super::float::Scale;
use super::layout::{Layout, MAX_CHANNELS, Number};
use super::levels::levels;
use super::measure::{BIT, excerpt, log2, roughness, windows, without_silence};
use super::{rows, samples};

/// The longest frame that is looked for, in bytes.
const MAX_FRAME: usize = 128;
/// Every width divides this, so excerpts cut at its multiples keep their samples whole.
const ALL_WIDTHS: usize = 840;
const FINALISTS: usize = 5;
const TRIAL_BYTES: usize = 6 << 10;
// A trial sees only a few kilobytes, so a less likely reading, more channels, or rows must win by one
// part in this many.
const READING_MARGIN: usize = 512;
const CHANNELS_MARGIN: usize = 48;
const ROWS_MARGIN: usize = 128;

/// Which layouts to consider. A field that is `Some` is not searched.
#[derive(Debug, Clone, Copy)]
pub struct Search {
    pub widths: &'static [usize],
    pub width: Option<usize>,
    pub big_endian: Option<bool>,
    pub number: Option<Number>,
    pub channels: Option<usize>,
    pub skip: Option<usize>,
    /// Too short a row means that there are none.
    pub row: Option<usize>,
}

impl Search {
    pub const ANY: Self = Self {
        widths: &[1, 2, 3, 4, 8],
        width: None,
        big_endian: None,
        number: None,
        channels: None,
        skip: None,
        row: None,
    };
    pub const AUDIO: Self = Self { widths: &[1, 2, 3, 4], ..Self::ANY };
    pub const IMAGE: Self = Self { widths: &[1, 2], ..Self::ANY };

    /// Every way to read one sample, the commoner ones first.
    fn readings(&self) -> Vec<Layout> {
        let widths = match (&self.width, self.number) {
            (Some(width), _) => std::slice::from_ref(width),
            (None, Some(Number::Float)) => &[4, 8],
            (None, _) => self.widths,
        };
        let mut readings = Vec::new();
        for &width in widths {
            let orders = match &self.big_endian {
                Some(order) => std::slice::from_ref(order),
                None => &[false, true][..width.min(2)],
            };
            for skip in self.skip.map_or(0..width, |skip| skip..skip + 1) {
                let reading = |order: &bool| Layout::new(width, *order, Number::Signed);
                readings.extend(orders.iter().map(|order| Layout { skip, ..reading(order) }));
            }
        }
        readings
    }
}

/// Frame lengths up to `max`, the likeliest first.
pub fn strides(data: &[u8], max: usize, window: usize) -> Vec<usize> {
    let mut strides: Vec<usize> = (1..=max).collect();
    strides.sort_by_cached_key(|&stride| {
        let parts = windows(data, 4, window + max, 1);
        let parts = parts.map(|part| &part[..part.len().min(window + stride)]);
        // A multiple of the true stride does as well as it, so longer ones have a handicap.
        let rough: u32 = parts.map(|part| roughness(part, stride)).sum();
        u64::from(rough + 1) * (32 * BIT + log2(stride as u64))
    });
    strides
}

/// Roughly the `BIT`s per byte left after differencing once or twice.
fn score(layout: &Layout, levels: &[i64]) -> u64 {
    let (mut once, mut twice, mut count) = (0, 0, 0);
    let unused = levels.iter().fold(0, |all, level| all | level).trailing_zeros() % 64;
    let later = |frames: usize| levels.get(frames * layout.channels..).unwrap_or_default();
    for ((a, b), c) in levels.iter().zip(later(1)).zip(later(2)) {
        let cost = |miss: i64| log2((layout.wrapped(miss) >> unused).unsigned_abs() << 1 | 1);
        let step = c.wrapping_sub(*b);
        once += cost(step);
        twice += cost(step.wrapping_sub(b.wrapping_sub(*a)));
        count += 1;
    }
    if count == 0 {
        return u64::MAX;
    }
    // A miss costs about two bits more than its logarithm, but never more than the sample.
    let width = layout.width as u64;
    let per_sample = (once.min(twice) / count + 2 * BIT).min(8 * BIT * width + BIT / 2);
    per_sample / width + log2(layout.channels as u64) / 64
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadAs {
    Integers,
    Floats,
}

/// Each reading with its best count of channels, the best first. `strides` are the frames to try.
fn rank(sample: &[u8], search: &Search, strides: &[usize], read_as: ReadAs) -> Vec<Layout> {
    let mut ranked = Vec::new();
    for mut reading in search.readings() {
        let fits = |stride: &&usize| stride.is_multiple_of(reading.width);
        let counts: Vec<usize> = match search.channels {
            Some(channels) => vec![channels],
            None => strides.iter().filter(fits).map(|stride| stride / reading.width).collect(),
        };
        if read_as == ReadAs::Floats {
            reading.number = Number::Float;
            let is_given = search.number.is_some() && search.skip.is_some();
            if !reading.is_valid() || !is_given && !holds_floats(&reading, sample) {
                continue;
            }
        }
        if !counts.is_empty() {
            let levels = levels(&reading, sample);
            let layouts = counts.into_iter().map(|channels| Layout { channels, ..reading });
            let scored = layouts.map(|layout| (score(&layout, &levels), layout));
            ranked.extend(scored.min_by_key(|(score, _)| *score));
        }
    }
    ranked.sort_by_key(|(score, _)| *score);
    ranked.into_iter().map(|(_, layout)| layout).collect()
}

fn holds_floats(layout: &Layout, data: &[u8]) -> bool {
    let scale = Scale::new(layout.width, 0);
    let odd = layout.samples(data).filter(|sample| !scale.is_ordinary(layout.load(sample)));
    odd.count() * 8 <= layout.samples(data).len()
}

/// The best integer reading with frames of one of `strides`, judged from a few hundred bytes.
pub fn quick(data: &[u8], search: &Search, strides: &[usize]) -> Option<Layout> {
    let longest = strides.iter().copied().max()?;
    let sample = windows(data, 1, 256 + 16 * longest, ALL_WIDTHS).next()?;
    rank(sample, search, strides, ReadAs::Integers).first().copied()
}

/// The valid layout that codes `data` smallest, as far as trials on a few kilobytes can tell.
pub fn best(data: &[u8], search: &Search) -> Layout {
    // Every reading does well on silence.
    let lively = without_silence(data, ALL_WIDTHS * 4);
    let finalists = finalists(&lively, search);
    let mut layout = smallest(&lively, &finalists, READING_MARGIN).unwrap_or(Layout::new(
        1,
        false,
        Number::Unsigned,
    ));
    if search.channels.is_none() {
        // Channels that resemble each other pass for one in the cheap score, and a tone whose
        // period is a few samples passes for several.
        let counts = [layout.channels, 1, 2, 3, 2 * layout.channels];
        let mut others: Vec<_> = counts.map(|channels| Layout { channels, ..layout }).into();
        others.retain(|other| other.channels <= MAX_CHANNELS);
        others.sort_by_key(|other| other.channels);
        others.dedup();
        layout = smallest(&lively, &others, CHANNELS_MARGIN).unwrap_or(layout);
    }
    let with_row = |layout: Layout, row| Some(Layout { row, ..layout }).filter(Layout::is_valid);
    match search.row {
        Some(row) => with_row(layout, row).unwrap_or(layout),
        None => {
            // The lattice can untangle channels that the grid cannot, so its pick may have too few.
            let first = finalists.iter().find(|other| other.width == layout.width);
            let mut flat = vec![layout];
            flat.extend(first.map(|first| Layout { channels: first.channels, ..layout }));
            flat.dedup();
            let grids = flat.iter().filter_map(|flat| with_row(*flat, rows::find(flat, data)?));
            let all: Vec<_> = [layout].into_iter().chain(grids).collect();
            smallest(data, &all, ROWS_MARGIN).unwrap_or(layout)
        }
    }
}

fn finalists(data: &[u8], search: &Search) -> Vec<Layout> {
    let mut frames = vec![1, 2, 3, 4, 6, 8];
    if search.channels.is_none() {
        frames.extend(strides(data, MAX_FRAME, 512).into_iter().take(3));
    }
    frames.extend(search.width);
    frames.sort_unstable();
    frames.dedup();
    let sample = excerpt(data, 2, 4096, ALL_WIDTHS);
    let mut finalists = Vec::new();
    if search.number.is_none_or(|number| number == Number::Float) {
        // Levels have the same precision at either width, so only like can be compared with like.
        let floats = rank(&sample, search, &frames, ReadAs::Floats);
        for width in [4, 8] {
            finalists.extend(floats.iter().filter(|layout| layout.width == width).take(2));
        }
    }
    if search.number != Some(Number::Float) || finalists.is_empty() {
        let integers = rank(&sample, search, &frames, ReadAs::Integers).into_iter().take(FINALISTS);
        let given = search.number.filter(|number| *number != Number::Float);
        finalists.extend(integers.map(|layout| Layout {
            number: given.unwrap_or_else(|| signedness(&layout, data)),
            ..layout
        }));
    }
    finalists
}

/// The wrong reading shows as jumps across the whole range.
fn signedness(layout: &Layout, data: &[u8]) -> Number {
    let sample = excerpt(data, 16, 16 << 10, layout.frame());
    let jumps = |number: &Number| {
        let levels = levels(&Layout { number: *number, ..*layout }, &sample);
        let pairs = levels.iter().zip(levels.iter().skip(layout.channels));
        pairs.filter(|(a, b)| a.abs_diff(**b) >> (8 * layout.width - 1) != 0).count()
    };
    [Number::Unsigned, Number::Signed].into_iter().min_by_key(jumps).unwrap_or(Number::Signed)
}

/// The layout that codes a few windows smallest; a later one must win by one part in `margin`.
fn smallest(data: &[u8], layouts: &[Layout], margin: usize) -> Option<Layout> {
    if let [only] = layouts {
        return Some(*only);
    }
    let longest = layouts.iter().map(Layout::period).max()?;
    let size = TRIAL_BYTES.max(8 * longest);
    let parts = windows(data, if size > TRIAL_BYTES { 1 } else { 3 }, size, ALL_WIDTHS);
    let size =
        |layout| parts.clone().map(|part| samples::encode(part, layout).len()).sum::<usize>();
    let sizes = layouts.iter().map(|layout| (size(layout), *layout));
    let winner =
        sizes.reduce(|best, next| if next.0 + next.0 / margin < best.0 { next } else { best });
    winner.map(|(_, layout)| layout)
}
