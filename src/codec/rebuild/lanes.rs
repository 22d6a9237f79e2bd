//! Decides in which lane, and for a PNG in which form, the plain bytes of a stream are coded best.

use std::ops::Range;

use super::rows::{Rows, Unfiltered};
use super::stream::Placed;
use crate::codec::chooser::{Class, classify};
use crate::codec::mixing::screen::Picture;
use crate::codec::signal::layout::Layout;
use crate::codec::signal::measure::excerpt;
use crate::codec::signal::predictive;
use crate::codec::{Pipeline, ZSTD};

pub const LANES: usize = 5;
/// The chunk's own bytes. Only this lane's number is part of the format.
pub const OUTER_LANE: usize = 0;
pub const TEXT_LANE: usize = 1;
pub const BINARY_LANE: usize = 2;
/// Drawings and screenshots with samples of eight bits at most.
pub const PIXELS_LANE: usize = 3;
/// Photos, sound and arrays, each of which is coded alone.
pub const SIGNALS_LANE: usize = 4;

/// The zstd level that stands in for the general coders in a trial.
const TRIAL_LEVEL: u32 = 3;
/// The general coders leave about this share of what that level leaves.
const GENERAL_PERCENT: usize = 78;
/// They find repeats in pixels that it misses. So filtered rows must win by one part in this many,
/// and by a byte for every `MISSED_REPEATS` besides, as they do on gradients.
const FILTERED_MARGIN: usize = 8;
const MISSED_REPEATS: usize = 256;
/// The `image` coder is tried on about this much, in `TRIAL_BANDS` bands of rows.
const TRIAL_LEN: usize = 192 << 10;
const TRIAL_BANDS: usize = 4;
/// It needs about a bit for every few samples, however well they repeat.
const MOST_IMAGE_RATIO: usize = 64;

/// A stretch of `SIGNALS_LANE`.
#[derive(Debug, Clone)]
pub struct Signal {
    pub range: Range<usize>,
    /// The `image` coder, for a photo. Other signals have a header for the chooser to read.
    pub pipeline: Option<Pipeline>,
    /// For a photo that the `screen` coder can take.
    pub picture: Option<Picture>,
}

/// The form in which a PNG's rows are stored.
pub enum RowsForm {
    Filtered,
    Pixels(Unfiltered),
    Photo(Unfiltered, Pipeline),
}

pub fn lane_for(plain: &[u8], nested: &[Placed]) -> usize {
    match classify(plain) {
        Class::Text => TEXT_LANE,
        Class::Signal if nested.is_empty() => SIGNALS_LANE,
        Class::Signal | Class::Binary | Class::Code | Class::Dense => BINARY_LANE,
    }
}

pub fn form_for(rows: &Rows, plain: &[u8]) -> RowsForm {
    let Some(unfiltered) = rows.unfilter(plain) else { return RowsForm::Filtered };
    let quick = Pipeline::of(&ZSTD, &[TRIAL_LEVEL]);
    let as_filtered = coded_len(&quick, plain);
    let as_pixels = coded_len(&quick, &unfiltered.pixels);
    let as_general = as_filtered.min(as_pixels) / 100 * GENERAL_PERCENT;
    if let Some(layout) = rows.layout().filter(|_| as_general > plain.len() / MOST_IMAGE_RATIO) {
        let image = Pipeline::of(&predictive::IMAGE, &predictive::arguments(&layout));
        // A sample may fall on blank rows, so it can only rule the coder out.
        if estimate(&image, &layout, &unfiltered.pixels) < as_general
            && coded_len(&image, &unfiltered.pixels) < as_general
        {
            return RowsForm::Photo(unfiltered, image);
        }
    }
    if as_pixels > as_filtered + as_filtered / FILTERED_MARGIN + plain.len() / MISSED_REPEATS {
        return RowsForm::Filtered;
    }
    RowsForm::Pixels(unfiltered)
}

fn coded_len(pipeline: &Pipeline, data: &[u8]) -> usize {
    pipeline.encode(data).map_or(data.len(), |payload| payload.len())
}

fn estimate(image: &Pipeline, layout: &Layout, pixels: &[u8]) -> usize {
    let sample = excerpt(pixels, TRIAL_BANDS, TRIAL_LEN.max(32 * layout.period()), layout.period());
    (coded_len(image, &sample) as u64 * pixels.len() as u64 / sample.len().max(1) as u64) as usize
}
