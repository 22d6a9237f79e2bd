//! Bounds the time that a piece takes to rebuild, in steps along a hash chain, so that no choice depends on the clock.

use super::inflate::Kind;

/// Positions and steps must fit in 32 bits.
pub const MAX_PLAIN: usize = 1 << 26;
/// The most steps for the blocks of one piece, which bounds the memory that their headers take.
pub const MAX_BLOCKS_WORK: usize = 1 << 26;

/// A step takes about 2.5 ns, and each byte up to 20 ns besides, so 4 MiB take 0.4 s at most.
const STEPS_PER_BYTE: usize = 28;
/// Building three Huffman codes.
const DYNAMIC_BLOCK_STEPS: usize = 4000;
const OTHER_BLOCK_STEPS: usize = 100;

/// What the writer allows. It may fall in a later version, but never rise above `max_work_to_read`.
pub fn max_work(plain_len: usize) -> usize {
    STEPS_PER_BYTE * plain_len + 4 * DYNAMIC_BLOCK_STEPS
}

/// What the reader allows before it takes the corrections for damaged. The margin lets the search change a little.
pub fn max_work_to_read(plain_len: usize) -> usize {
    2 * max_work(plain_len)
}

/// What all the trials of settings for one piece may take together. They look only at its start.
pub fn max_work_to_detect(plain_len: usize) -> usize {
    max_work(plain_len) + 6 * max_work(plain_len.min(256 << 10))
}

pub fn block_work(kind: &Kind) -> usize {
    if matches!(kind, Kind::Dynamic(_)) { DYNAMIC_BLOCK_STEPS } else { OTHER_BLOCK_STEPS }
}
