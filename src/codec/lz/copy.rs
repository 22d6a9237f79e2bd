//! Repeats of earlier bytes: measuring one, and replaying one.

use crate::codec::{Error, Result};

/// The `len` bytes that start `distance` bytes back. They may overlap the bytes that they produce.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Match {
    pub distance: usize,
    pub len: usize,
}

impl Match {
    /// Appends the repeat to `out`, which may not outgrow `limit`.
    #[inline]
    pub fn replay(self, out: &mut Vec<u8>, limit: usize) -> Result<()> {
        const SHORT: usize = 16;
        let end = out.len() + self.len;
        if self.distance == 0 || self.distance > out.len() || end > limit {
            return Err(Error::Corrupt("a match lies outside the data"));
        }
        let from = out.len() - self.distance;
        match out[from..].first_chunk::<SHORT>().copied() {
            // A copy of fixed size is two instructions, where one of variable size is a call.
            Some(bytes) if self.len <= SHORT && out.len() + SHORT <= limit => {
                out.extend_from_slice(&bytes);
                out.truncate(end);
            }
            _ => {
                while out.len() < end {
                    out.extend_from_within(from..out.len().min(from + end - out.len()));
                }
            }
        }
        Ok(())
    }
}

/// How many bytes the two share at their start.
#[inline]
pub fn common_len(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + a[len..].iter().zip(&b[len..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_match_repeats_its_period() {
        let mut out = b"xabc".to_vec();
        Match { distance: 3, len: 11 }.replay(&mut out, 15).unwrap();
        assert_eq!(out, b"xabcabcabcabcab");
    }

    #[test]
    fn match_outside_the_data_is_rejected() {
        for (distance, len) in [(0, 1), (4, 1), (1, 8)] {
            assert!(Match { distance, len }.replay(&mut b"abc".to_vec(), 10).is_err());
        }
    }
}
