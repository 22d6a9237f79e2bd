//! The stored size of files whose streams are rebuilt. Runs of them are cut, packed and taken apart by the real code, and
//! only the slow coders are sampled.
//!
//! If all the files fit one run, that is all. Otherwise many short runs give the size as if chunks were small, and a
//! few long ones what whole chunks gain over that.

use super::PER_CHUNK;
use super::coders::{context_gain, strength};
use super::layout::equal_parts;
use super::pixels::{self, PixelSample};
use super::runs::{Amount, Run, RunChunk, Start, starts};
use super::sample::{Limit, SLICE, Sample, Weighted, in_parallel, total_weight};
use super::survey::{File, Format, Reader};
use crate::codec::chooser::classify;
use crate::codec::rebuild::preview::{self, Photo, Preview};
use crate::codec::{Policy, Profile};
use crate::maintain::rewrite::rehearsal::Coding;

const MAX_COST_OF_EVERYTHING: usize = 96 << 20;
const LONG_RUNS: usize = 4;
const LONG_RUN_COST: usize = 16 << 20;
const SHORT_RUNS: usize = 64;
const SHORT_RUN: Amount = Amount { bytes: 256 << 10, cost: 768 << 10 };
/// A run takes whole streams, so it may be far from short. No further one is begun past this cost.
const MAX_COST_OF_SHORT_RUNS: usize = 96 << 20;
/// The JPEG coder is run on photos of this cost together.
const CODED_PHOTOS_COST: usize = 8 << 20;

pub struct Streams<'a> {
    files: Vec<&'a File>,
    bytes: f64,
    /// They serve both profiles, and are measured only if the files are too many for one run.
    short_runs: Option<Measure>,
    photo_rate: Option<f64>,
}

/// Of some runs. Their sizes are scaled in proportion to the part of the tree that each stands for.
#[derive(Default)]
struct Measure {
    original_bytes: f64,
    /// Stored bytes that need no correction.
    coded_bytes: f64,
    slices: Vec<Slice>,
    pixels: Vec<Weighted<PixelSample>>,
    /// The cost and the size of every photo, and the first few themselves.
    photo_sizes: Vec<Weighted<usize>>,
    kept_photos: Vec<Photo>,
}

/// Of a lane, or of a chunk without streams.
struct Slice {
    sample: Sample,
    proxy_bytes: f64,
    /// The share of its size that it takes as part of its chunk.
    gain: f64,
}

impl<'a> Streams<'a> {
    pub fn new(files: Vec<&'a File>) -> Self {
        let bytes = files.iter().map(|file| file.len as f64).sum();
        Self { files, bytes, short_runs: None, photo_rate: None }
    }

    /// For `Tight` or `Archive`.
    pub fn predict(&mut self, profile: Profile, reader: &mut Reader) -> f64 {
        if self.short_runs.is_none()
            && let Some(everything) = self.measure_everything(profile, reader)
        {
            let size = everything.size(profile, &mut self.photo_rate, |slice| slice.gain)
                + pixels::size(profile, &everything.pixels);
            return size * self.bytes / everything.original_bytes.max(1.0);
        }
        self.predict_from_runs(profile, reader)
    }

    pub fn predict_from_runs(&mut self, profile: Profile, reader: &mut Reader) -> f64 {
        let gains = self.gains_of_long_runs(profile, reader);
        let short_runs =
            self.short_runs.get_or_insert_with(|| measure_short_runs(&self.files, reader));
        let size = short_runs.size(profile, &mut self.photo_rate, |_| gains.slices.factor())
            + pixels::size(profile, &short_runs.pixels) * gains.pixels.factor();
        size * self.bytes / short_runs.original_bytes.max(1.0)
    }

    fn measure_everything(&self, profile: Profile, reader: &mut Reader) -> Option<Measure> {
        if self.bytes > MAX_COST_OF_EVERYTHING as f64 {
            return None;
        }
        let limit = Amount { bytes: usize::MAX, cost: MAX_COST_OF_EVERYTHING };
        let run = Run::read(reader, &self.files, Start::default(), limit, profile);
        if !run.is_everything {
            return None;
        }
        let mut measure = Measure::default();
        measure.add(profile, run, 1.0);
        Some(measure)
    }

    fn gains_of_long_runs(&self, profile: Profile, reader: &mut Reader) -> Gains {
        let mut gains = Gains::default();
        for (start, points) in starts(&self.files, LONG_RUNS) {
            let limit = Amount { bytes: usize::MAX, cost: LONG_RUN_COST };
            let mut run = Run::read(reader, &self.files, start, limit, profile);
            let scale = points as f64 / run.amount.bytes.max(1) as f64;
            let measure_of = |run: Run| {
                let mut measure = Measure::default();
                measure.add(profile, run, scale);
                measure
            };
            // In a long run, more of these find a similar file to lie beside.
            let small_files = run.take_small_files();
            for part in small_files.in_parts(SHORT_RUN) {
                gains.add_short(&measure_of(part));
            }
            gains.add_long(&measure_of(small_files));
            let large_files = measure_of(run);
            gains.add_short(&large_files);
            gains.add_long(&large_files);
        }
        gains
    }
}

/// The proxy's size for some data in the whole chunks of a long run, and as short runs would see it.
#[derive(Default)]
struct Gain {
    long: f64,
    short: f64,
}

impl Gain {
    fn factor(&self) -> f64 {
        if self.short > 0.0 { self.long / self.short } else { 1.0 }
    }
}

#[derive(Default)]
struct Gains {
    slices: Gain,
    pixels: Gain,
}

impl Gains {
    fn add_short(&mut self, measure: &Measure) {
        self.slices.short += measure.slices.iter().map(|slice| slice.proxy_bytes).sum::<f64>();
        self.pixels.short += total_weight(&measure.pixels);
    }

    fn add_long(&mut self, measure: &Measure) {
        let sizes = measure.slices.iter().map(|slice| slice.proxy_bytes * slice.gain);
        self.slices.long += sizes.sum::<f64>();
        self.pixels.long += total_weight(&measure.pixels);
    }
}

fn measure_short_runs(files: &[&File], reader: &mut Reader) -> Measure {
    let mut files = files.to_vec();
    // Each format then gets its share of the points.
    files.sort_by_key(|file| file.format);
    let starts: Vec<_> = starts(&files, SHORT_RUNS).into_iter().collect();
    let mut order: Vec<_> = (0..starts.len()).collect();
    // In this order, the runs are evenly spread wherever they stop.
    order.sort_by_key(|index| index.reverse_bits());
    let mut measure = Measure::default();
    let mut cost = 0;
    for index in order {
        if cost >= MAX_COST_OF_SHORT_RUNS {
            break;
        }
        let (start, points) = starts[index];
        // A file that belongs to the next run would count twice.
        let next_index = starts.get(index + 1).map_or(files.len(), |(next, _)| next.file_index);
        let own_files = &files[..next_index.max(start.file_index + 1)];
        // `archive` takes more photos than `tight`, and cuts long streams into pieces that would cost too much here.
        let is_photo = files[start.file_index].format == Some(Format::Jpeg);
        let profile = if is_photo { Profile::Archive } else { Profile::Tight };
        let limit = Amount { bytes: SHORT_RUN.bytes * points, cost: SHORT_RUN.cost * points };
        let mut run = Run::read(reader, own_files, start, limit, profile);
        run.is_everything = false;
        cost += run.amount.cost;
        let scale = points as f64 / run.amount.bytes.max(1) as f64;
        measure.add(profile, run, scale);
    }
    measure
}

impl Measure {
    /// Each byte of the run counts `scale` times.
    fn add(&mut self, profile: Profile, run: Run, scale: f64) {
        self.original_bytes += run.amount.bytes as f64 * scale;
        let chunks = run.into_chunks(profile);
        let mut kept_cost: usize = self.kept_photos.iter().map(|photo| photo.cost).sum();
        for of_chunk in in_parallel(&chunks, |chunk| Self::of_chunk(profile, chunk, scale)) {
            self.coded_bytes += of_chunk.coded_bytes;
            self.slices.extend(of_chunk.slices);
            self.pixels.extend(of_chunk.pixels);
            self.photo_sizes.extend(of_chunk.photo_sizes);
            for photo in of_chunk.kept_photos {
                if kept_cost < CODED_PHOTOS_COST {
                    kept_cost += photo.cost;
                    self.kept_photos.push(photo);
                }
            }
        }
    }

    fn of_chunk(profile: Profile, RunChunk { chunk, is_cut_short }: &RunChunk, scale: f64) -> Self {
        let Preview { coded_len, stretches, pixels, photos } = match &chunk.coding {
            Coding::Rebuilt(streams) => preview::preview(&chunk.data, streams),
            Coding::Planned(_) => {
                Preview { stretches: vec![chunk.data.clone()], ..Preview::default() }
            }
        };
        let mut measure = Self::default();
        let rows_len = if *is_cut_short { 0 } else { PER_CHUNK };
        measure.coded_bytes = (coded_len as u64 + rows_len) as f64 * scale;
        let cost = if *is_cut_short { usize::MAX } else { chunk.cost() };
        let mut slow_len = 0;
        for stretch in stretches {
            let limit = if chunk.policy == Policy::Profile(Profile::Small) {
                Limit::Edge
            } else if preview::affords_slow_model(Profile::Tight, cost, slow_len + stretch.len()) {
                slow_len += stretch.len();
                Limit::None
            } else {
                Limit::NoSlowModel
            };
            measure.add_stretch(profile, &stretch, limit, scale);
        }
        measure
            .pixels
            .extend(pixels.into_iter().map(|pixels| PixelSample::of(pixels, cost, scale)));
        for photo in &photos {
            let weight = photo.bytes.len() as f64 * scale;
            measure.photo_sizes.push(Weighted { item: photo.cost, weight });
        }
        Self { kept_photos: photos, ..measure }
    }

    fn add_stretch(&mut self, profile: Profile, stretch: &[u8], limit: Limit, scale: f64) {
        let len = stretch.len() as u64;
        let class = classify(stretch);
        let mut samples = Vec::new();
        for range in equal_parts(len, SLICE) {
            let data = stretch[range.start as usize..range.end as usize].to_vec();
            samples.push(Sample { data, origin: None, class, is_whole_chunk: len <= SLICE, limit });
        }
        let (sizes, gain) = context_gain(profile, &samples);
        for (sample, size) in samples.into_iter().zip(sizes) {
            self.slices.push(Slice { sample, proxy_bytes: size * scale, gain });
        }
    }

    /// The stored bytes for `original_bytes`, without pixels. It measures `photo_rate` unless that is known.
    fn size(
        &self,
        profile: Profile,
        photo_rate: &mut Option<f64>,
        gain_of: impl Fn(&Slice) -> f64,
    ) -> f64 {
        let mut size = self.coded_bytes;
        for &Weighted { item: cost, weight } in &self.photo_sizes {
            let rate = *photo_rate.get_or_insert_with(|| self.photo_rate());
            size += weight * if preview::is_rebuilt(profile, cost) { rate } else { 1.0 };
        }
        let mut samples = Vec::new();
        let mut proxy_bytes = 0.0;
        for slice in &self.slices {
            let weight = slice.proxy_bytes * gain_of(slice);
            samples.push(Weighted { item: &slice.sample, weight });
            proxy_bytes += weight;
        }
        size + proxy_bytes * strength(profile, &samples)
    }

    fn photo_rate(&self) -> f64 {
        let coded: usize = in_parallel(&self.kept_photos, Photo::coded_len).iter().sum();
        let original: usize = self.kept_photos.iter().map(|photo| photo.bytes.len()).sum();
        coded as f64 / original.max(1) as f64
    }
}
