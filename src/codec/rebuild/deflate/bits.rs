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

#[derive(Default)]
pub struct BitWriter {
    /// The whole bytes up to `len`, and room for more.
    out: Vec<u8>,
    len: usize,
    waiting: u64,
    /// Below 8 between calls.
    waiting_bits: u32,
}

impl BitWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { out: vec![0; bytes + 8], ..Self::default() }
    }

    /// `value` has no more than `count` bits.
    #[inline(always)]
    pub fn put(&mut self, value: u32, count: u32) {
        self.put_wide(value.into(), count);
    }

    /// `count` is at most 56. It always writes a word, since a branch on the bits waiting would often be mispredicted.
    #[inline(always)]
    pub fn put_wide(&mut self, value: u64, count: u32) {
        self.waiting |= value << self.waiting_bits;
        self.waiting_bits += count;
        if self.out.len() < self.len + 8 {
            self.out = doubled(std::mem::take(&mut self.out));
        }
        self.out[self.len..self.len + 8].copy_from_slice(&self.waiting.to_le_bytes());
        self.len += self.waiting_bits as usize / 8;
        self.waiting >>= self.waiting_bits & !7;
        self.waiting_bits %= 8;
    }

    /// Fills the current byte, if one is begun, with the low bits of `padding`.
    pub fn put_padding(&mut self, padding: u8) {
        let count = self.waiting_bits.wrapping_neg() % 8;
        self.put(low_bits(padding.into(), count), count);
    }

    /// Only at a byte boundary.
    pub fn put_bytes(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        if self.out.len() < end {
            self.out.resize(end, 0);
        }
        self.out[self.len..end].copy_from_slice(bytes);
        self.len = end;
    }

    pub fn bytes_touched(&self) -> usize {
        self.len + usize::from(self.waiting_bits != 0)
    }

    pub fn finish(mut self, padding: u8) -> Vec<u8> {
        self.put_padding(padding);
        self.out.truncate(self.len);
        self.out
    }
}

/// Takes the vector by value, so that a writer can stay in registers.
#[cold]
fn doubled(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(2 * bytes.len() + 8, 0);
    bytes
}
