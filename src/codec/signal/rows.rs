//! Finds the length of a row: the distance at which samples resemble each other most.

use super::layout::Layout;
use super::levels::levels;
use super::measure::{log2, windows};

/// The longest row that is looked for, in samples.
const MAX_LAG: usize = 1 << 15;
const MIN_FRAMES: usize = 8;
const SCAN_POINTS: usize = 256;
const CHECK_POINTS: usize = 2048;
const SHORTLIST: usize = 24;

/// The likeliest row length in samples. Data without rows gets some answer too.
pub fn find(layout: &Layout, data: &[u8]) -> Option<usize> {
    let span = windows(data, 1, 4 * MAX_LAG * layout.width, layout.width).next()?;
    let levels = levels(layout, span);
    let (left, max_lag) = (layout.channels, (levels.len() / 3).min(MAX_LAG));
    if max_lag <= MIN_FRAMES * left {
        return None;
    }
    let points = |count: usize| {
        let first = max_lag + 2 * left;
        // A step that shares no factor with small counts of channels visits them all.
        (first..levels.len()).step_by((levels.len() - first) / count / 6 * 6 + 1).take(2 * count)
    };
    let distances = scan(&levels, max_lag, points(SCAN_POINTS));
    // Only dips count, or the short lags would crowd the list in any smooth picture.
    let mut lags: Vec<usize> = (MIN_FRAMES * left..=max_lag)
        .filter(|lag| distances[*lag] < distances[lag - left])
        .filter(|lag| distances.get(lag + left).is_none_or(|next| distances[*lag] <= *next))
        .collect();
    lags.sort_by_key(|lag| distances[*lag]);
    lags.truncate(SHORTLIST);
    let beside = lags.iter().take(4).flat_map(|lag| [lag - left, lag + left]);
    let all = lags.iter().copied().chain(beside);
    all.min_by_key(|&lag| {
        let cost = |at: usize| {
            let down = levels[at].wrapping_sub(levels[at - lag]);
            let down_left = levels[at - left].wrapping_sub(levels[at - left - lag]);
            let size = |miss: i64| log2(miss.unsigned_abs().saturating_add(1));
            size(down) + size(down.wrapping_sub(down_left))
        };
        (points(CHECK_POINTS).map(cost).sum::<u64>(), lag)
    })
}

/// For each lag, the summed distance between the samples at `points` and those that far back.
fn scan(levels: &[i64], max_lag: usize, points: impl Iterator<Item = usize>) -> Vec<u32> {
    // Sixteen bits around the typical step are enough, and let the inner loop vectorise.
    let steps = levels.windows(2).step_by(61).map(|pair| log2(pair[0].abs_diff(pair[1])));
    let typical = steps.sum::<u64>() / levels.len().div_ceil(61) as u64 / super::measure::BIT;
    let shift = typical.saturating_sub(6);
    let narrow: Vec<i16> = levels.iter().map(|level| (level >> shift) as i16).collect();
    let mut sums = vec![0u32; max_lag + 1];
    for at in points {
        for (sum, earlier) in sums.iter_mut().zip(&narrow[at - max_lag..=at]) {
            *sum += u32::from(narrow[at].wrapping_sub(*earlier).unsigned_abs());
        }
    }
    sums.reverse();
    sums
}
