//! Recognises a bi-level image and finds the length of its rows, from a header or from the pixels.

use super::MAX_ROW;

/// The longest row that is searched for, in bytes.
const MAX_SEARCHED: usize = 4096;
/// How many places in the data are examined.
const SAMPLES: usize = 1024;

/// The row length in bytes, if `data` is a raw PBM file or looks like part of a scan.
/// Most other data is turned down after a look at a thousand bytes.
pub(crate) fn detect(data: &[u8]) -> Option<usize> {
    if let Some(row) = from_pbm_header(data) {
        return Some(row);
    }
    let edges = edges(data);
    if !are_strokes(data, &edges) {
        return None;
    }
    let distances = distances(data, &edges);
    let row = best_row(data, &edges, &distances);
    let mean = distances.iter().sum::<u32>() / distances.len() as u32;
    (row >= 4 && distances[row - 1] * 6 < mean * 5).then_some(row)
}

/// The most promising row length, whatever the data is.
pub fn find(data: &[u8]) -> usize {
    from_pbm_header(data).unwrap_or_else(|| {
        let edges = edges(data);
        best_row(data, &edges, &distances(data, &edges))
    })
}

fn from_pbm_header(data: &[u8]) -> Option<usize> {
    let mut rest = data.strip_prefix(b"P4")?;
    rest.first().filter(|byte| byte.is_ascii_whitespace() || **byte == b'#')?;
    while let Some(comment) = rest.trim_ascii_start().strip_prefix(b"#") {
        rest = &comment[comment.iter().position(|byte| matches!(byte, b'\n' | b'\r'))?..];
    }
    let digits = rest.trim_ascii_start().split(|byte| !byte.is_ascii_digit()).next()?;
    let row = str::from_utf8(digits).ok()?.parse::<u32>().ok()?.div_ceil(8);
    (1..=MAX_ROW).contains(&row).then_some(row as usize)
}

fn longest_row(data: &[u8]) -> usize {
    (data.len() / 4).clamp(1, MAX_SEARCHED)
}

/// Positions of bytes with both colours, spread over the data, each two longest rows in.
/// Blank bytes say nothing about the row length.
fn edges(data: &[u8]) -> Vec<usize> {
    let start = 2 * longest_row(data) + 1;
    let step = (data.len().saturating_sub(start) / SAMPLES).max(1);
    let mut edges = Vec::new();
    for (index, stretch) in data.get(start..).unwrap_or(&[]).chunks(step).enumerate() {
        // A varying start keeps the samples from lining up in a few columns.
        let skip = index * index * 7 % stretch.len().div_ceil(2);
        let found = stretch[skip..].iter().position(|byte| !matches!(byte, 0 | 0xff));
        edges.extend(found.map(|offset| start + index * step + skip + offset));
    }
    edges
}

/// Whether the bytes hold runs of pixels, which favour neither end of a byte as numbers do.
fn are_strokes(data: &[u8], edges: &[usize]) -> bool {
    let count = |test: fn(u8) -> bool| edges.iter().filter(|at| test(data[**at])).count();
    let smooth = count(|byte| ((byte ^ byte >> 1) & 0x7f).count_ones() <= 2);
    let high = count(|byte| (byte ^ byte >> 1) & 0x70 != 0);
    let low = count(|byte| (byte ^ byte >> 1) & 0x07 != 0);
    edges.len() >= 32 && smooth * 2 > edges.len() && high.max(low) < 2 * high.min(low)
}

/// For each lag from 1 up, how many pixels at the edges differ from those that far back.
fn distances(data: &[u8], edges: &[usize]) -> Vec<u32> {
    let mut distances = vec![0u16; longest_row(data)];
    for &at in edges {
        let earlier = &data[at - distances.len()..at];
        for (distance, byte) in distances.iter_mut().zip(earlier) {
            *distance += (byte ^ data[at]).count_ones() as u16;
        }
    }
    distances.into_iter().rev().map(u32::from).collect()
}

/// Tries the closest lags, their divisors, since a dither pattern repeats only every few rows,
/// and the farthest lags, since error diffusion makes a pixel unlike the one above.
fn best_row(data: &[u8], edges: &[usize], distances: &[u32]) -> usize {
    let mut lags: Vec<usize> = (1..=distances.len()).collect();
    lags.sort_by_key(|lag| distances[lag - 1]);
    let mut tried: Vec<usize> = lags.iter().rev().take(2).copied().collect();
    for &lag in lags.iter().take(6) {
        tried.extend((1..=16).filter(|rows| lag.is_multiple_of(*rows)).map(|rows| lag / rows));
    }
    tried.sort_unstable();
    tried.dedup();
    tried.into_iter().min_by_key(|row| surprise(data, edges, *row)).unwrap_or(1)
}

/// How badly six neighbours predict the pixels at the edges, as a Gini impurity.
fn surprise(data: &[u8], edges: &[usize], row: usize) -> u64 {
    let mut counts = [[0u64; 2]; 64];
    for &at in edges {
        let pair = |at: usize| usize::from(data[at - 1]) << 8 | usize::from(data[at]);
        let (here, above, higher) = (pair(at), pair(at - row), pair(at - 2 * row));
        for shift in 1..8 {
            let context = here >> (shift + 1) & 3
                | (above >> (shift - 1) & 7) << 2
                | (higher >> shift & 1) << 5;
            counts[context][here >> shift & 1] += 1;
        }
    }
    counts.iter().map(|[zeros, ones]| 256 * zeros * ones / (zeros + ones).max(1)).sum()
}

#[cfg(test)]
mod tests {
    use super::super::tests::page;
    use super::*;

    #[test]
    fn finds_the_row_in_either_polarity_from_the_middle_of_a_page() {
        for row in [9, 77, 216, 1275] {
            let page = page(row, 100 + 20_000 / row);
            let inverted: Vec<u8> = page.iter().map(|byte| !byte).collect();
            assert_eq!(detect(&page[row * 3 / 2..]), Some(row));
            assert_eq!(detect(&inverted[5..]), Some(row));
        }
    }

    #[test]
    fn reads_the_width_from_a_header_with_comments() {
        assert_eq!(detect(b"P4\n# 12 scans\n#\n 1729 2\n"), Some(217));
        for header in ["P4", "P4 0 1 ", "P4 99999999999 1 ", "P4 # 8 8", "P48 8 ", "P5 8 8 "] {
            assert_eq!(detect(header.as_bytes()), None, "{header}");
        }
    }

    #[test]
    fn text_noise_blanks_and_small_numbers_are_not_images() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..50_000).map(|_| rng.u8(..)).collect();
        let numbers: Vec<u8> = (0..9000).flat_map(|_| rng.u64(..9).to_le_bytes()).collect();
        for data in [&noise, &numbers, &vec![0; 50_000], &b"some plain words\n".repeat(3000)] {
            assert_eq!(detect(data), None);
        }
    }

    #[test]
    fn damaged_and_short_pages_still_give_a_valid_row() {
        let mut rng = fastrand::Rng::with_seed(2);
        let file = [&b"P4\n# scan\n72 40\n"[..], &page(9, 40)].concat();
        for len in 0..file.len() {
            let mut data = file[..len].to_vec();
            if let Some(byte) = data.get_mut(rng.usize(..16)) {
                *byte = rng.u8(..);
            }
            let row = find(&data);
            assert!((1..=MAX_ROW as usize).contains(&row));
            assert!(detect(&data).is_none_or(|detected| detected == row));
        }
    }
}
