//! Parses a piece into all that its bits say: blocks, matches and padding.

use super::chains::PADDING;
use super::inflate::{Inflater, Kind, Match, Spelling, Start};
use super::predictor::Token;
use super::work::{MAX_BLOCKS_WORK, MAX_PLAIN, block_work, max_work};

/// What ends a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// The end of the piece's plain bytes.
    Rest,
    /// A full buffer of so many tokens.
    Tokens(usize),
    /// So many plain bytes, as before a flush. No match looks beyond them.
    Bytes(usize),
}

#[derive(Debug)]
pub struct Block {
    pub kind: Kind,
    pub is_final: bool,
    pub extent: Extent,
    /// The position after its last plain byte.
    pub end: usize,
    /// Set on an empty stored block if no later match reaches back over it, as after a full flush.
    pub forgets: bool,
}

/// The bits of a byte that are not the piece's.
#[derive(Debug, Clone, Copy, Default)]
pub struct Lead {
    pub count: u8,
    pub bits: u8,
}

pub struct Piece {
    /// The window, the plain bytes and the padding.
    pub data: Vec<u8>,
    pub window_len: usize,
    pub lead: Lead,
    pub blocks: Vec<Block>,
    pub matches: Vec<Match>,
    /// The rest of the last byte.
    pub trail: u8,
}

impl Piece {
    /// None if the bytes are not whole blocks with so many plain bytes, or cannot be written again from their tokens.
    pub fn parse(bytes: &[u8], start: Start, plain_len: usize) -> Option<Self> {
        if start.bit > 7 || plain_len > MAX_PLAIN {
            return None;
        }
        let lead = Lead { count: start.bit, bits: bytes.first()? & ((1 << start.bit) - 1) };
        let mut inflater = Inflater::new(bytes, start, plain_len);
        let window_len = super::inflate::reachable(start.window).len();
        let mut blocks: Vec<Block> = Vec::new();
        let mut matches = Vec::new();
        let mut work = 0;
        // A block has ten bits or more, so only one can end in the last byte.
        while blocks.is_empty() || inflater.bits.bytes_touched() < bytes.len() {
            let mut is_odd = false;
            let mut tokens_saved = 0;
            let block = inflater.block(&mut |found, spelling| {
                matches.push(found);
                tokens_saved += usize::from(found.len) - 1;
                is_odd |= spelling == Spelling::Odd;
            });
            let block = block.ok()?;
            work += block_work(&block.kind);
            if is_odd
                || work > max_work(plain_len).min(MAX_BLOCKS_WORK)
                || blocks.last().is_some_and(|last| last.is_final)
            {
                return None;
            }
            let len = block.end - blocks.last().map_or(window_len, |last| last.end);
            let extent = match block.kind {
                _ if block.end == window_len + plain_len => Extent::Rest,
                Kind::Fixed | Kind::Dynamic(_) if len > 0 => Extent::Tokens(len - tokens_saved),
                _ => Extent::Bytes(len),
            };
            blocks.push(Block {
                kind: block.kind,
                is_final: block.is_final,
                extent,
                end: block.end,
                forgets: false,
            });
        }
        if inflater.produced() != plain_len {
            return None;
        }
        let trail = inflater.bits.take_padding();
        let mut data = inflater.into_data();
        data.extend([0; PADDING]);
        let mut piece = Self { data, window_len, lead, blocks, matches, trail };
        piece.mark_flushes();
        Some(piece)
    }

    pub fn end(&self) -> usize {
        self.data.len() - PADDING
    }

    pub fn plain_len(&self) -> usize {
        self.end() - self.window_len
    }

    /// An empty block in the middle is the mark of a flush.
    fn mark_flushes(&mut self) {
        let mut matches = self.matches.iter().rev().peekable();
        let mut lowest_source = usize::MAX;
        for nth in (1..self.blocks.len()).rev() {
            if self.blocks[nth].extent != Extent::Bytes(0) {
                continue;
            }
            let at = self.blocks[nth].end;
            while let Some(later) = matches.next_if(|later| later.at as usize >= at) {
                lowest_source = lowest_source.min(later.at as usize - usize::from(later.distance));
            }
            self.blocks[nth].forgets =
                matches!(self.blocks[nth].kind, Kind::Stored { .. }) && lowest_source >= at;
            let start = if nth > 1 { self.blocks[nth - 2].end } else { self.window_len };
            self.blocks[nth - 1].extent = Extent::Bytes(at - start);
        }
    }
}

/// The token at `at`, which is taken from the front of `matches` if it is there.
#[inline(always)]
pub fn take_token(matches: &mut &[Match], at: usize) -> Token {
    let (&first, rest) = matches.split_first().filter(|(first, _)| first.at as usize == at)?;
    *matches = rest;
    Some(first)
}
