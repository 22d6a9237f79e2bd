//! Bit streams, most significant bit first.

use crate::codec::{Error, Result};

#[derive(Default)]
pub struct Writer {
    out: Vec<u8>,
    /// Its low `count` bits, fewer than 32, are not yet in `out`.
    pending: u64,
    count: u32,
}

impl Writer {
    /// Writes `value` in `width` bits, 32 at most.
    #[inline]
    pub fn put(&mut self, value: u32, width: u32) {
        debug_assert!(width <= 32 && u64::from(value) >> width == 0);
        self.pending = self.pending << width | u64::from(value);
        self.count += width;
        if self.count >= 32 {
            self.count -= 32;
            self.out.extend_from_slice(&((self.pending >> self.count) as u32).to_be_bytes());
        }
    }

    /// Pads the last byte with zeros.
    pub fn finish(mut self) -> Vec<u8> {
        let tail = (self.pending << (32 - self.count)) as u32;
        self.out.extend_from_slice(&tail.to_be_bytes()[..self.count.div_ceil(8) as usize]);
        self.out
    }
}

/// Reads zeros past the end, so that a decoder need only stop at its stated length and call `finish`.
pub struct Reader<'a> {
    input: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, position: 0 }
    }

    /// The next `width` bits, 32 at most, left unread.
    #[inline]
    pub fn peek(&self, width: u32) -> u32 {
        let rest = self.input.get(self.position / 8..).unwrap_or_default();
        let bytes = rest.first_chunk().copied().unwrap_or_else(|| padded(rest));
        (u64::from_be_bytes(bytes) << (self.position % 8) >> 32 >> (32 - width)) as u32
    }

    #[inline]
    pub fn skip(&mut self, width: u32) {
        self.position += width as usize;
    }

    #[inline]
    pub fn take(&mut self, width: u32) -> u32 {
        let value = self.peek(width);
        self.skip(width);
        value
    }

    /// Checks that reading ended in the last byte.
    pub fn finish(self) -> Result<()> {
        if self.position.div_ceil(8) != self.input.len() {
            return Err(Error::Corrupt("the bits do not end with the data"));
        }
        Ok(())
    }
}

#[cold]
fn padded(tail: &[u8]) -> [u8; 8] {
    std::array::from_fn(|index| tail.get(index).copied().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_every_width_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let widths = (0..1000).map(|index| index * 7 % 33);
        let fields: Vec<_> = widths.map(|width| (rng.u64(..1 << width) as u32, width)).collect();
        let mut writer = Writer::default();
        fields.iter().for_each(|(value, width)| writer.put(*value, *width));
        let bytes = writer.finish();
        let mut reader = Reader::new(&bytes);
        fields.iter().for_each(|(value, width)| assert_eq!(reader.take(*width), *value));
        assert_eq!(reader.finish(), Ok(()));
    }

    #[test]
    fn reading_too_much_or_too_little_is_an_error() {
        for (width, sound) in [(8, false), (9, true), (16, true), (17, false)] {
            let mut reader = Reader::new(&[1, 2]);
            reader.skip(width);
            assert_eq!(reader.finish().is_ok(), sound);
        }
    }
}
