//! How numbers lie in a run of bytes.

use crate::codec::varint;

pub const MAX_CHANNELS: usize = 1024;
pub const MAX_ROW: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Number {
    Unsigned,
    Signed,
    /// IEEE 754, four or eight bytes wide.
    Float,
}

impl Number {
    pub const ALL: [Self; 3] = [Self::Unsigned, Self::Signed, Self::Float];
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    /// Bytes in a sample, 1 to 8.
    pub width: usize,
    pub big_endian: bool,
    pub number: Number,
    /// Samples in a frame: the channels of a sound or a pixel, or the fields of a record.
    pub channels: usize,
    /// Samples in a row, padding included; 0 when there are no rows.
    pub row: usize,
    /// Bytes before the first sample.
    pub skip: usize,
    /// Where in its row the first sample lies.
    pub column: usize,
}

impl Layout {
    /// One channel, with no rows.
    pub const fn new(width: usize, big_endian: bool, number: Number) -> Self {
        Self { width, big_endian, number, channels: 1, row: 0, skip: 0, column: 0 }
    }

    /// Bytes in a frame.
    pub fn frame(&self) -> usize {
        self.width * self.channels
    }

    /// The bytes after which the layout repeats: a row, or else a frame.
    pub fn period(&self) -> usize {
        self.width * self.channels.max(self.row)
    }

    pub fn is_valid(&self) -> bool {
        (1..=8).contains(&self.width)
            && (self.number != Number::Float || matches!(self.width, 4 | 8))
            && (1..=MAX_CHANNELS).contains(&self.channels)
            && (self.row == 0 || (2 * self.channels..=MAX_ROW).contains(&self.row))
            && self.column < self.row.max(1)
    }

    /// The same samples, seen from `distance` bytes further on (or back, if negative).
    pub fn moved(&self, distance: i64) -> Self {
        let first = self.skip as i64 - (self.column * self.width) as i64;
        let period = self.period() as i64;
        let into = (distance % period - first).rem_euclid(period) as usize;
        if self.row == 0 {
            return Self { skip: (self.frame() - into) % self.frame(), ..*self };
        }
        let sample = into.div_ceil(self.width);
        Self { skip: sample * self.width - into, column: sample % self.row, ..*self }
    }

    /// The whole samples in `data`.
    pub fn samples<'a>(&self, data: &'a [u8]) -> std::slice::ChunksExact<'a, u8> {
        data.get(self.skip..).unwrap_or_default().chunks_exact(self.width)
    }

    /// The bits of one sample.
    #[inline]
    pub fn load(&self, sample: &[u8]) -> u64 {
        let little = match *sample {
            [a] => return a.into(),
            [a, b] => u16::from_le_bytes([a, b]).into(),
            [a, b, c] => u32::from_le_bytes([a, b, c, 0]).into(),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
            [a, b, c, d, e, f, g, h] => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            _ => sample.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte)),
        };
        if self.big_endian { little.swap_bytes() >> self.spare_bits() } else { little }
    }

    #[inline]
    pub fn store(&self, bits: u64, out: &mut Vec<u8>) {
        let little = if self.big_endian { (bits << self.spare_bits()).swap_bytes() } else { bits };
        let end = out.len() + self.width;
        out.extend_from_slice(&little.to_le_bytes());
        out.truncate(end);
    }

    /// The value of an integer sample; bits above its width are ignored.
    #[inline]
    pub fn integer(&self, bits: u64) -> i64 {
        match self.number {
            Number::Unsigned => (bits << self.spare_bits() >> self.spare_bits()) as i64,
            _ => self.wrapped(bits as i64),
        }
    }

    /// The number nearest zero that equals `value` in a sample's bits.
    #[inline]
    pub fn wrapped(&self, value: i64) -> i64 {
        value << self.spare_bits() >> self.spare_bits()
    }

    #[inline]
    fn spare_bits(&self) -> usize {
        64 - 8 * self.width
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.push(
            (self.width as u8 - 1) | u8::from(self.big_endian) << 3 | (self.number as u8) << 4,
        );
        for field in [self.channels, self.row, self.skip, self.column] {
            varint::put(out, field as u64);
        }
    }

    /// Gives only valid layouts.
    pub fn take(input: &mut &[u8]) -> Option<Self> {
        let first = usize::from(*input.split_off_first()?);
        let mut field = || u32::try_from(varint::take(input)?).ok().map(|value| value as usize);
        Some(Self {
            width: (first & 7) + 1,
            big_endian: first & 8 != 0,
            number: *Number::ALL.get(first >> 4)?,
            channels: field()?,
            row: field()?,
            skip: field()?,
            column: field()?,
        })
        .filter(Self::is_valid)
    }
}
