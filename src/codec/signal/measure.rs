//! Byte statistics in integers, so that what is decided from them is the same on every machine.

use std::borrow::Cow;

/// Logarithms and entropies count in these parts of a bit.
pub const BIT: u64 = 256;

/// The fraction of log2(1 + index / 256), found a bit at a time by squaring.
const LOG_FRACTION: [u8; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < 256 {
        let mut value = (256 + index as u64) << 22;
        let mut bit = 128;
        while bit > 0 {
            value = (value * value) >> 30;
            if value >> 31 != 0 {
                table[index] |= bit;
                value >>= 1;
            }
            bit >>= 1;
        }
        index += 1;
    }
    table
};

/// In `BIT`s; zero counts as one.
#[inline]
pub fn log2(value: u64) -> u64 {
    let zeros = value.max(1).leading_zeros();
    u64::from(63 - zeros) * BIT + u64::from(LOG_FRACTION[(value << zeros >> 55) as usize & 255])
}

pub fn histogram<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> [u32; 256] {
    let mut counts = [0; 256];
    bytes.into_iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    counts
}

/// What an order-0 coder would spend on all the counted bytes, in `BIT`s. Each value seen is
/// charged a little, since a small sample looks more orderly than its source.
pub fn entropy(counts: &[u32; 256]) -> u64 {
    let whole = log2(counts.iter().map(|count| u64::from(*count)).sum());
    let seen = counts.iter().filter(|count| **count > 0).map(|count| u64::from(*count));
    seen.map(|count| count * (whole - log2(count)) + BIT * 3 / 4).sum()
}

/// The entropy of `data` dealt out into `planes` planes.
pub fn plane_entropy(data: &[u8], planes: usize) -> u64 {
    (0..planes).map(|plane| entropy(&histogram(data.iter().skip(plane).step_by(planes)))).sum()
}

/// Up to `count` runs of `size` bytes, spread evenly, each starting at a multiple of `unit`.
/// Short data comes back whole.
pub fn windows(
    data: &[u8],
    count: usize,
    size: usize,
    unit: usize,
) -> impl Iterator<Item = &[u8]> + Clone {
    let (count, size) = if data.len() <= count * size { (1, data.len()) } else { (count, size) };
    let share = data.len() / count;
    (0..count).map(move |index| {
        // Each lies a little further into its share, or all would hit the same part of a page.
        let inset = (share - size) * (2 * index + 1) / (2 * count);
        let start = (index * share + inset) / unit * unit;
        &data[start..start + size]
    })
}

/// About `size` bytes of `data` from `count` places, joined so that a period of `unit` survives.
pub fn excerpt(data: &[u8], count: usize, size: usize, unit: usize) -> Vec<u8> {
    let size = (size / count).max(1).next_multiple_of(unit);
    windows(data, count, size, unit).collect::<Vec<_>>().concat()
}

/// `data` without those blocks of `block_len` bytes that hold one value throughout, such as digital silence.
/// Data that is nothing else comes back whole.
pub fn without_silence(data: &[u8], block_len: usize) -> Cow<'_, [u8]> {
    let is_silent =
        |block: &&[u8]| block.len() == block_len && block[1..] == block[..block_len - 1];
    let silent = data.chunks(block_len).filter(is_silent).count();
    if silent == 0 || silent >= data.len() / block_len {
        return Cow::Borrowed(data);
    }
    Cow::Owned(
        data.chunks(block_len).filter(|block| !is_silent(block)).collect::<Vec<_>>().concat(),
    )
}

/// The sum of the distances, modulo 256, between bytes that lie `stride` apart.
pub fn roughness(data: &[u8], stride: usize) -> u32 {
    let pairs = data.iter().zip(data.get(stride..).unwrap_or_default());
    pairs.map(|(a, b)| u32::from(a.wrapping_sub(*b).min(b.wrapping_sub(*a)))).sum()
}
