//! Tells, faster than the data could be copied, that compressing it would be wasted.

use super::class::Census;
use crate::codec::signal::measure::{BIT, windows};

const WINDOWS: usize = 32;
/// Of the bytes in a window of noise, about 101 differ.
const MIN_DISTINCT: u32 = 80;
/// 7.85 bits a byte, a little below the 7.95 that noise shows in a sample of this size.
const RANDOM_ENTROPY: u64 = BIT * 785 / 100;
/// Repeats of less than this would not pay for the time that a coder takes to find them.
const FRESH_PERCENT: usize = 2;
/// Any byte that is not common in text or tables would do.
const ANCHOR: u8 = 0xa7;

/// Whether all of `data` looks like noise, seen a little at a time.
pub fn looks_random(data: &[u8]) -> bool {
    let is_varied = |window: &[u8]| {
        let mut seen = [0u8; 256];
        window.iter().for_each(|byte| seen[usize::from(*byte)] = 1);
        seen.iter().map(|seen| u32::from(*seen)).sum::<u32>() >= MIN_DISTINCT
    };
    windows(data, WINDOWS, Census::WINDOW, 1).all(is_varied)
        && Census::of(data, WINDOWS).entropy() >= RANDOM_ENTROPY
}

pub fn is_incompressible(data: &[u8]) -> bool {
    looks_random(data) && is_fresh(data)
}

/// Whether next to nothing in data that looks random comes twice.
pub fn is_fresh(data: &[u8]) -> bool {
    repeated_percent(data).is_some_and(|percent| percent < FRESH_PERCENT)
}

/// How much of `data` has occurred before, at any distance. Only the strings that start at an
/// anchor byte are compared, since a copy has its anchors in the same places.
/// `None` if there are far fewer anchors than noise would have.
pub fn repeated_percent(data: &[u8]) -> Option<usize> {
    let mut seen = vec![0u32; (data.len() / 64).next_power_of_two()];
    let mask = seen.len() - 1;
    let (mut anchors, mut repeats) = (0, 0);
    for at in memchr::memchr_iter(ANCHOR, data) {
        if let Some(string) = data[at..].first_chunk() {
            let hash = u64::from_be_bytes(*string).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let (slot, mark) = (&mut seen[(hash >> 40) as usize & mask], (hash >> 8) as u32 | 1);
            repeats += usize::from(std::mem::replace(slot, mark) == mark);
            anchors += 1;
        }
    }
    (anchors > data.len() / 1024).then(|| repeats * 100 / anchors)
}
