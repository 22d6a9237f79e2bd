//! Sorts content into a few classes by its header, or else by the bytes of a small sample.

use super::sniff::{self, Format};
use crate::codec::signal::measure::{BIT, entropy, histogram, windows};
use crate::codec::signal::{arm64, x86};

/// Small files share a chunk only with others of their class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    Text,
    Binary,
    /// Machine code.
    Code,
    /// Already compressed or encrypted.
    Dense,
    /// Audio, an image or an array, which is best predicted alone, in a chunk of its own.
    Signal,
}

/// A shorter signal gains less from prediction than a chunk of its own costs.
pub const MIN_SIGNAL: usize = 4 << 10;

/// 7.7 bits a byte. A sample of a kilobyte is too short for even noise to show all eight.
const DENSE_ENTROPY: u64 = BIT * 77 / 10;

/// Looks at a few kilobytes at most: it runs for every small write.
pub fn classify(data: &[u8]) -> Class {
    match sniff::header(&data[..data.len().min(8 << 10)]) {
        Some(header) if header.hint.layout.is_some() && data.len() >= MIN_SIGNAL => Class::Signal,
        Some(header) if header.hint.format == Format::Elf => Class::Code,
        _ => match Census::of(data, 8).class() {
            Class::Binary if Machine::of(data, 4).is_some() => Class::Code,
            class => class,
        },
    }
}

/// The bytes of a few windows, counted.
pub struct Census {
    counts: [u32; 256],
    total: u32,
}

impl Census {
    pub const WINDOW: usize = 128;

    pub fn of(data: &[u8], count: usize) -> Self {
        let counts = histogram(windows(data, count, Self::WINDOW, 1).flatten());
        Self { counts, total: counts.iter().sum() }
    }

    /// In `BIT`s per byte.
    pub fn entropy(&self) -> u64 {
        entropy(&self.counts) / u64::from(self.total.max(1))
    }

    /// `Text`, `Dense` or `Binary`.
    pub fn class(&self) -> Class {
        if self.is_text() {
            Class::Text
        } else if self.entropy() >= DENSE_ENTROPY {
            Class::Dense
        } else {
            Class::Binary
        }
    }

    /// Allows for the zeros that pad a tar, and for UTF-8.
    fn is_text(&self) -> bool {
        let count = |low: usize, high: usize| self.counts[low..=high].iter().sum::<u32>();
        let (zeros, leads, continuations) = (count(0, 0), count(0xc2, 0xf4), count(0x80, 0xbf));
        let controls = count(1, 8) + count(14, 26) + count(28, 31) + count(0xf8, 0xff);
        let unpaired =
            continuations.saturating_sub(3 * leads) + leads.saturating_sub(continuations);
        zeros * 5 <= self.total * 2 && (2 * controls + unpaired) * 24 <= self.total - zeros
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Machine {
    X86,
    Arm64,
}

impl Machine {
    /// The instruction set of at least an eighth of `count` windows.
    pub fn of(data: &[u8], count: usize) -> Option<Self> {
        let parts = windows(data, count, 512, 1);
        let is_common = |resembles: fn(&[u8]) -> bool| {
            parts.clone().filter(|part| resembles(part)).count() * 8 >= parts.clone().count()
        };
        if is_common(x86::resembles) {
            Some(Self::X86)
        } else {
            is_common(arm64::resembles).then_some(Self::Arm64)
        }
    }
}
