//! Bit histories: what one context has seen, in one byte.
//!
//! A history is a count of zeros, a count of ones and the latest bits. A bit discounts the
//! opposite count, so that recent evidence weighs more. State 0 has seen nothing.

#[derive(Clone, Copy)]
struct History {
    counts: [u8; 2],
    /// The last bit, or the last two while the counts are small.
    recent: u8,
}

/// The bound on the larger count, for each value of the smaller.
const BOUNDS: [u8; 7] = [36, 24, 14, 9, 7, 6, 6];
/// Histories with at most this many counted bits remember two of them.
const DETAILED: u8 = 7;

const TABLES: ([History; 256], [[u8; 256]; 2]) = enumerate();

/// The state that follows, by bit and state.
pub static NEXT: [[u8; 256]; 2] = TABLES.1;

/// The chance of a one that the counts alone suggest.
pub fn prior(state: usize) -> u16 {
    static HISTORIES: [History; 256] = TABLES.0;
    let [zeros, ones] = HISTORIES[state].counts.map(u32::from);
    let weight = if zeros == 0 || ones == 0 { 5 } else { 2 };
    (((weight * ones + 1) << 16) / (weight * (zeros + ones) + 2)) as u16
}

const fn allowed(a: u8, b: u8) -> bool {
    let (small, large) = if a < b { (a, b) } else { (b, a) };
    (small as usize) < BOUNDS.len() && large <= BOUNDS[small as usize]
}

const fn step(history: History, bit: usize) -> History {
    let mut same = history.counts[bit] + 1;
    let mut other = match history.counts[1 - bit] {
        count @ ..=3 => count,
        count @ ..=8 => count - count / 4,
        count => 5 + count / 5,
    };
    while !allowed(same, other) {
        if other == 0 || (other == 1 && same > other) {
            same -= 1;
        } else if same > other {
            same = (same as u32 * (2 * other as u32 - 1) / (2 * other as u32)) as u8;
            other -= 1;
        } else {
            other -= 1;
        }
    }
    let kept = if same + other <= DETAILED && other > 0 { 3 } else { 1 };
    History {
        counts: if bit == 0 { [same, other] } else { [other, same] },
        recent: (history.recent << 1 | bit as u8) & kept,
    }
}

/// Numbers the reachable histories breadth first, so that a higher state has seen more.
const fn enumerate() -> ([History; 256], [[u8; 256]; 2]) {
    const fn key(history: History) -> usize {
        (history.counts[0] as usize * 64 + history.counts[1] as usize) * 4 + history.recent as usize
    }
    let mut histories = [History { counts: [0; 2], recent: 0 }; 256];
    let mut numbers = [0; 64 * 64 * 4];
    let mut next = [[0; 256]; 2];
    let (mut known, mut edge) = (1, 0);
    while edge < 2 * known {
        let (state, bit) = (edge / 2, edge % 2);
        let after = step(histories[state], bit);
        if numbers[key(after)] == 0 {
            histories[known] = after;
            numbers[key(after)] = known as u8;
            known += 1;
        }
        next[bit][state] = numbers[key(after)];
        edge += 1;
    }
    (histories, next)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(bits: impl IntoIterator<Item = usize>) -> usize {
        bits.into_iter().fold(0, |state, bit| NEXT[bit][state].into())
    }

    #[test]
    fn short_histories_keep_their_order() {
        assert_ne!(after([0, 1, 1]), after([1, 0, 1]));
        assert_ne!(after([1, 0, 1]), after([1, 1, 0]));
    }

    #[test]
    fn a_few_recent_bits_outweigh_a_long_old_run() {
        assert!(prior(after([0; 100])) < 1000);
        assert!(prior(after([0; 100].into_iter().chain([1; 7]))) > 32768);
    }
}
