//! Turns a chunk and its streams into sections: a recipe, corrections, coded JPEGs and lanes of content.

use xxhash_rust::xxh3::xxh3_64;

use super::container::Sections;
use super::deflate::CorrectionWriter;
use super::frame::{Frame, ZIP_FIELDS};
use super::lepton;
use super::recipe::{DeflateStep, JpegStep, Step};
use super::stream::{Kind, Piece, Placed};
use crate::codec::chooser::{Class, classify};

/// The chunk's own bytes are in this lane. Part of the format.
pub const FIRST_LANE: usize = 0;
const BINARY_LANE: usize = 1;
const PIXELS_LANE: usize = 2;

struct Writer {
    sections: Sections,
    corrections: CorrectionWriter,
}

/// A stream that cannot be taken apart is left in the content. `None` if that shows too late to undo.
pub fn take_apart(data: &[u8], streams: &[Placed]) -> Option<Sections> {
    let sections = Sections { checksum: xxh3_64(data), ..Sections::default() };
    let mut writer = Writer { sections, corrections: CorrectionWriter::new() };
    writer.add_run(data, streams, FIRST_LANE)?;
    Some(Sections { corrections: writer.corrections.finish(), ..writer.sections })
}

/// Whether a stream went into the sections.
#[derive(PartialEq, Eq)]
enum Added {
    Yes,
    No,
}

impl Writer {
    fn add_run(&mut self, data: &[u8], streams: &[Placed], lane: usize) -> Option<()> {
        let mut done = 0;
        for Placed { offset, stream } in streams {
            let literal = data.get(done..*offset)?;
            let bytes = data[*offset..].get(..stream.len)?;
            let added = match &stream.kind {
                Kind::Jpeg { .. } => self.add_jpeg(literal, bytes, lane),
                Kind::Deflate(piece) => self.add_piece(literal, bytes, piece, lane)?,
            };
            if added == Added::Yes {
                done = offset + stream.len;
            }
        }
        Step::End.put(&mut self.sections.recipe);
        self.sections.lanes[lane].extend_from_slice(&data[done..]);
        Some(())
    }

    fn add_jpeg(&mut self, literal: &[u8], bytes: &[u8], lane: usize) -> Added {
        let Some(coded) = lepton::encode(bytes) else { return Added::No };
        let step = JpegStep {
            literal_len: literal.len(),
            len: bytes.len(),
            tables_len: coded.tables.len(),
            coefficients_len: coded.coefficients.len(),
            checksum: coded.checksum(),
        };
        Step::Jpeg(step).put(&mut self.sections.recipe);
        self.sections.lanes[lane].extend_from_slice(literal);
        self.sections.lanes[lane].extend(coded.tables);
        self.sections.coefficients.extend(coded.coefficients);
        Added::Yes
    }

    fn add_piece(
        &mut self,
        literal: &[u8],
        bytes: &[u8],
        piece: &Piece,
        outer_lane: usize,
    ) -> Option<Added> {
        let deflated = piece.deflated(bytes)?;
        let plain = piece.plain(&deflated)?;
        // A decoder needs the nested streams first, so their corrections come first.
        if piece.nested.is_empty() && !self.corrections.add(&deflated, piece.start(), plain.len()) {
            return Some(Added::No);
        }
        let (head, body) = bytes.split_at_checked(piece.head_len)?;
        let mut literal_len = literal.len();
        let outer = &mut self.sections.lanes[outer_lane];
        outer.extend_from_slice(literal);
        if piece.frame == Frame::ZipHeader {
            outer.extend_from_slice(&head[..ZIP_FIELDS.start]);
            outer.extend_from_slice(&head[ZIP_FIELDS.end..]);
        } else {
            outer.extend_from_slice(head);
            literal_len += head.len();
        }
        let lane = lane_for(piece, &plain);
        let step = DeflateStep {
            literal_len,
            frame: piece.frame,
            lane,
            plain_len: plain.len(),
            deflated_len: deflated.len(),
            window_len: piece.window.len(),
            shares_last_byte: piece.shared_byte.is_some(),
            gaps: piece.gaps.clone(),
            gap_bytes: &piece.gaps.bytes_in(body)?,
        };
        Step::Deflate(step).put(&mut self.sections.recipe);
        self.sections.lanes[lane].extend_from_slice(&piece.window);
        self.add_run(&plain, &piece.nested, lane)?;
        if !piece.nested.is_empty() && !self.corrections.add(&deflated, piece.start(), plain.len())
        {
            return None;
        }
        Some(Added::Yes)
    }
}

fn lane_for(piece: &Piece, plain: &[u8]) -> usize {
    if piece.is_pixels {
        return PIXELS_LANE;
    }
    match classify(plain) {
        Class::Text => FIRST_LANE,
        _ => BINARY_LANE,
    }
}
