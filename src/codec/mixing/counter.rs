//! An adaptive probability that learns fast at first and then settles.

use super::logistic::stretch;

/// The chance of a one in the top 22 bits, and how many bits it has seen in the low 10.
#[derive(Clone, Copy)]
pub struct Counter(u32);

const COUNT_MASK: u32 = 1023;

/// 65536 / (count + 1.5).
static RATES: [u16; 1024] = {
    let mut rates = [0; 1024];
    let mut count = 0;
    while count < rates.len() {
        rates[count] = (131_072 / (2 * count + 3)) as u16;
        count += 1;
    }
    rates
};

impl Counter {
    pub const EVEN: Self = Self::new(32768, 0);

    /// Starts at `p` as though it had seen `count` bits.
    pub const fn new(p: u16, count: u32) -> Self {
        Self((p as u32) << 16 | count)
    }

    #[inline(always)]
    pub fn p(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline(always)]
    pub fn count(self) -> u32 {
        self.0 & COUNT_MASK
    }

    #[inline(always)]
    pub fn odds(self) -> i16 {
        stretch(self.p())
    }

    /// Averages over about the last `limit` bits, at most 1023.
    #[inline(always)]
    pub fn update(&mut self, bit: bool, limit: u32) {
        let count = self.count();
        let target = i64::from(bit) * i64::from(u32::MAX);
        let step =
            ((target - i64::from(self.0 | COUNT_MASK)) * i64::from(RATES[count as usize])) >> 16;
        // Rounding down cannot pass zero while the distance is measured from the cell's top.
        let moved = (i64::from(self.0 | COUNT_MASK) + step) as u32;
        self.0 = moved & !COUNT_MASK | (count + u32::from(count < limit));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_runs_reach_either_end_without_wrapping() {
        let mut counter = Counter::EVEN;
        for bit in [true, false, true] {
            for _ in 0..50_000 {
                let before = counter.p();
                counter.update(bit, 1023);
                assert!(if bit { counter.p() >= before } else { counter.p() <= before });
            }
            assert!(if bit { counter.p() > 65500 } else { counter.p() < 35 });
        }
    }
}
