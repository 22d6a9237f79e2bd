//! Reads and writes bits in deflate's order: the lowest bit of each byte first.

/// Reads zeros past the end; `has_overrun` tells afterwards.
#[derive(Clone, Copy)]
pub struct BitReader<'a> {
    input: &'a [u8],
    /// In bits.
    position: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(input: &'a [u8], position: usize) -> Self {
        Self { input, position }
    }

    /// The next 57 bits or more, which is enough for any token.
    #[inline(always)]
    pub fn peek(&self) -> u64 {
        let at = self.position / 8;
        let word = match self.input.get(at..at + 8).and_then(|bytes| bytes.first_chunk()) {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => last_bytes(self.input, at),
        };
        word >> (self.position % 8)
    }

    #[inline(always)]
    pub fn skip(&mut self, count: u32) {
        self.position += count as usize;
    }

    #[inline]
    pub fn take(&mut self, count: u32) -> u32 {
        let value = low_bits(self.peek(), count);
        self.skip(count);
        value
    }

    /// The bits up to the next byte boundary.
    pub fn take_padding(&mut self) -> u8 {
        self.take(self.position.wrapping_neg() as u32 % 8) as u8
    }

    /// Only at a byte boundary.
    pub fn take_bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        let at = self.position / 8;
        self.position += 8 * count;
        self.input.get(at..at + count)
    }

    #[inline(always)]
    pub fn has_overrun(&self) -> bool {
        self.position > 8 * self.input.len()
    }

    pub fn bytes_touched(&self) -> usize {
        self.position.div_ceil(8)
    }

    /// How many bits of the current byte have been read.
    pub fn bit(&self) -> u8 {
        (self.position % 8) as u8
    }
}

#[cold]
fn last_bytes(input: &[u8], at: usize) -> u64 {
    input
        .get(at..)
        .unwrap_or_default()
        .iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte))
}

#[inline(always)]
pub fn low_bits(word: u64, count: u32) -> u32 {
    (word & ((1 << count) - 1)) as u32
}

pub struct BitWriter {
    out: Vec<u8>,
    waiting: u64,
    /// Below 32 between calls.
    waiting_bits: u32,
}

impl BitWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { out: Vec::with_capacity(bytes), waiting: 0, waiting_bits: 0 }
    }

    /// `count` is at most 32, and `value` has no more bits than that.
    #[inline(always)]
    pub fn put(&mut self, value: u32, count: u32) {
        self.waiting |= u64::from(value) << self.waiting_bits;
        self.waiting_bits += count;
        if self.waiting_bits >= 32 {
            self.out.extend_from_slice(&(self.waiting as u32).to_le_bytes());
            self.waiting >>= 32;
            self.waiting_bits -= 32;
        }
    }

    /// Fills the current byte, if one is begun, with the low bits of `padding`.
    pub fn put_padding(&mut self, padding: u8) {
        let count = self.waiting_bits.wrapping_neg() % 8;
        self.put(low_bits(padding.into(), count), count);
        self.out.extend_from_slice(&self.waiting.to_le_bytes()[..self.waiting_bits as usize / 8]);
        self.waiting = 0;
        self.waiting_bits = 0;
    }

    /// Only after `put_padding` and whole words of 32 bits.
    pub fn put_bytes(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    pub fn bytes_touched(&self) -> usize {
        self.out.len() + self.waiting_bits.div_ceil(8) as usize
    }

    pub fn finish(mut self, padding: u8) -> Vec<u8> {
        self.put_padding(padding);
        self.out
    }
}
