//! Keeps noise away from a model: blocks that look random are stored, and the rest is coded.
//!
//! Noise is a context model's slowest input, gains nothing from it, and crowds out what it has learnt.

use std::collections::HashMap;
use std::ops::Range;

use crate::codec::{Error, Result, varint};

const BLOCK: usize = 8192;
/// In a block of random bytes, equal byte pairs meet 512 times, with a deviation of 23.
const RANDOM_MEETINGS: Range<u32> = 400..624;
/// One position in this many, chosen by content, is remembered in order to find copies.
const ANCHOR_SPACING: u64 = 256;
/// A block with this many anchors seen before is worth modelling, and so are their sources.
const COPIED_ANCHORS: usize = 3;

/// Stores the noise in `data`, and has `code` append the coded form of all that is left.
pub fn encode(
    data: &[u8],
    code: impl FnOnce(&[u8], Vec<u8>) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let runs = noise_runs(data);
    let mut out = Vec::new();
    varint::put(&mut out, runs.len() as u64);
    if runs.is_empty() {
        return code(data, out);
    }
    let (mut rest, mut done) = (Vec::new(), 0);
    for run in runs {
        varint::put(&mut out, ((run.start - done) / BLOCK) as u64);
        varint::put(&mut out, (run.len() / BLOCK) as u64);
        rest.extend_from_slice(&data[done..run.start]);
        done = run.end;
        out.extend_from_slice(&data[run]);
    }
    rest.extend_from_slice(&data[done..]);
    code(&rest, out)
}

/// Undoes `encode`. `code` gets the coded bytes, and gives the number of bytes asked for or an error.
pub fn decode(
    mut payload: &[u8],
    len: usize,
    code: impl FnOnce(&[u8], usize) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let runs = take_runs(&mut payload, len).ok_or(Error::Corrupt("impossible stored run"))?;
    let stored: usize = runs.iter().map(|(_, noise)| noise.len()).sum();
    let modelled = code(payload, len - stored)?;
    if runs.is_empty() {
        return Ok(modelled);
    }
    let (mut out, mut rest) = (Vec::with_capacity(len), modelled.as_slice());
    for (gap, noise) in runs {
        out.extend_from_slice(rest.split_off(..gap).ok_or(Error::Corrupt("too few bytes"))?);
        out.extend_from_slice(noise);
    }
    out.extend_from_slice(rest);
    Ok(out)
}

/// Each stored run, with the number of modelled bytes between it and the run before.
fn take_runs<'a>(payload: &mut &'a [u8], len: usize) -> Option<Vec<(usize, &'a [u8])>> {
    let mut blocks_left = (len / BLOCK) as u64;
    let mut take_span = |payload: &mut &[u8]| {
        let blocks = varint::take(payload)?;
        blocks_left = blocks_left.checked_sub(blocks)?;
        Some(blocks as usize * BLOCK)
    };
    let mut runs = Vec::new();
    for _ in 0..varint::take(payload)? {
        let gap = take_span(payload)?;
        let size = take_span(payload).filter(|size| *size > 0)?;
        runs.push((gap, payload.split_off(..size)?));
    }
    Some(runs)
}

/// The byte ranges to store, in order.
fn noise_runs(data: &[u8]) -> Vec<Range<usize>> {
    let blocks = data.as_chunks::<BLOCK>().0;
    let mut is_noise: Vec<bool> = blocks.iter().map(looks_random).collect();
    let mut first_seen = HashMap::new();
    for (index, block) in blocks.iter().enumerate() {
        if !is_noise[index] {
            continue;
        }
        let sources = anchors(block).map(|anchor| *first_seen.entry(anchor).or_insert(index));
        let sources: Vec<usize> = sources.filter(|source| *source != index).collect();
        if sources.len() >= COPIED_ANCHORS {
            sources.into_iter().chain([index]).for_each(|block| is_noise[block] = false);
        }
    }
    let (mut runs, mut start) = (Vec::new(), 0);
    for group in is_noise.chunk_by(|a, b| a == b) {
        let end = start + group.len() * BLOCK;
        if group[0] {
            runs.push(start..end);
        }
        start = end;
    }
    runs
}

/// Counting pairs exposes both a skewed alphabet and bytes that depend on the byte before.
fn looks_random(block: &[u8; BLOCK]) -> bool {
    let mut seen = [0u8; 1 << 16];
    let mut meetings = 0;
    for pair in block.array_windows() {
        let count = &mut seen[usize::from(u16::from_le_bytes(*pair))];
        meetings += u32::from(*count);
        if meetings >= RANDOM_MEETINGS.end {
            return false;
        }
        *count += 1;
    }
    RANDOM_MEETINGS.contains(&meetings)
}

/// The bound keeps the table of anchors small whatever the content.
fn anchors(block: &[u8; BLOCK]) -> impl Iterator<Item = u64> {
    let words = block.array_windows().map(|word| u64::from_le_bytes(*word));
    words
        .filter(|word| word.wrapping_mul(0x9e37_79b9_7f4a_7c15) < u64::MAX / ANCHOR_SPACING)
        .take(2 * BLOCK / ANCHOR_SPACING as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64, len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        fastrand::Rng::with_seed(seed).fill(&mut data);
        data
    }

    #[test]
    fn only_the_noise_is_kept_from_the_model() {
        let data = [noise(1, BLOCK), vec![7; BLOCK], noise(2, 2 * BLOCK), vec![8; 5]].concat();
        assert_eq!(noise_runs(&data), [0..BLOCK, 2 * BLOCK..4 * BLOCK]);
        let payload = encode(&data, |rest, out| Ok([&out, rest].concat())).unwrap();
        let decoded = decode(&payload, data.len(), |rest, len| {
            assert_eq!(len, BLOCK + 5);
            Ok(rest.to_vec())
        });
        assert_eq!(decoded.unwrap(), data);
    }

    #[test]
    fn repeated_noise_and_flat_ramps_are_modelled() {
        assert!(noise_runs(&noise(3, 3 * BLOCK + 100).repeat(2)).is_empty());
        assert!(noise_runs(&(0..=255).collect::<Vec<u8>>().repeat(100)).is_empty());
    }

    #[test]
    fn runs_that_are_empty_cut_short_or_past_the_end_are_rejected() {
        let body = [0; BLOCK];
        for (header, body) in [([1, 0, 0], &body[..]), ([1, 0, 1], &body[1..]), ([1, 1, 1], &body)]
        {
            let payload = [&header, body].concat();
            assert!(decode(&payload, BLOCK, |_, len| Ok(vec![0; len])).is_err());
        }
    }
}
