//! Turns a chunk and its streams into sections: a recipe, corrections, coded JPEGs and lanes of content.

use xxhash_rust::xxh3::xxh3_64;

use super::container::Sections;
use super::deflate::CorrectionWriter;
use super::frame::{Frame, ZIP_FIELDS};
use super::lanes::{self, BINARY_LANE, OUTER_LANE, PIXELS_LANE, RowsForm, SIGNALS_LANE, Signal};
use super::lepton;
use super::preview::Photo;
use super::recipe::{DeflateStep, JpegStep, RowsStep, Step};
use super::rows::Rows;
use super::stream::{Kind, Piece, Placed};
use crate::codec::Pipeline;
use crate::codec::mixing::screen::Picture;

pub struct TakenApart {
    pub sections: Sections,
    pub signals: Vec<Signal>,
    /// They make up `PIXELS_LANE`.
    pub pictures: Vec<Picture>,
}

struct Writer<'a> {
    sections: Sections,
    signals: Vec<Signal>,
    pictures: Vec<Picture>,
    corrections: CorrectionWriter,
    /// For a preview, which leaves JPEGs uncoded.
    set_aside: Option<&'a mut Vec<Photo>>,
}

/// A stream that cannot be taken apart is left in the content. `None` if that shows too late to undo.
pub fn take_apart(data: &[u8], streams: &[Placed]) -> Option<TakenApart> {
    take_apart_setting_aside(data, streams, None)
}

/// If JPEGs are set aside, the sections have only their headers, and cannot be assembled.
pub fn take_apart_setting_aside(
    data: &[u8],
    streams: &[Placed],
    set_aside: Option<&mut Vec<Photo>>,
) -> Option<TakenApart> {
    let sections = Sections { checksum: xxh3_64(data), ..Sections::default() };
    let mut writer = Writer {
        sections,
        signals: Vec::new(),
        pictures: Vec::new(),
        corrections: CorrectionWriter::new(),
        set_aside,
    };
    writer.add_run(data, streams, OUTER_LANE)?;
    let Writer { mut sections, signals, pictures, corrections, .. } = writer;
    sections.corrections = corrections.finish();
    Some(TakenApart { sections, signals, pictures })
}

/// Whether a stream went into the sections.
#[derive(PartialEq, Eq)]
enum Added {
    Yes,
    No,
}

impl Writer<'_> {
    fn add_run(&mut self, data: &[u8], streams: &[Placed], lane: usize) -> Option<()> {
        let mut done = 0;
        for Placed { offset, stream } in streams {
            let literal = data.get(done..*offset)?;
            let bytes = data[*offset..].get(..stream.len)?;
            let added = match &stream.kind {
                Kind::Jpeg { header_len, .. } if let Some(photos) = &mut self.set_aside => {
                    self.sections.lanes[lane].extend([literal, bytes.get(..*header_len)?].concat());
                    photos.push(Photo { bytes: bytes.to_vec(), cost: stream.cost });
                    Added::Yes
                }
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
        let step = DeflateStep {
            literal_len,
            frame: piece.frame,
            lane: BINARY_LANE,
            plain_len: plain.len(),
            deflated_len: deflated.len(),
            window_len: piece.window.len(),
            shares_last_byte: piece.shared_byte.is_some(),
            gaps: piece.gaps.clone(),
            gap_bytes: &piece.gaps.bytes_in(body)?,
            rows: None,
        };
        match &piece.rows {
            Some(rows) => self.add_rows(step, piece, rows, &plain)?,
            None if piece.is_png => self.add_plain(step, piece, &plain)?,
            None => {
                let lane = lanes::lane_for(&plain, &piece.nested);
                self.add_plain(DeflateStep { lane, ..step }, piece, &plain)?;
            }
        }
        if !piece.nested.is_empty() && !self.corrections.add(&deflated, piece.start(), plain.len())
        {
            return None;
        }
        Some(Added::Yes)
    }

    fn add_plain(&mut self, step: DeflateStep, piece: &Piece, plain: &[u8]) -> Option<()> {
        let lane = step.lane;
        self.add_step(step, piece);
        if lane == SIGNALS_LANE {
            self.expect_signal(plain.len(), None, None);
        }
        self.add_run(plain, &piece.nested, lane)
    }

    fn add_rows(
        &mut self,
        step: DeflateStep,
        piece: &Piece,
        rows: &Rows,
        plain: &[u8],
    ) -> Option<()> {
        let (unfiltered, image) = match lanes::form_for(rows, plain) {
            RowsForm::Filtered => return self.add_plain(step, piece, plain),
            RowsForm::Pixels(unfiltered) => (unfiltered, None),
            RowsForm::Photo(unfiltered, image) => (unfiltered, Some(image)),
        };
        let picture = rows.picture(unfiltered.pixels.len());
        let lane = match (&image, picture) {
            (Some(_), _) => SIGNALS_LANE,
            (None, Some(picture)) => {
                // The window is of filtered rows, each behind its filter's byte.
                let window =
                    Picture { len: piece.window.len(), row_len: picture.row_len + 1, pixel_len: 1 };
                self.pictures.extend([window, picture]);
                PIXELS_LANE
            }
            (None, None) => BINARY_LANE,
        };
        let rows =
            RowsStep { shape: rows.shape, lead_len: rows.lead.len(), filters: &unfiltered.filters };
        self.add_step(DeflateStep { lane, rows: Some(rows), ..step }, piece);
        if image.is_some() {
            self.expect_signal(unfiltered.pixels.len(), image, picture);
        }
        self.sections.lanes[lane].extend(unfiltered.pixels);
        Some(())
    }

    fn add_step(&mut self, step: DeflateStep, piece: &Piece) {
        self.sections.lanes[step.lane].extend_from_slice(&piece.window);
        Step::Deflate(step).put(&mut self.sections.recipe);
    }

    /// The next `len` bytes of the signals' lane are coded alone.
    fn expect_signal(&mut self, len: usize, pipeline: Option<Pipeline>, picture: Option<Picture>) {
        let start = self.sections.lanes[SIGNALS_LANE].len();
        self.signals.push(Signal { range: start..start + len, pipeline, picture });
    }
}
