//! Prefix codes for an integer below a count that both sides know. Any bits decode to such an integer.

use super::bits::{Reader, Writer};

/// The fewest bits that tell `count` values apart.
#[inline]
pub fn width_for(count: usize) -> u32 {
    count.next_power_of_two().ilog2()
}

/// A code for `0..count`, where `count` is between 1 and 2^31.
pub trait Code: Copy {
    /// The zeros that open the codeword, then the rest of its bits and their number.
    fn word(self, value: usize, count: usize) -> (u32, u32, u32);

    fn take(self, input: &mut Reader, count: usize) -> usize;

    #[inline]
    fn put(self, out: &mut Writer, value: usize, count: usize) {
        debug_assert!(value < count);
        let (zeros, bits, width) = self.word(value, count);
        if zeros > 0 {
            out.put(0, zeros);
        }
        out.put(bits, width);
    }

    #[inline]
    fn cost(self, value: usize, count: usize) -> u32 {
        let (zeros, _, width) = self.word(value, count);
        zeros + width
    }
}

/// Phased-in binary: the lowest values are one bit shorter, so that no codeword is wasted.
#[derive(Clone, Copy)]
pub struct Phased;

impl Phased {
    /// The width of the short codewords, and how many there are.
    #[inline]
    fn short(count: usize) -> (u32, usize) {
        let width = count.ilog2();
        (width, (2 << width) - count)
    }
}

impl Code for Phased {
    #[inline]
    fn word(self, value: usize, count: usize) -> (u32, u32, u32) {
        let (width, short) = Self::short(count);
        let long = value >= short;
        (0, (value + usize::from(long) * short) as u32, width + u32::from(long))
    }

    #[inline]
    fn take(self, input: &mut Reader, count: usize) -> usize {
        let (width, short) = Self::short(count);
        let bits = input.peek(width + 1) as usize;
        let long = bits / 2 >= short;
        input.skip(width + u32::from(long));
        std::hint::select_unpredictable(long, bits.wrapping_sub(short), bits / 2)
    }
}

/// Start-step-stop: groups of `start`, `start + step`, … bits, chosen in unary.
/// The code stops at the group that reaches `count`, which is phased in.
#[derive(Clone, Copy)]
pub struct Steps {
    pub start: u32,
    pub step: u32,
}

/// Elias's gamma code of the value plus one, but for its last group.
pub const GAMMA: Steps = Steps { start: 0, step: 1 };

impl Code for Steps {
    #[inline]
    fn word(self, mut value: usize, mut count: usize) -> (u32, u32, u32) {
        let (mut zeros, mut width) = (0, self.start);
        while count > 1 << width {
            if value < 1 << width {
                return (zeros, 1 << width | value as u32, width + 1);
            }
            value -= 1 << width;
            count -= 1 << width;
            zeros += 1;
            width += self.step;
        }
        let (_, bits, width) = Phased.word(value, count);
        (zeros, bits, width)
    }

    #[inline]
    fn take(self, input: &mut Reader, count: usize) -> usize {
        let (mut first, mut width) = (0, self.start);
        while count - first > 1 << width {
            if input.take(1) == 1 {
                return first + input.take(width) as usize;
            }
            first += 1 << width;
            width += self.step;
        }
        first + Phased.take(input, count - first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(code: impl Code, value: usize, count: usize) -> String {
        let mut out = Writer::default();
        code.put(&mut out, value, count);
        let bytes = out.finish();
        assert_eq!(code.take(&mut Reader::new(&bytes), count), value);
        let bits: String = bytes.iter().map(|byte| format!("{byte:08b}")).collect();
        bits[..code.cost(value, count) as usize].into()
    }

    #[test]
    fn ten_values_phase_in_from_three_bits_to_four() {
        let words: Vec<_> = (0..10).map(|value| spelled(Phased, value, 10)).collect();
        assert_eq!(words.join(" "), "000 001 010 011 100 101 1100 1101 1110 1111");
    }

    #[test]
    fn start_1_step_2_stop_5_has_three_groups() {
        let words =
            [0, 1, 2, 9, 10, 41].map(|value| spelled(Steps { start: 1, step: 2 }, value, 42));
        assert_eq!(words, ["10", "11", "01000", "01111", "0000000", "0011111"]);
    }

    #[test]
    fn gamma_is_elias_code_of_one_more() {
        let words = [0, 1, 2, 3, 8].map(|value| spelled(GAMMA, value, 1000));
        assert_eq!(words, ["1", "010", "011", "00100", "0001001"]);
    }

    #[test]
    fn no_codeword_is_wasted_for_any_count() {
        for count in 1..100 {
            let share = |value| 1u64 << (32 - spelled(GAMMA, value, count).len());
            assert_eq!((0..count).map(share).sum::<u64>(), 1 << 32);
        }
    }
}
