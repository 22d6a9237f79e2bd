//! A set of bytes, and the numbering of the bytes that are not in it.

use super::coder::Coder;

#[derive(Default)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    #[inline]
    pub fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte >> 6)] |= 1 << (byte & 63);
    }

    #[inline]
    pub fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte >> 6)] >> (byte & 63) & 1 != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    /// How many bytes below `byte` are absent.
    pub fn absent_below(&self, byte: u8) -> u32 {
        let word = usize::from(byte >> 6);
        let whole: u32 = self.0[..word].iter().map(|word| word.count_zeros()).sum();
        whole + (!self.0[word] & ((1 << (byte & 63)) - 1)).count_ones()
    }

    /// The absent byte that has `index` absent bytes below it.
    pub fn nth_absent(&self, mut index: u32) -> Option<u8> {
        for (base, word) in [0, 64, 128, 192].into_iter().zip(self.0) {
            if index < word.count_zeros() {
                let rest = (0..index).fold(!word, |absent, _| absent & (absent - 1));
                return Some(base + rest.trailing_zeros() as u8);
            }
            index -= word.count_zeros();
        }
        None
    }

    /// Codes a byte that is not in the set, all such bytes being equally likely.
    pub fn code_absent(&self, coder: &mut impl Coder, byte: u8) -> Option<u8> {
        let absent: u32 = self.0.iter().map(|word| word.count_zeros()).sum();
        if absent == 0 {
            return None;
        }
        self.nth_absent(coder.uniform(self.absent_below(byte), absent))
    }
}

impl FromIterator<u8> for ByteSet {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut set = Self::default();
        bytes.into_iter().for_each(|byte| set.insert(byte));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::range::Decoder;

    #[test]
    fn absent_bytes_are_numbered_in_order() {
        let set: ByteSet = (0..=255).filter(|byte| byte % 5 == 1).collect();
        for (index, byte) in (0..).zip((0..=255).filter(|byte| byte % 5 != 1)) {
            assert_eq!(set.absent_below(byte), index);
            assert_eq!(set.nth_absent(index), Some(byte));
        }
        assert_eq!(set.nth_absent(205), None);
    }

    #[test]
    fn nothing_can_be_decoded_once_every_byte_is_ruled_out() {
        let set: ByteSet = (0..=255).collect();
        assert_eq!(set.code_absent(&mut Decoder::new(&[]), 0), None);
    }
}
