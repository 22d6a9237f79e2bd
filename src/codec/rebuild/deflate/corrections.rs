//! Writes and reads the corrections of all the pieces of a chunk, as one adaptive stream.

use super::bits::BitWriter;
use super::block_model::{BlockCoder, Model, Padding, TOO_MUCH_WORK};
use super::chains::{Index, PADDING};
use super::coder::{Coder, Recorder};
use super::detect::detect;
use super::emit::emit;
use super::inflate::{Kind, Start, reachable};
use super::matcher::Matcher;
use super::piece::{Block, Extent, Lead, Piece};
use super::predictor::Predictor;
use super::settings::Settings;
use super::work::{MAX_PLAIN, max_work, max_work_to_read};
use crate::codec::{Error, Result, range};

/// A piece is refused if its corrections are more than one part in this many.
const WORTHWHILE_SHARE: usize = 4;
/// A piece may cost this much besides, since new settings pay off only over the pieces that follow.
const SPARE_BYTES: usize = 16;
/// A piece that takes too much work is tried again with a chain this many times shorter.
const CHAIN_DIVISOR: u16 = 4;

pub struct CorrectionWriter {
    encoder: range::Encoder,
    model: Box<Model>,
    index: Index,
}

impl Default for CorrectionWriter {
    fn default() -> Self {
        Self::new()
    }
}

impl CorrectionWriter {
    pub fn new() -> Self {
        Self {
            encoder: range::Encoder::new(Vec::new()),
            model: Box::default(),
            index: Index::default(),
        }
    }

    /// `piece` is exactly the bytes that `inflate` touched, and `plain_len` the length that it gave. False, with the
    /// state untouched, if the piece cannot be modelled, has large corrections or takes too long to rebuild.
    pub fn add(&mut self, piece: &[u8], start: Start, plain_len: usize) -> bool {
        let Some(parsed) = Piece::parse(piece, start, plain_len) else { return false };
        let mut settings = detect(&mut self.index, &parsed, self.model.settings.last);
        loop {
            let mut model = self.model.clone();
            let mut recorder = Recorder::new(piece.len() / WORTHWHILE_SHARE + SPARE_BYTES);
            match record(&mut recorder, &mut model, &mut self.index, settings, &parsed) {
                Ok(()) if !recorder.is_full() => {
                    recorder.replay(&mut self.encoder);
                    self.model = model;
                    return true;
                }
                Err(error) if error == TOO_MUCH_WORK && settings.chain >= 4 * CHAIN_DIVISOR => {
                    settings.chain /= CHAIN_DIVISOR
                }
                _ => return false,
            }
        }
    }

    pub fn finish(self) -> Vec<u8> {
        self.encoder.finish()
    }
}

fn record(
    recorder: &mut Recorder,
    model: &mut Model,
    index: &mut Index,
    settings: Settings,
    piece: &Piece,
) -> Result<()> {
    model.settings.code(recorder, settings)?;
    model.code_lead(recorder, piece.lead)?;
    let predictor = Predictor::new(Matcher::new(index, settings, &piece.data));
    let mut blocks =
        BlockCoder::new(recorder, model, predictor, piece.window_len, max_work(piece.plain_len()));
    blocks.coming = &piece.matches;
    for block in &piece.blocks {
        blocks.code(block)?;
    }
    model.code_padding(recorder, Padding::AfterPiece, piece.trail);
    Ok(())
}

pub struct CorrectionReader<'a> {
    decoder: range::Decoder<'a>,
    model: Box<Model>,
    index: Index,
}

/// What a decoder passes for the block that it does not know yet.
const UNKNOWN_BLOCK: Block =
    Block { kind: Kind::Fixed, is_final: false, extent: Extent::Rest, end: 0, forgets: false };
const WRONG_LEN: Error = Error::Corrupt("a rebuilt deflate stream has the wrong length");

impl<'a> CorrectionReader<'a> {
    pub fn new(corrections: &'a [u8]) -> Self {
        Self {
            decoder: range::Decoder::new(corrections),
            model: Box::default(),
            index: Index::default(),
        }
    }

    /// Gives exactly the bytes of the next piece, foreign bits in its first and last byte included.
    /// Any input gives `piece_len` bytes or an error, in time and memory that the length of `plain` bounds.
    pub fn rebuild(&mut self, window: &[u8], plain: &[u8], piece_len: usize) -> Result<Vec<u8>> {
        if plain.len() > MAX_PLAIN {
            return Err(WRONG_LEN);
        }
        let window = reachable(window);
        let data = [window, plain, &[0; PADDING]].concat();
        let settings = self.model.settings.code(&mut self.decoder, Settings::FIRST)?;
        let lead = self.model.code_lead(&mut self.decoder, Lead::default())?;
        let mut bits = BitWriter::with_capacity(piece_len.min(2 * data.len()));
        bits.put(lead.bits.into(), lead.count.into());

        let predictor = Predictor::new(Matcher::new(&mut self.index, settings, &data));
        let mut blocks = BlockCoder::new(
            &mut self.decoder,
            &mut self.model,
            predictor,
            window.len(),
            max_work_to_read(plain.len()),
        );
        loop {
            let start = blocks.at;
            let block = blocks.code(&UNKNOWN_BLOCK)?;
            emit(&mut bits, &block, &data, start, &blocks.decoded)?;
            if block.is_final || bits.bytes_touched() >= piece_len {
                break;
            }
        }
        if bits.bytes_touched() != piece_len || blocks.at != window.len() + plain.len() {
            return Err(WRONG_LEN);
        }
        Ok(bits.finish(self.model.code_padding(&mut self.decoder, Padding::AfterPiece, 0)))
    }
}
