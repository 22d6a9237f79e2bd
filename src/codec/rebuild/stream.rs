//! What the scanner knows about one compressed stream: enough to take it apart without searching again.

use std::borrow::Cow;
use std::sync::Arc;

use super::deflate::{self, Start};
use super::frame::Frame;
use super::png::Gaps;
use super::rows::Rows;

/// A JPEG, a deflate stream with its header and trailer, or one piece of a long deflate stream.
#[derive(Debug, Clone)]
pub struct Stream {
    /// The original bytes that it covers.
    pub len: usize,
    /// Its expanded bytes, with its window and all that is nested in it. A JPEG counts by its decoding time.
    pub cost: usize,
    pub(super) kind: Kind,
}

/// A stream, and where it begins in the bytes around it.
#[derive(Debug, Clone)]
pub struct Placed {
    pub offset: usize,
    pub stream: Stream,
}

#[derive(Debug, Clone)]
pub(super) enum Kind {
    Jpeg { header_len: usize, memory: usize },
    Deflate(Box<Piece>),
}

/// A run of whole deflate blocks, which is often a whole stream.
#[derive(Debug, Clone)]
pub(super) struct Piece {
    /// The bytes of the zip, gzip or zlib header in front.
    pub head_len: usize,
    pub frame: Frame,
    pub gaps: Gaps,
    pub start_bit: u8,
    pub window: Arc<[u8]>,
    /// The bytes that its blocks touch, without gaps.
    pub deflated_len: usize,
    /// The last of those, if the next piece begins in it and so covers it.
    pub shared_byte: Option<u8>,
    pub plain_len: usize,
    pub is_final: bool,
    pub is_whole_stream: bool,
    pub is_png: bool,
    /// For a PNG whose rows can be followed.
    pub rows: Option<Rows>,
    /// The streams in the plain bytes.
    pub nested: Vec<Placed>,
}

impl Stream {
    pub fn is_jpeg(&self) -> bool {
        matches!(self.kind, Kind::Jpeg { .. })
    }

    /// Whether it is one of several pieces of a long deflate stream.
    pub fn is_piece(&self) -> bool {
        matches!(&self.kind, Kind::Deflate(piece) if !piece.is_whole_stream)
    }

    /// What it adds to the cost of a stream that it lies in. That cost counts its bytes already,
    /// though those of a JPEG need no coder but the JPEG's own.
    pub(super) fn added_cost(&self) -> usize {
        /// The share of a byte's cost that is the coder's, in quarters. The rest is for deflating it.
        const CODER_QUARTERS: usize = 3;

        let counted = if self.is_jpeg() { self.len / 4 * CODER_QUARTERS } else { 0 };
        self.cost.saturating_sub(counted)
    }

    /// What the coefficients take of the largest JPEG that it is or holds.
    pub fn jpeg_memory(&self) -> usize {
        match &self.kind {
            Kind::Jpeg { memory, .. } => *memory,
            Kind::Deflate(piece) => {
                piece.nested.iter().map(|placed| placed.stream.jpeg_memory()).max().unwrap_or(0)
            }
        }
    }

    /// A JPEG's tables and frame header, up to the end of the first scan's header; otherwise 0.
    pub fn header_len(&self) -> usize {
        match self.kind {
            Kind::Jpeg { header_len, .. } => header_len,
            Kind::Deflate(_) => 0,
        }
    }

    /// The plain bytes, given the `len` bytes that it covers. Empty for a JPEG.
    pub fn content(&self, bytes: &[u8]) -> Vec<u8> {
        let Kind::Deflate(piece) = &self.kind else { return Vec::new() };
        piece.deflated(bytes).and_then(|deflated| piece.plain(&deflated)).unwrap_or_default()
    }
}

impl Placed {
    pub(super) fn end(&self) -> usize {
        self.offset + self.stream.len
    }
}

impl Piece {
    pub fn start(&self) -> Start<'_> {
        Start { bit: self.start_bit, window: &self.window }
    }

    /// The bytes that its blocks touch, given those that the stream covers.
    pub fn deflated<'a>(&self, bytes: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let body = bytes.get(self.head_len..)?;
        if self.gaps.places.is_empty() && self.shared_byte.is_none() {
            return body.get(..self.deflated_len).map(Cow::Borrowed);
        }
        let mut deflated = self.gaps.remove_from(body)?;
        deflated.extend(self.shared_byte);
        deflated.truncate(self.deflated_len);
        Some(Cow::Owned(deflated))
    }

    /// `None` if these are not the bytes that the scanner saw.
    pub fn plain(&self, deflated: &[u8]) -> Option<Vec<u8>> {
        let limits = deflate::Limits {
            // A final piece may end in blocks that hold nothing.
            enough: self.plain_len + usize::from(self.is_final),
            most: self.plain_len,
        };
        let inflated = deflate::inflate(deflated, self.start(), limits).ok()?;
        let is_same = inflated.len == self.deflated_len && inflated.plain.len() == self.plain_len;
        is_same.then_some(inflated.plain)
    }
}
