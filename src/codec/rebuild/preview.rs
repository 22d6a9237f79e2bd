//! What `encode_chunk` would hand to the slow coders, for those who want its size and cannot wait for them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::coding::{MIXED_OFFSET, len_for_slow_models, screen_work, slices};
use super::lanes::{PIXELS_LANE, SIGNALS_LANE, Signal};
use super::limits::Limits;
use super::stream::Placed;
use super::take_apart::{TakenApart, take_apart_setting_aside};
use super::{lepton, pictures};
use crate::codec::chooser::Chooser;
use crate::codec::library::xz;
use crate::codec::mixing::screen::{self, Picture};
use crate::codec::{Pipeline, Policy, Profile};

#[derive(Default)]
pub struct Preview {
    /// The stored bytes of all that is in none of the lists.
    pub coded_len: usize,
    /// Each is as much of a lane as the chooser codes together.
    pub stretches: Vec<Vec<u8>>,
    pub pixels: Vec<Pixels>,
    pub photos: Vec<Photo>,
}

/// The rows of PNGs that are coded together.
pub struct Pixels {
    pub bytes: Vec<u8>,
    pub coder: PixelCoder,
}

pub struct PixelCoder {
    /// Empty if `screen` cannot take them.
    pictures: Vec<Picture>,
    /// What competes with `screen`.
    rival: Pipeline,
    /// Of all pixels in the chunk.
    total_len: usize,
}

impl PixelCoder {
    /// For the pixels, or a first part of them, in a chunk of this cost.
    pub fn coded_len(&self, profile: Profile, cost: usize, bytes: &[u8]) -> usize {
        let mut pictures = self.pictures.clone();
        let mut left = bytes.len();
        for picture in &mut pictures {
            picture.len = picture.len.min(left);
            left -= picture.len;
        }
        pictures.retain(|picture| picture.len > 0);
        let share = bytes.len() as f64 / self.total_len.max(1) as f64;
        let mut work_left = (screen_work(profile, cost, self.total_len) as f64 * share) as usize;
        let mut best = self.rival.encode(bytes).map_or(bytes.len(), |payload| payload.len());
        if left == 0
            && let Some(body) = screen::encode_pictures(bytes, &pictures, &mut work_left)
        {
            best = best.min(body.len());
        }
        best
    }
}

/// A JPEG without its metadata.
pub struct Photo {
    pub bytes: Vec<u8>,
    pub cost: usize,
}

impl Photo {
    /// Without its header, which is in a lane.
    pub fn coded_len(&self) -> usize {
        lepton::encode(&self.bytes).map_or(self.bytes.len(), |coded| coded.coefficients.len())
    }
}

/// Whether a photo of this cost is within the profile's limit.
pub fn is_rebuilt(profile: Profile, cost: usize) -> bool {
    cost <= Limits::of(profile).stream_cost
}

/// Whether a chunk of this cost has the time for a slow model on `len` bytes of its lanes.
pub fn affords_slow_model(profile: Profile, cost: usize, len: usize) -> bool {
    len <= len_for_slow_models(profile, cost)
}

/// Takes what `encode_chunk` takes.
pub fn preview(data: &[u8], streams: &[Placed]) -> Preview {
    let mut photos = Vec::new();
    let run = || take_apart_setting_aside(data, streams, Some(&mut photos));
    let Ok(Some(TakenApart { sections, signals, pictures })) = catch_unwind(AssertUnwindSafe(run))
    else {
        return Preview { coded_len: data.len(), ..Preview::default() };
    };
    let mut preview =
        Preview { coded_len: sections.corrections.len(), photos, ..Preview::default() };
    preview.add_mixed(&sections.recipe);
    for (number, lane) in sections.lanes.iter().enumerate() {
        match number {
            PIXELS_LANE => preview.add_pictures(lane, &pictures, &Pipeline::of(&xz::CODEC, &[])),
            SIGNALS_LANE => preview.add_signals(lane, &signals),
            _ => preview.add_mixed(lane),
        }
    }
    let total_len = preview.pixels.iter().map(|pixels| pixels.bytes.len()).sum();
    for pixels in &mut preview.pixels {
        pixels.coder.total_len = total_len;
    }
    preview
}

impl Preview {
    /// Cuts them where the chooser would. Under `archive` that takes no trials, and the cuts are those of `tight` too.
    fn add_mixed(&mut self, bytes: &[u8]) {
        let policy = Policy::Profile(Profile::Archive);
        for mut rest in slices(bytes) {
            for planned in Chooser::default().plan(&policy, MIXED_OFFSET, rest) {
                let (stretch, later) = rest.split_at(planned.len);
                self.stretches.push(stretch.to_vec());
                rest = later;
            }
        }
    }

    fn add_pictures(&mut self, bytes: &[u8], pictures: &[Picture], rival: &Pipeline) {
        for group in pictures::groups(bytes, pictures) {
            self.add_pixels(group.bytes, group.pictures, rival);
        }
    }

    fn add_pixels(&mut self, bytes: &[u8], pictures: Vec<Picture>, rival: &Pipeline) {
        let coder = PixelCoder { pictures, rival: rival.clone(), total_len: bytes.len() };
        self.pixels.push(Pixels { bytes: bytes.to_vec(), coder });
    }

    fn add_signals(&mut self, lane: &[u8], signals: &[Signal]) {
        let mut done = 0;
        for Signal { range, pipeline, picture } in signals {
            self.add_mixed(&lane[done..range.start]);
            done = range.end;
            let bytes = &lane[range.clone()];
            match (pipeline, picture) {
                (Some(image), Some(picture)) => self.add_pictures(bytes, &[*picture], image),
                (Some(image), None) => {
                    for slice in slices(bytes) {
                        self.add_pixels(slice, Vec::new(), image);
                    }
                }
                (None, _) => self.stretches.extend(slices(bytes).map(<[u8]>::to_vec)),
            }
        }
        self.add_mixed(&lane[done..]);
    }
}
