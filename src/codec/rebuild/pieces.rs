//! Examines a deflate stream one piece at a time: where the piece ends, what is nested in it, and whether it pays.

use std::sync::Arc;

use super::deflate::{self, Inflated, Start, Stop};
use super::frame::{self, Frame, ZIP_FIELDS};
use super::jpeg::START_OF_IMAGE;
use super::limits::{MAX_EXPANSION, WINDOW};
use super::png::{Chunks, Gaps, Joined};
use super::rows::Rows;
use super::search::{Outcome, Search};
use super::signatures::Wrapper;
use super::stream::{Kind, Piece, Placed, Stream};

/// A shorter stream gains less than its description costs.
const MIN_DEFLATED_LEN: usize = 24;
/// A stream whose content deflate shrank by less than one part in this many holds nothing that
/// another coder would shrink, or lies in stored blocks, where that coder finds it anyway.
const MIN_SHRINKAGE: usize = 64;
/// Noise does not pass for deflate this long, so what a failed attempt has read is a damaged
/// stream, and is not searched again.
const LONG_ATTEMPT: usize = 1 << 10;
const START_OF_ZIP: &[u8] = b"PK\x03\x04";

/// What a piece needs from those before it.
#[derive(Debug, Default)]
pub struct NextPiece {
    start_bit: u8,
    window: Arc<[u8]>,
    /// For a PNG.
    chunks: Option<Chunks>,
    rows: Option<Rows>,
}

/// The bytes from the start of a piece on.
struct Source<'a> {
    /// Only in front of the first piece.
    wrapper: Option<Wrapper>,
    head: &'a [u8],
    body: &'a [u8],
    /// For a PNG: the body without its gaps.
    joined: Option<Joined>,
    before: NextPiece,
}

impl Search<'_> {
    pub fn examine_first_piece(
        &mut self,
        view: &[u8],
        wrapper: Wrapper,
        head_len: usize,
        rows: Option<Rows>,
        room: usize,
    ) -> Outcome {
        let Some((head, body)) = view.split_at_checked(head_len) else { return Outcome::skip(1) };
        let chunks = match wrapper {
            Wrapper::Png(chunks) => Some(chunks),
            Wrapper::Zip | Wrapper::Gzip | Wrapper::Zlib => None,
        };
        let before = NextPiece { chunks, rows, ..NextPiece::default() };
        self.examine_piece(&Source::new(Some(wrapper), head, body, before), room)
    }

    pub fn examine_later_piece(&mut self, view: &[u8], before: NextPiece, room: usize) -> Outcome {
        self.examine_piece(&Source::new(None, &[], view, before), room)
    }

    fn examine_piece(&mut self, source: &Source, room: usize) -> Outcome {
        if let Some(joined) = &source.joined {
            self.allowance.spend(joined.bytes.len());
        }
        let mut inflated = match self.inflate(source, room) {
            Ok(inflated) => inflated,
            Err(stop) => return self.give_up(source, stop.consumed, stop.produced),
        };
        let mut frame = source.frame(&inflated);
        // Two bytes make a zlib header, so only the checksum shows that it is one.
        if matches!(source.wrapper, Some(Wrapper::Zlib)) && inflated.is_final && frame.is_none() {
            return self.give_up(source, inflated.len, inflated.plain.len());
        }
        let window_len = source.before.window.len();
        let most_cost = inflated.len * MAX_EXPANSION;
        let mut nested = Vec::new();
        if window_len + inflated.plain.len() <= most_cost && source.joined.is_none() {
            let room = room.saturating_sub(window_len);
            nested = self.nested_in(&inflated.plain, room);
            if let Some(shorter) = self.shorten(source, &inflated, &nested, room) {
                inflated = shorter;
                frame = source.frame(&inflated);
            }
            keep_what_fits(&mut nested, inflated.plain.len(), room);
        }
        let next_piece = source.next_piece(&inflated);
        let stream = source.stream(&inflated, frame.unwrap_or(Frame::Bare), nested);
        let is_bomb = stream.cost > stream.len * MAX_EXPANSION;
        if is_bomb && next_piece.is_some() {
            self.allowance.pass_over(stream.cost);
        } else if is_bomb {
            self.allowance.waste(stream.cost);
        } else {
            self.allowance.spend(inflated.plain.len());
        }
        if is_bomb || !pays(&stream) {
            // A last piece may be empty, and then there is no next one to lose its place.
            return Outcome { skipped: stream.len.max(1), stream: None, next_piece };
        }
        Outcome { skipped: 0, stream: Some(stream), next_piece }
    }

    /// Only a stream in the file itself is cut into pieces, and not if that would cut a photo, or a document with photos, in two.
    fn inflate(&mut self, source: &Source, room: usize) -> Result<Inflated, Stop> {
        let whole = |most| source.inflate(deflate::Limits { enough: usize::MAX, most });
        if self.depth > 0 {
            return whole(room);
        }
        let enough = self.limits.piece_plain_len();
        let piece = source.inflate(deflate::Limits { enough, most: self.limits.plain_len })?;
        let holds_photos =
            piece.plain.starts_with(&START_OF_IMAGE) || piece.plain.starts_with(START_OF_ZIP);
        if !piece.is_final && source.wrapper.is_some() && holds_photos {
            self.allowance.spend(room);
            return Ok(whole(room).unwrap_or(piece));
        }
        Ok(piece)
    }

    fn give_up(&mut self, source: &Source, consumed: usize, produced: usize) -> Outcome {
        if consumed < LONG_ATTEMPT {
            self.allowance.spend(consumed + produced);
            return Outcome::skip(1);
        }
        self.allowance.waste(consumed.max(produced));
        Outcome::skip(source.head.len() + consumed)
    }

    /// If the nested streams make a piece cost more than `room`, ends it behind those that fill a chunk.
    fn shorten(
        &self,
        source: &Source,
        inflated: &Inflated,
        nested: &[Placed],
        room: usize,
    ) -> Option<Inflated> {
        if self.depth > 0 || inflated.plain.len() + total_cost(nested) <= room {
            return None;
        }
        let mut enough = nested.first()?.end();
        let mut nested_cost = 0;
        for placed in nested {
            nested_cost += placed.stream.added_cost();
            if placed.end() + nested_cost <= self.limits.piece_plain_len() {
                enough = placed.end();
            }
        }
        source.inflate(deflate::Limits { enough, most: inflated.plain.len() }).ok()
    }
}

fn total_cost(streams: &[Placed]) -> usize {
    streams.iter().map(|placed| placed.stream.added_cost()).sum()
}

fn keep_what_fits(nested: &mut Vec<Placed>, plain_len: usize, room: usize) {
    let mut cost = plain_len;
    nested.retain(|placed| {
        let fits = placed.end() <= plain_len && cost + placed.stream.added_cost() <= room;
        if fits {
            cost += placed.stream.added_cost();
        }
        fits
    });
}

fn pays(stream: &Stream) -> bool {
    let Kind::Deflate(piece) = &stream.kind else { return true };
    let has_shrunk = piece.deflated_len + piece.deflated_len / MIN_SHRINKAGE < piece.plain_len;
    piece.deflated_len >= MIN_DEFLATED_LEN && (has_shrunk || !piece.nested.is_empty())
}

impl<'a> Source<'a> {
    fn new(wrapper: Option<Wrapper>, head: &'a [u8], body: &'a [u8], before: NextPiece) -> Self {
        let joined = before.chunks.map(|chunks| chunks.join(body));
        Self { wrapper, head, body, joined, before }
    }

    fn deflated(&self) -> &[u8] {
        self.joined.as_ref().map_or(self.body, |joined| &joined.bytes)
    }

    fn inflate(&self, limits: deflate::Limits) -> Result<Inflated, Stop> {
        let start = Start { bit: self.before.start_bit, window: &self.before.window };
        deflate::inflate(self.deflated(), start, limits)
    }

    /// Which checksums around a whole stream are right, if any.
    fn frame(&self, inflated: &Inflated) -> Option<Frame> {
        let Inflated { plain, len, .. } = inflated;
        let frame = match self.wrapper.filter(|_| inflated.is_final)? {
            Wrapper::Zlib | Wrapper::Png(_) => Frame::Zlib,
            Wrapper::Gzip => Frame::Gzip,
            Wrapper::Zip if self.head[ZIP_FIELDS] == frame::zip_fields(plain, *len) => {
                Frame::ZipHeader
            }
            Wrapper::Zip => Frame::ZipDescriptor,
        };
        self.deflated()[*len..].starts_with(&frame.trailer(plain, *len)).then_some(frame)
    }

    fn next_piece(&self, inflated: &Inflated) -> Option<NextPiece> {
        if inflated.is_final {
            return None;
        }
        let from_plain = inflated.plain.len().min(WINDOW);
        let from_window = self.before.window.len().min(WINDOW - from_plain);
        let window = [
            &self.before.window[self.before.window.len() - from_window..],
            &inflated.plain[inflated.plain.len() - from_plain..],
        ];
        let own_len = inflated.len - usize::from(shares_last_byte(inflated));
        Some(NextPiece {
            start_bit: inflated.end_bit,
            window: window.concat().into(),
            chunks: self.joined.as_ref().map(|joined| joined.position_after(own_len)),
            rows: self.before.rows.as_ref().and_then(|rows| rows.after(&inflated.plain)),
        })
    }

    fn stream(&self, inflated: &Inflated, frame: Frame, nested: Vec<Placed>) -> Stream {
        let shared_byte = shares_last_byte(inflated).then(|| self.deflated()[inflated.len - 1]);
        let own_len = inflated.len - usize::from(shared_byte.is_some()) + frame.trailer_len();
        let gaps = match &self.joined {
            Some(joined) => joined.gaps.within(own_len),
            None => Gaps::default(),
        };
        let len = self.head.len() + own_len + gaps.total_len();
        let cost = self.head.len()
            + gaps.total_len()
            + self.before.window.len()
            + self.before.rows.as_ref().map_or(0, Rows::carried_len)
            + inflated.plain.len()
            + total_cost(&nested);
        let piece = Piece {
            head_len: self.head.len(),
            frame,
            gaps,
            start_bit: self.before.start_bit,
            window: Arc::clone(&self.before.window),
            deflated_len: inflated.len,
            shared_byte,
            plain_len: inflated.plain.len(),
            is_final: inflated.is_final,
            is_whole_stream: self.wrapper.is_some() && inflated.is_final,
            is_png: self.joined.is_some(),
            rows: self.before.rows.clone(),
            nested,
        };
        Stream { len, cost, kind: Kind::Deflate(Box::new(piece)) }
    }
}

fn shares_last_byte(inflated: &Inflated) -> bool {
    !inflated.is_final && inflated.end_bit != 0
}
