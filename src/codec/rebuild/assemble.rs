//! Follows a recipe, and so turns sections back into the chunk. It trusts no number that it reads.

use xxhash_rust::xxh3::xxh3_64;

use super::container::Sections;
use super::deflate::CorrectionReader;
use super::frame::{self, Frame, ZIP_FIELDS, ZIP_HEADER_LEN};
use super::lanes::{LANES, OUTER_LANE};
use super::lepton::{self, Coded};
use super::limits::{MAX_DEPTH, WINDOW, max_expanded};
use super::recipe::{DeflateStep, JpegStep, RowsStep, Step};
use super::rows;
use crate::codec::{Error, Result};

const BAD_RECIPE: Error = Error::Corrupt("the recipe is malformed");
const SHORT_SECTION: Error = Error::Corrupt("the recipe asks for more than a section holds");
const TOO_LONG: Error = Error::Corrupt("a stream is longer than what holds it");

/// What is left of each section.
struct Reader<'a> {
    recipe: &'a [u8],
    corrections: CorrectionReader<'a>,
    coefficients: &'a [u8],
    lanes: [&'a [u8]; LANES],
    /// The plain bytes that further streams may have.
    plain_left: usize,
}

/// The chunk, or the plain bytes of a stream, while they are being filled.
struct Run {
    bytes: Vec<u8>,
    len: usize,
    lane: usize,
    /// How many streams lie around it.
    depth: usize,
}

impl Run {
    fn check_room(&self, len: usize) -> Result<()> {
        if self.bytes.len() + len <= self.len { Ok(()) } else { Err(TOO_LONG) }
    }
}

/// Gives the `len` bytes that have the sections' checksum, or an error.
pub fn assemble(sections: &Sections, len: usize) -> Result<Vec<u8>> {
    let mut reader = Reader {
        recipe: &sections.recipe,
        corrections: CorrectionReader::new(&sections.corrections),
        coefficients: &sections.coefficients,
        lanes: sections.lanes.each_ref().map(Vec::as_slice),
        plain_left: max_expanded(len),
    };
    let data = reader.fill(len, OUTER_LANE, 0)?;
    let mut rests = [reader.recipe, reader.coefficients].into_iter().chain(reader.lanes);
    if rests.any(|rest| !rest.is_empty()) {
        return Err(Error::Corrupt("a section holds more than the recipe uses"));
    }
    if xxh3_64(&data) != sections.checksum {
        return Err(Error::Corrupt("the rebuilt bytes have the wrong checksum"));
    }
    Ok(data)
}

impl<'a> Reader<'a> {
    fn take(&mut self, lane: usize, len: usize) -> Result<&'a [u8]> {
        self.lanes[lane].split_off(..len).ok_or(SHORT_SECTION)
    }

    fn copy_literal(&mut self, run: &mut Run, len: usize) -> Result<()> {
        run.check_room(len)?;
        run.bytes.extend_from_slice(self.take(run.lane, len)?);
        Ok(())
    }

    fn fill(&mut self, len: usize, lane: usize, depth: usize) -> Result<Vec<u8>> {
        let mut run = Run { bytes: Vec::with_capacity(len), len, lane, depth };
        loop {
            match Step::take(&mut self.recipe).ok_or(BAD_RECIPE)? {
                Step::End => break,
                _ if depth == MAX_DEPTH => return Err(Error::Corrupt("streams nest too deeply")),
                Step::Jpeg(step) => self.rebuild_jpeg(&step, &mut run)?,
                Step::Deflate(step) => self.rebuild_deflate(&step, &mut run)?,
            }
        }
        let rest = len - run.bytes.len();
        self.copy_literal(&mut run, rest)?;
        Ok(run.bytes)
    }

    fn rebuild_jpeg(&mut self, step: &JpegStep, run: &mut Run) -> Result<()> {
        self.copy_literal(run, step.literal_len)?;
        run.check_room(step.len)?;
        let tables = self.take(run.lane, step.tables_len)?;
        let coefficients =
            self.coefficients.split_off(..step.coefficients_len).ok_or(SHORT_SECTION)?;
        let coded = Coded { tables, coefficients };
        if coded.checksum() != step.checksum {
            return Err(Error::Corrupt("a coded JPEG has the wrong checksum"));
        }
        let jpeg = lepton::decode(coded, step.len);
        run.bytes.extend(jpeg.ok_or(Error::Corrupt("a JPEG cannot be rebuilt"))?);
        Ok(())
    }

    fn rebuild_deflate(&mut self, step: &DeflateStep, run: &mut Run) -> Result<()> {
        self.copy_literal(run, step.literal_len)?;
        let zip_fields_at = run.bytes.len() + ZIP_FIELDS.start;
        if step.frame == Frame::ZipHeader {
            self.copy_zip_header(run)?;
        }
        let own_len = step.deflated_len.checked_sub(step.shares_last_byte.into());
        let own_len = own_len.filter(|len| *len > 0).ok_or(BAD_RECIPE)?;
        run.check_room(own_len + step.frame.trailer_len() + step.gap_bytes.len())?;
        if step.window_len > WINDOW {
            return Err(BAD_RECIPE);
        }
        self.plain_left = (self.plain_left.checked_sub(step.plain_len))
            .ok_or(Error::Corrupt("the streams expand too far"))?;

        let window = self.take(step.lane, step.window_len)?;
        let plain = match &step.rows {
            Some(rows) => self.filter_rows(step, rows)?,
            None => self.fill(step.plain_len, step.lane, run.depth + 1)?,
        };
        let mut own = self.corrections.rebuild(window, &plain, step.deflated_len)?;
        if own.len() != step.deflated_len {
            return Err(Error::Corrupt("a rebuilt stream has the wrong length"));
        }
        own.truncate(own_len);
        own.extend(step.frame.trailer(&plain, step.deflated_len));
        step.gaps.insert(&own, step.gap_bytes, &mut run.bytes).ok_or(BAD_RECIPE)?;
        if step.frame == Frame::ZipHeader {
            let fields = frame::zip_fields(&plain, step.deflated_len);
            run.bytes[zip_fields_at..][..fields.len()].copy_from_slice(&fields);
        }
        Ok(())
    }

    fn filter_rows(&mut self, step: &DeflateStep, rows: &RowsStep) -> Result<Vec<u8>> {
        let zeros;
        let above = if step.window_len > 0 {
            self.take(step.lane, rows.shape.row_len)?
        } else {
            zeros = vec![0; rows.shape.row_len.min(rows.lead_len + step.plain_len)];
            &zeros
        };
        let pixels = self.take(step.lane, rows.lead_len + step.plain_len - rows.filters.len())?;
        let mut plain = rows::filter(rows.shape, rows.filters, above, pixels).ok_or(BAD_RECIPE)?;
        plain.drain(..rows.lead_len);
        Ok(plain)
    }

    /// Leaves zeros for the fields that are computed.
    fn copy_zip_header(&mut self, run: &mut Run) -> Result<()> {
        run.check_room(ZIP_HEADER_LEN)?;
        self.copy_literal(run, ZIP_FIELDS.start)?;
        run.bytes.extend(ZIP_FIELDS.map(|_| 0));
        let rest_len = frame::zip_name_and_extra_len(self.lanes[run.lane]).ok_or(SHORT_SECTION)?;
        self.copy_literal(run, ZIP_HEADER_LEN - ZIP_FIELDS.end + rest_len)
    }
}
