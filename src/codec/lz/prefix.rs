//! Canonical Huffman codes: building one from counts, its table in a stream, and decoding.

use super::bits::{Reader, Writer};
use crate::codec::{Error, Result};

const MAX_WIDTH: u32 = 15;
/// Codes up to this long are decoded by one look-up.
const FAST_WIDTH: u32 = 11;

/// The cheapest code lengths within `MAX_WIDTH`, by package-merge. A lone symbol gets length 1.
fn lengths(counts: &[u32]) -> Vec<u8> {
    let mut used: Vec<usize> = (0..counts.len()).filter(|symbol| counts[*symbol] > 0).collect();
    used.sort_by_key(|symbol| counts[*symbol]);
    // Each level lists weights in order, with whether the item is a package of two from the level before.
    let mut levels: Vec<Vec<(u64, bool)>> = Vec::new();
    for _ in 0..MAX_WIDTH {
        let symbols = used.iter().map(|symbol| (u64::from(counts[*symbol]), false));
        let pairs = levels.last().into_iter().flat_map(|level| level.chunks_exact(2));
        let mut level: Vec<_> =
            symbols.chain(pairs.map(|pair| (pair[0].0 + pair[1].0, true))).collect();
        level.sort();
        levels.push(level);
    }
    let mut lengths = vec![0; counts.len()];
    let mut wanted = if used.len() < 2 { used.len() } else { 2 * used.len() - 2 };
    for level in levels.iter().rev() {
        let packages = level[..wanted].iter().filter(|(_, is_package)| *is_package).count();
        used[..wanted - packages].iter().for_each(|symbol| lengths[*symbol] += 1);
        wanted = 2 * packages;
    }
    lengths
}

/// The used symbols in the order of their codes, with their widths. A lone symbol takes no bits.
fn canonical_order(lengths: &[u8]) -> Vec<(u8, u16)> {
    let mut order: Vec<_> = lengths.iter().copied().zip(0..).filter(|(len, _)| *len > 0).collect();
    order.sort_unstable();
    if let [(width, _)] = &mut order[..] {
        *width = 0;
    }
    order
}

/// How many strings of `MAX_WIDTH` bits begin with one code of this width.
fn span(width: u8) -> u32 {
    1 << (MAX_WIDTH - u32::from(width))
}

pub struct Encoder {
    /// The bits and width of each symbol.
    codes: Vec<(u16, u8)>,
}

impl Encoder {
    /// Builds the code for these counts and writes its table.
    pub fn start(counts: &[u32], out: &mut Writer) -> Self {
        let lengths = lengths(counts);
        let mut previous = 0;
        for &length in &lengths {
            if length == previous {
                out.put(0, 1);
            } else {
                out.put(0x10 | u32::from(length), 5);
            }
            previous = length;
        }
        let mut codes = vec![(0, 0); counts.len()];
        let mut start = 0;
        for (width, symbol) in canonical_order(&lengths) {
            codes[usize::from(symbol)] = ((start / span(width)) as u16, width);
            start += span(width);
        }
        Self { codes }
    }

    #[inline]
    pub fn put(&self, out: &mut Writer, symbol: usize) {
        let (bits, width) = self.codes[symbol];
        out.put(bits.into(), width.into());
    }
}

#[derive(Clone, Copy)]
struct Code {
    /// The code's bits, padded with zeros to `MAX_WIDTH`.
    start: u16,
    symbol: u16,
    width: u8,
}

pub struct Decoder {
    fast: Vec<Option<(u16, u8)>>,
    /// The codes too long for `fast`, in order.
    slow: Vec<Code>,
}

impl Decoder {
    /// Reads the table of a code for `symbols` symbols.
    pub fn start(symbols: usize, input: &mut Reader) -> Result<Self> {
        let mut length = 0;
        let next_length = |_| {
            if input.take(1) == 1 {
                length = input.take(4) as u8;
            }
            length
        };
        let order = canonical_order(&(0..symbols).map(next_length).collect::<Vec<_>>());
        let filled: u32 = order.iter().map(|(width, _)| span(*width)).sum();
        if filled != 0 && filled != span(0) {
            return Err(Error::Corrupt("the lengths make no complete prefix code"));
        }
        let mut decoder = Self { fast: vec![None; 1 << FAST_WIDTH], slow: Vec::new() };
        let slot = |bits: u32| (bits >> (MAX_WIDTH - FAST_WIDTH)) as usize;
        let mut start = 0;
        for (width, symbol) in order {
            if u32::from(width) <= FAST_WIDTH {
                decoder.fast[slot(start)..slot(start + span(width))].fill(Some((symbol, width)));
            } else {
                decoder.slow.push(Code { start: start as u16, symbol, width });
            }
            start += span(width);
        }
        Ok(decoder)
    }

    #[inline]
    pub fn take(&self, input: &mut Reader) -> Result<usize> {
        let (symbol, width) = match self.fast[input.peek(FAST_WIDTH) as usize] {
            Some(found) => found,
            None => self.search(input.peek(MAX_WIDTH) as u16)?,
        };
        input.skip(width.into());
        Ok(symbol.into())
    }

    #[cold]
    fn search(&self, bits: u16) -> Result<(u16, u8)> {
        let candidates = &self.slow[..self.slow.partition_point(|code| code.start <= bits)];
        let code = candidates.last().ok_or(Error::Corrupt("a symbol from an empty code"))?;
        Ok((code.symbol, code.width))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_huffmans() {
        assert_eq!(lengths(&[1, 2, 0, 3, 5, 12]), [4, 4, 0, 3, 2, 1]);
    }

    #[test]
    fn fibonacci_counts_stay_within_the_limit_and_decode() {
        let counts = std::iter::successors(Some((1, 1)), |(a, b)| Some((*b, a + b)));
        let counts: Vec<u32> = counts.take(30).map(|(count, _)| count).collect();
        assert_eq!(lengths(&counts).into_iter().max(), Some(MAX_WIDTH as u8));
        let mut out = Writer::default();
        let encoder = Encoder::start(&counts, &mut out);
        (0..30).for_each(|symbol| encoder.put(&mut out, symbol));
        let bytes = out.finish();
        let mut input = Reader::new(&bytes);
        let decoder = Decoder::start(30, &mut input).unwrap();
        (0..30).for_each(|symbol| assert_eq!(decoder.take(&mut input), Ok(symbol)));
    }

    #[test]
    fn overfull_and_incomplete_codes_are_rejected() {
        let (all_one_bit, all_two_bits) = ([0b1000_1000], [0b1001_0000]);
        assert!(Decoder::start(2, &mut Reader::new(&all_one_bit)).is_ok());
        assert!(Decoder::start(3, &mut Reader::new(&all_one_bit)).is_err());
        assert!(Decoder::start(3, &mut Reader::new(&all_two_bits)).is_err());
    }
}
