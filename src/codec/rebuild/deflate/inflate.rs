//! Decodes deflate blocks into plain bytes and, for those who ask, into their matches.

use std::sync::LazyLock;

use super::bits::{BitReader, low_bits};
use super::header::Header;
use super::huffman::Decoder;
use super::symbols::{
    DISTANCE_SPANS, END_OF_BLOCK, FIRST_LENGTH_SYMBOL, FIXED_DISTANCE_LENS, FIXED_LITERAL_LENS,
    LENGTH_SPANS, MAX_MATCH, WINDOW,
};

/// Where a piece begins. A piece is a run of whole deflate blocks that is rebuilt alone.
#[derive(Debug, Clone, Copy, Default)]
pub struct Start<'a> {
    /// How many low bits of the first byte belong to what came before.
    pub bit: u8,
    /// The plain bytes before the piece. Only the last 32 KiB count.
    pub window: &'a [u8],
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Stop at the first end of a block with this many plain bytes.
    pub enough: usize,
    /// Fail beyond this many.
    pub most: usize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inflated {
    /// Without the window.
    pub plain: Vec<u8>,
    /// The input bytes touched, a last partial one included.
    pub len: usize,
    /// The bits used of the last byte; 0 means all.
    pub end_bit: u8,
    pub is_final: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Why {
    Invalid,
    OutOfInput,
    TooLong,
}

/// Why inflating failed, and how many bytes it had read and made by then.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stop {
    pub why: Why,
    pub consumed: usize,
    pub produced: usize,
}

/// Decodes one piece from the start of `input`.
pub fn inflate(input: &[u8], start: Start, limits: Limits) -> Result<Inflated, Stop> {
    let mut inflater = Inflater::new(input, start, limits.most);
    loop {
        let block = match inflater.block(&mut |_, _| ()) {
            Ok(block) => block,
            Err(why) => {
                let consumed = inflater.bits.bytes_touched().min(input.len());
                return Err(Stop { why, consumed, produced: inflater.produced() });
            }
        };
        if block.is_final || inflater.produced() >= limits.enough {
            let len = inflater.bits.bytes_touched();
            let end_bit = inflater.bits.bit();
            let window_len = inflater.window_len;
            let mut plain = inflater.into_data();
            plain.drain(..window_len);
            plain.shrink_to_fit();
            return Ok(Inflated { plain, len, end_bit, is_final: block.is_final });
        }
    }
}

/// The part of `window` that a match can reach.
pub fn reachable(window: &[u8]) -> &[u8] {
    &window[window.len().saturating_sub(WINDOW)..]
}

/// How a match was written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spelling {
    Usual,
    /// The longest length as the symbol before its own, with all extra bits set.
    Odd,
}

/// Positions count from the start of the window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Match {
    pub at: u32,
    pub len: u16,
    pub distance: u16,
}

impl Match {
    #[inline(always)]
    pub fn end(self) -> usize {
        self.at as usize + usize::from(self.len)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Kind {
    Stored { padding: u8 },
    Fixed,
    Dynamic(Box<Header>),
}

#[derive(Debug)]
pub struct Block {
    pub kind: Kind,
    pub is_final: bool,
    /// The position after its last plain byte.
    pub end: usize,
}

struct Decoders {
    literals: Decoder<2048>,
    distances: Decoder<256>,
}

impl Decoders {
    fn new(literal_lens: &[u8], distance_lens: &[u8]) -> Option<Self> {
        Some(Self {
            distances: Decoder::new(distance_lens)?,
            literals: Decoder::new(literal_lens)?,
        })
    }
}

static FIXED: LazyLock<Option<Decoders>> =
    LazyLock::new(|| Decoders::new(&FIXED_LITERAL_LENS, &FIXED_DISTANCE_LENS));

/// Matches are copied this many bytes at a time, and so may write past their end.
const COPY_STEP: usize = 16;
/// The room that one turn of the decoding loop may use.
const SLACK: usize = MAX_MATCH + COPY_STEP;

pub struct Inflater<'a> {
    pub bits: BitReader<'a>,
    /// The window, the plain bytes up to `end`, and room for more.
    data: Vec<u8>,
    window_len: usize,
    end: usize,
    most: usize,
}

impl<'a> Inflater<'a> {
    pub fn new(input: &'a [u8], start: Start, most: usize) -> Self {
        let data = reachable(start.window).to_vec();
        Self {
            bits: BitReader::new(input, start.bit.into()),
            window_len: data.len(),
            end: data.len(),
            data,
            most,
        }
    }

    pub fn produced(&self) -> usize {
        self.end - self.window_len
    }

    /// The window and the plain bytes.
    pub fn into_data(mut self) -> Vec<u8> {
        self.data.truncate(self.end);
        self.data
    }

    pub fn block(&mut self, on_match: &mut impl FnMut(Match, Spelling)) -> Result<Block, Why> {
        let is_final = self.bits.take(1) == 1;
        let kind = self.block_body(on_match);
        if self.bits.has_overrun() {
            return Err(Why::OutOfInput);
        }
        let kind = kind?;
        if self.produced() > self.most {
            return Err(Why::TooLong);
        }
        Ok(Block { kind, is_final, end: self.end })
    }

    fn block_body(&mut self, on_match: &mut impl FnMut(Match, Spelling)) -> Result<Kind, Why> {
        match self.bits.take(2) {
            0 => self.stored(),
            1 => {
                self.tokens(FIXED.as_ref().ok_or(Why::Invalid)?, on_match)?;
                Ok(Kind::Fixed)
            }
            2 => {
                let header = Header::read(&mut self.bits).ok_or(Why::Invalid)?;
                let decoders = Decoders::new(header.literal_lens(), header.distance_lens());
                self.tokens(decoders.as_ref().ok_or(Why::Invalid)?, on_match)?;
                Ok(Kind::Dynamic(Box::new(header)))
            }
            _ => Err(Why::Invalid),
        }
    }

    fn stored(&mut self) -> Result<Kind, Why> {
        let padding = self.bits.take_padding();
        let len = self.bits.take(16);
        if self.bits.take(16) != len ^ 0xffff {
            return Err(Why::Invalid);
        }
        let bytes = self.bits.take_bytes(len as usize).ok_or(Why::OutOfInput)?;
        let end = self.end + bytes.len();
        if self.data.len() < end {
            self.data.resize(end, 0);
        }
        self.data[self.end..end].copy_from_slice(bytes);
        self.end = end;
        Ok(Kind::Stored { padding })
    }

    fn tokens(
        &mut self,
        decoders: &Decoders,
        on_match: &mut impl FnMut(Match, Spelling),
    ) -> Result<(), Why> {
        loop {
            if self.produced() > self.most {
                return Err(Why::TooLong);
            }
            if self.data.len() < self.end + SLACK {
                let more = self.produced().max(SLACK).min(self.most - self.produced());
                self.data.resize(self.end + more + SLACK, 0);
            }
            // Copies that the compiler can keep in registers.
            let mut bits = self.bits;
            let mut end = self.end;
            let has_ended = decode_tokens(&mut bits, decoders, &mut self.data, &mut end, on_match);
            self.bits = bits;
            self.end = end;
            if has_ended? {
                return Ok(());
            }
        }
    }
}

/// Decodes until `data` is nearly full or the block ends, and tells whether it ended.
#[inline(always)]
fn decode_tokens(
    bits: &mut BitReader,
    decoders: &Decoders,
    data: &mut [u8],
    end: &mut usize,
    on_match: &mut impl FnMut(Match, Spelling),
) -> Result<bool, Why> {
    while *end + SLACK <= data.len() {
        if bits.has_overrun() {
            return Err(Why::OutOfInput);
        }
        let mut word = bits.peek();
        let first = decoders.literals.decode(word);
        word >>= first.len;
        bits.skip(first.len.into());
        if let Ok(literal) = u8::try_from(first.symbol) {
            data[*end] = literal;
            *end += 1;
            let second = decoders.literals.decode(word);
            if let Ok(literal) = u8::try_from(second.symbol) {
                data[*end] = literal;
                *end += 1;
                bits.skip(second.len.into());
            }
            continue;
        }
        if usize::from(first.symbol) == END_OF_BLOCK {
            return Ok(true);
        }
        let span = LENGTH_SPANS
            .get(usize::from(first.symbol) - FIRST_LENGTH_SYMBOL)
            .ok_or(Why::Invalid)?;
        let len = span.base + low_bits(word, span.extra_bits.into()) as u16;
        let spelling = if usize::from(len) == MAX_MATCH && span.extra_bits != 0 {
            Spelling::Odd
        } else {
            Spelling::Usual
        };
        word >>= span.extra_bits;
        let second = decoders.distances.decode(word);
        word >>= second.len;
        bits.skip(u32::from(span.extra_bits + second.len));
        let span = DISTANCE_SPANS.get(usize::from(second.symbol)).ok_or(Why::Invalid)?;
        let distance = span.base + low_bits(word, span.extra_bits.into()) as u16;
        bits.skip(span.extra_bits.into());
        if usize::from(distance) > *end {
            return Err(Why::Invalid);
        }
        on_match(Match { at: *end as u32, len, distance }, spelling);
        copy_match(data, *end, len.into(), distance.into());
        *end += usize::from(len);
    }
    Ok(false)
}

#[inline(always)]
fn copy_match(data: &mut [u8], at: usize, len: usize, distance: usize) {
    let from = at - distance;
    if distance >= COPY_STEP {
        let mut done = 0;
        while done < len {
            data.copy_within(from + done..from + done + COPY_STEP, at + done);
            done += COPY_STEP;
        }
    } else {
        // Each copy doubles the stretch that repeats.
        let mut done = 0;
        while done < len {
            let step = (distance + done).min(len - done);
            data.copy_within(from..from + step, at + done);
            done += step;
        }
    }
}
