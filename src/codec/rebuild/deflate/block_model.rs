//! Codes the blocks of a piece, in both directions.

use super::coder::{Bit, Coder, Number};
use super::header::Header;
use super::header_model::HeaderModel;
use super::inflate::{Kind, Match};
use super::piece::{Block, Extent, Lead, take_token};
use super::predictor::Predictor;
use super::settings::SettingsModel;
use super::symbols::{FIRST_LENGTH_SYMBOL, SymbolCounts, distance_span, length_span};
use super::token_model::TokenModel;
use super::work::block_work;
use crate::codec::{Error, Result};

const BAD_BLOCK: Error = Error::Corrupt("a deflate block's length is impossible");
pub const TOO_MUCH_WORK: Error = Error::Corrupt("a deflate stream takes too long to rebuild");
/// gzip and Info-ZIP think of ending a block after each so many tokens.
const GZIP_STEP: usize = 4096;

/// All that is learnt from one piece for the next.
#[derive(Clone, Default)]
pub struct Model {
    pub settings: SettingsModel,
    tokens: TokenModel,
    headers: HeaderModel,
    lead_count: Number,
    has_padding: [Bit; 2],
    /// These three are by `Place`.
    is_stored: [Bit; 4],
    is_rest: [[Bit; 2]; 4],
    is_empty: [[Bit; 2]; 4],
    is_in_tokens: Bit,
    token_counts: CountModel,
    byte_counts: [CountModel; 2],
    forgets: Bit,
    /// By the width of the number of tokens.
    is_fixed: [Bit; 12],
    /// By whether the block is stored, and whether it is empty.
    is_final: [[Bit; 2]; 2],
}

#[derive(Clone, Default)]
struct CountModel {
    last: usize,
    is_last: Bit,
    form: Number,
    counts: [Number; 3],
}

impl CountModel {
    fn code(&mut self, coder: &mut impl Coder, actual: usize) -> Result<usize> {
        if coder.bit(&mut self.is_last, actual == self.last) {
            return Ok(self.last);
        }
        let form = if (actual + 1).is_power_of_two() {
            1
        } else {
            2 * usize::from(actual.is_multiple_of(GZIP_STEP))
        };
        self.last = match coder.number(&mut self.form, form) {
            0 => coder.number(&mut self.counts[0], actual),
            1 => {
                (1 << coder.number(&mut self.counts[1], actual.trailing_ones() as usize).min(30))
                    - 1
            }
            2 => coder.number(&mut self.counts[2], actual / GZIP_STEP).saturating_mul(GZIP_STEP),
            _ => return Err(BAD_BLOCK),
        };
        Ok(self.last)
    }
}

/// What comes before a block.
#[derive(Clone, Copy)]
enum Place {
    StartOrEmptyBlock,
    Tokens,
    Bytes,
    AllPlainBytes,
}

#[derive(Clone, Copy)]
pub enum Padding {
    BeforeStoredBytes,
    AfterPiece,
}

impl Model {
    pub fn code_lead(&mut self, coder: &mut impl Coder, actual: Lead) -> Result<Lead> {
        match coder.number(&mut self.lead_count, actual.count.into()) {
            count @ 0..8 => Ok(Lead {
                count: count as u8,
                bits: coder.raw(count as u32, actual.bits.into()) as u8,
            }),
            _ => Err(Error::Corrupt("a deflate stream starts beyond its first byte")),
        }
    }

    pub fn code_padding(&mut self, coder: &mut impl Coder, padding: Padding, actual: u8) -> u8 {
        if coder.bit(&mut self.has_padding[padding as usize], actual != 0) {
            coder.raw(7, actual.into()) as u8
        } else {
            0
        }
    }
}

/// The state within one piece.
pub struct BlockCoder<'a, C> {
    pub coder: &'a mut C,
    pub model: &'a mut Model,
    pub predictor: Predictor<'a>,
    pub at: usize,
    /// For an encoder, the matches still to be coded.
    pub coming: &'a [Match],
    /// For a decoder, the matches of the last block.
    pub decoded: Vec<Match>,
    max_work: usize,
    place: Place,
}

impl<'a, C: Coder> BlockCoder<'a, C> {
    pub fn new(
        coder: &'a mut C,
        model: &'a mut Model,
        predictor: Predictor<'a>,
        at: usize,
        max_work: usize,
    ) -> Self {
        Self {
            coder,
            model,
            predictor,
            at,
            coming: &[],
            decoded: Vec::new(),
            max_work,
            place: Place::StartOrEmptyBlock,
        }
    }

    /// A decoder passes any block that is not dynamic.
    pub fn code(&mut self, actual: &Block) -> Result<Block> {
        let start = self.at;
        let plain_end = self.predictor.matcher.end();
        if start == plain_end {
            self.place = Place::AllPlainBytes;
        }
        let actual_padding =
            if let Kind::Stored { padding } = actual.kind { Some(padding) } else { None };
        let is_stored = self
            .coder
            .bit(&mut self.model.is_stored[self.place as usize], actual_padding.is_some());
        let extent = self.code_extent(usize::from(is_stored), actual.extent)?;
        let ceiling = match extent {
            Extent::Bytes(len) if len > plain_end - start => return Err(BAD_BLOCK),
            Extent::Bytes(len) => start + len,
            Extent::Rest | Extent::Tokens(_) => plain_end,
        };
        self.predictor.start_block(ceiling);

        let kind = if is_stored {
            self.at = ceiling;
            Kind::Stored {
                padding: self.model.code_padding(
                    self.coder,
                    Padding::BeforeStoredBytes,
                    actual_padding.unwrap_or(0),
                ),
            }
        } else {
            self.code_tokens_and_header(extent, &actual.kind)?
        };
        self.predictor.matcher.work += block_work(&kind);
        self.check_limits()?;

        let forgets = is_stored
            && extent == Extent::Bytes(0)
            && self.coder.bit(&mut self.model.forgets, actual.forgets);
        if forgets {
            self.predictor.matcher.forget_before(start);
        }
        let model = &mut self.model.is_final[usize::from(is_stored)][usize::from(self.at == start)];
        let is_final = self.at == plain_end && self.coder.bit(model, actual.is_final);
        self.place = match extent {
            Extent::Bytes(0) => Place::StartOrEmptyBlock,
            Extent::Bytes(_) => Place::Bytes,
            Extent::Rest | Extent::Tokens(_) => Place::Tokens,
        };
        Ok(Block { kind, is_final, extent, end: self.at, forgets })
    }

    /// `stored` is 1 for a stored block and 0 for another.
    fn code_extent(&mut self, stored: usize, actual: Extent) -> Result<Extent> {
        let Self { coder, model, .. } = self;
        let place = self.place as usize;
        if coder.bit(&mut model.is_rest[place][stored], actual == Extent::Rest) {
            return Ok(Extent::Rest);
        }
        if coder.bit(&mut model.is_empty[place][stored], actual == Extent::Bytes(0)) {
            return Ok(Extent::Bytes(0));
        }
        let count =
            if let Extent::Tokens(count) | Extent::Bytes(count) = actual { count } else { 0 };
        if stored == 0 && coder.bit(&mut model.is_in_tokens, matches!(actual, Extent::Tokens(_))) {
            return Ok(Extent::Tokens(model.token_counts.code(*coder, count)?));
        }
        Ok(Extent::Bytes(model.byte_counts[stored].code(*coder, count)?))
    }

    fn code_tokens_and_header(&mut self, extent: Extent, actual: &Kind) -> Result<Kind> {
        let max_tokens = if let Extent::Tokens(count) = extent { count } else { usize::MAX };
        let mut counts = SymbolCounts::of_empty_block();
        let mut tokens = 0;
        self.decoded.clear();
        while tokens < max_tokens && self.at < self.predictor.matcher.ceiling {
            let actual = if C::IS_ENCODER { take_token(&mut self.coming, self.at) } else { None };
            if let Some(taken) =
                self.model.tokens.code(self.coder, &mut self.predictor, self.at, actual)?
            {
                counts.literals[FIRST_LENGTH_SYMBOL + length_span(taken.len)] += 1;
                counts.distances[distance_span(taken.distance)] += 1;
                if !C::IS_ENCODER {
                    self.decoded.push(taken);
                }
                self.at = taken.end();
            } else {
                counts.literals[usize::from(self.predictor.matcher.data[self.at])] += 1;
                self.at += 1;
            }
            tokens += 1;
            self.check_limits()?;
        }

        let width = (usize::BITS - tokens.leading_zeros()).min(11) as usize;
        if self.coder.bit(&mut self.model.is_fixed[width], *actual == Kind::Fixed) {
            return Ok(Kind::Fixed);
        }
        let header = if let Kind::Dynamic(header) = actual { header } else { &Header::default() };
        Ok(Kind::Dynamic(Box::new(self.model.headers.code(self.coder, &counts, header)?)))
    }

    #[inline(always)]
    fn check_limits(&self) -> Result<()> {
        if self.predictor.matcher.work > self.max_work {
            return Err(TOO_MUCH_WORK);
        }
        if self.coder.is_full() {
            return Err(Error::Unsupported("the corrections are too large".into()));
        }
        Ok(())
    }
}
