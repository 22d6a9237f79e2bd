//! Finds the length of fixed-size records: a byte value that recurs twice at one gap votes for it.

const MAX_LEN: usize = 4096;
/// Votes are halved this often, so that a new table displaces an old one.
const HALF_LIFE: usize = 4096;

pub struct Record {
    last_seen: [u32; 256],
    last_gap: [u32; 256],
    votes: Vec<u32>,
    pub len: usize,
    /// The next byte's place in its record, from an arbitrary origin.
    pub column: usize,
}

impl Record {
    pub fn new() -> Self {
        Self { last_seen: [0; 256], last_gap: [0; 256], votes: vec![0; MAX_LEN], len: 4, column: 0 }
    }

    /// `position` counts the bytes so far, `byte` included.
    #[inline(always)]
    pub fn push(&mut self, byte: u8, position: usize) {
        let byte = usize::from(byte);
        let gap = position as u32 - std::mem::replace(&mut self.last_seen[byte], position as u32);
        let repeated = std::mem::replace(&mut self.last_gap[byte], gap) == gap;
        self.column = if self.column + 1 == self.len { 0 } else { self.column + 1 };
        let gap = gap as usize;
        if repeated && (3..MAX_LEN).contains(&gap) {
            // A long gap is less likely to repeat by chance.
            self.votes[gap] += gap.ilog2();
            if self.votes[gap] > self.votes[self.len] * 5 / 4 + 16 {
                (self.len, self.column) = (gap, position % gap);
            }
        }
        if position.is_multiple_of(HALF_LIFE) {
            self.votes.iter_mut().for_each(|votes| *votes /= 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_record_length_from_one_table_to_the_next() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut record, mut position) = (Record::new(), 0);
        for len in [37, 12, 200] {
            for index in 0..30_000 {
                position += 1;
                let column = (index % len) as u8;
                record.push(if column < 3 { column } else { rng.u8(3..) }, position);
            }
            assert_eq!(record.len, len);
        }
    }
}
