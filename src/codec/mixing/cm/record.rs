//! Finds the length of fixed-size records, as the lag at which the recent data best repeats.

const MAX_LEN: usize = 2048;
const MIN_LEN: usize = 2;
/// The lags are scored anew after this many bytes.
const PERIOD: usize = 256;
/// One byte in this many is compared with those before it. Prime, so that it visits every column.
const STEP: usize = 13;
/// The score of a lag at which every sample repeats.
const PERFECT: u32 = 16 * 64 * PERIOD.div_ceil(STEP) as u32;

pub struct Record {
    /// A fading count of repeats for each lag, from the longest down to 1.
    scores: Vec<u16>,
    pub len: usize,
    /// The next byte's place in its record, from an arbitrary origin.
    pub column: usize,
    /// Whether the evidence is beyond what ordinary text gives by chance.
    pub firm: bool,
}

impl Record {
    pub fn new() -> Self {
        Self { scores: vec![0; MAX_LEN], len: 4, column: 0, firm: false }
    }

    /// Follows the last byte of `past`.
    #[inline(always)]
    pub fn push(&mut self, past: &[u8]) {
        self.column = if self.column + 1 == self.len { 0 } else { self.column + 1 };
        if past.len().is_multiple_of(PERIOD) {
            self.score(past);
            self.choose();
            self.column = past.len() % self.len;
        }
    }

    #[inline(always)]
    fn score(&mut self, past: &[u8]) {
        let mut repeats = [0u8; MAX_LEN];
        for start in (past.len() - PERIOD..past.len()).step_by(STEP) {
            // A byte inside a run would repeat at every short lag.
            let mut places = start.max(1)..past.len().min(start + STEP);
            let Some(at) = places.find(|at| past[*at] != past[at - 1]) else { continue };
            let (byte, reach) = (past[at], at.min(MAX_LEN));
            for (count, earlier) in repeats[MAX_LEN - reach..].iter_mut().zip(&past[at - reach..]) {
                *count = count.wrapping_add(u8::from(*earlier == byte));
            }
        }
        for (score, count) in self.scores.iter_mut().zip(repeats) {
            *score = (*score - (*score >> 4)).wrapping_add(u16::from(count) << 6);
        }
    }

    /// Keeps the length while it is nearly the best. Multiples of the true length score as well
    /// as it does, so a new length is the shortest good divisor of the best lag.
    #[inline(always)]
    fn choose(&mut self) {
        let score = |lag: usize| u32::from(self.scores[MAX_LEN - lag]);
        let scores = &self.scores[..=MAX_LEN - MIN_LEN];
        let top = scores.iter().fold(0, |top, score| top.max(*score));
        let mean = scores.iter().map(|score| u32::from(*score)).sum::<u32>() / MAX_LEN as u32;
        let good = |lag: usize| score(lag) * 4 >= u32::from(top) * 3;
        let best = if good(self.len) {
            self.len
        } else {
            MAX_LEN - scores.iter().rposition(|score| *score == top).unwrap_or(0)
        };
        let small = (1..=best.isqrt()).filter(|lag| best.is_multiple_of(*lag));
        let divisors = small.flat_map(|lag| [lag, best / lag]);
        let shortest =
            divisors.filter(|lag| *lag >= MIN_LEN && score(*lag) * 8 >= score(best) * 7).min();
        self.len = shortest.unwrap_or(best);
        self.firm = score(self.len) > mean + PERFECT / 6;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_record_length_from_one_table_to_the_next() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut record, mut past) = (Record::new(), Vec::new());
        for len in [37, 12, 200] {
            for index in 0..30_000 {
                let column = (index % len) as u8;
                past.push(if column.is_multiple_of(3) { column } else { rng.u8(..) });
                record.push(&past);
            }
            assert_eq!((record.len, record.firm), (len, true));
        }
    }
}
