//! Cuts the sections into stretches, and has the chooser code each within the chunk's time.

use super::container::CodedStretch;
use super::lanes::{OUTER_LANE, PIXELS_LANE, SIGNALS_LANE, Signal, TEXT_LANE};
use super::limits::Limits;
use super::pictures;
use super::take_apart::TakenApart;
use crate::codec::chooser::{Chooser, Encoded, Plan};
use crate::codec::mixing::screen::Picture;
use crate::codec::{MAX_CHUNK, Pipeline, Policy, Profile};

/// Under `tight`, the chooser gives each stretch the time of a whole chunk. Up to this length it
/// may spend that on a model that is `SLOW_MODEL_COST` times too slow for a full chunk.
const MAX_FOR_SLOW_MODELS: usize = 3 << 19;
const SLOW_MODEL_COST: usize = 4;
/// Even a full chunk has time for a slow model on its recipe and a few headers.
const ALWAYS_FOR_SLOW_MODELS: usize = 48 << 10;
/// Under `tight`, the work that the `screen` coder may have for each byte of pixels, and for each unit of cost that the chunk
/// does not use.
const SCREEN_WORK_PER_BYTE: usize = 4;
const SCREEN_WORK_PER_SPARE_COST: usize = 2;
/// The general coders are not tried on pixels of which `screen` leaves less than this share of what `balanced` does.
const CLEAR_WIN_PERCENT: usize = 65;
/// What is tried when there is no time for a slow model.
const FOR_TEXT: [&str; 2] = ["xz", "repeats+ppmd:memory=96"];
const FOR_BINARY: [&str; 2] = ["xz", "repeats+bwt"];
const FOR_SIGNALS: [&str; 2] = ["xz", "array"];
/// A header at the start of a lane does not describe the rest, and the chooser reads one only at offset 0.
pub const MIXED_OFFSET: u64 = 512;

struct Coder {
    policy: Policy,
    /// How many more bytes may go to a slow model.
    slow_len_left: usize,
    screen_work_left: usize,
}

/// The stretches of the recipe, the coefficients and each lane, for a chunk that costs `cost`.
pub fn code<'a>(
    profile: Profile,
    TakenApart { sections, signals, pictures }: &'a TakenApart,
    cost: usize,
) -> Vec<Vec<CodedStretch<'a>>> {
    let slow_len_left = len_for_slow_models(profile, cost);
    let photos = signals.iter().filter_map(|signal| signal.picture.as_ref());
    let pixels_len: usize = pictures.iter().chain(photos).map(|picture| picture.len).sum();
    let screen_work_left = screen_work(profile, cost, pixels_len);
    let mut coder = Coder { policy: Policy::Profile(profile), slow_len_left, screen_work_left };
    let mut coded = vec![
        coder.code_mixed(&sections.recipe, FOR_TEXT),
        // Nothing shrinks these, unless the same picture comes twice.
        code_with(&Policy::Profile(Profile::Small), &sections.coefficients),
    ];
    for (lane, bytes) in sections.lanes.iter().enumerate() {
        coded.push(match lane {
            PIXELS_LANE => coder.code_pictures(bytes, pictures),
            SIGNALS_LANE => coder.code_signals(bytes, signals),
            OUTER_LANE | TEXT_LANE => coder.code_mixed(bytes, FOR_TEXT),
            _ => coder.code_mixed(bytes, FOR_BINARY),
        });
    }
    coded
}

/// How many bytes of a chunk that costs `cost` may go to a slow model.
pub fn len_for_slow_models(profile: Profile, cost: usize) -> usize {
    let spare_cost = Limits::of(profile).chunk_cost.saturating_sub(cost);
    match profile {
        Profile::Archive => usize::MAX,
        _ => ALWAYS_FOR_SLOW_MODELS + spare_cost / SLOW_MODEL_COST,
    }
}

/// The work that the `screen` coder may have in a chunk that costs `cost`.
pub fn screen_work(profile: Profile, cost: usize, pixels_len: usize) -> usize {
    let spare_cost = Limits::of(profile).chunk_cost.saturating_sub(cost);
    match profile {
        Profile::Archive => usize::MAX,
        _ => SCREEN_WORK_PER_BYTE * pixels_len + SCREEN_WORK_PER_SPARE_COST * spare_cost,
    }
}

/// Equal parts that each fit a chunk.
pub fn slices(bytes: &[u8]) -> std::slice::Chunks<'_, u8> {
    let count = bytes.len().div_ceil(MAX_CHUNK).max(1);
    bytes.chunks(bytes.len().div_ceil(count).max(1))
}

fn code_with<'a>(policy: &Policy, bytes: &'a [u8]) -> Vec<CodedStretch<'a>> {
    let plan = Plan::pack(policy);
    slices(bytes).map(|bytes| CodedStretch { bytes, encoded: plan.encode(bytes) }).collect()
}

fn coded_len(stretches: &[CodedStretch]) -> usize {
    stretches.iter().map(|stretch| stretch.encoded.payload.len()).sum()
}

fn smaller<'a>(
    usual: Vec<CodedStretch<'a>>,
    other: Option<CodedStretch<'a>>,
) -> Vec<CodedStretch<'a>> {
    match other {
        Some(other) if other.encoded.payload.len() < coded_len(&usual) => vec![other],
        _ => usual,
    }
}

impl Coder {
    fn code_pictures<'a>(&mut self, lane: &'a [u8], pictures: &[Picture]) -> Vec<CodedStretch<'a>> {
        let mut coded = Vec::new();
        for group in pictures::groups(lane, pictures) {
            let quick_len = coded_len(&code_with(&Policy::Profile(Profile::Balanced), group.bytes));
            match pictures::code(&group, &mut self.screen_work_left) {
                Some(screen)
                    if screen.encoded.payload.len() * 100 < quick_len * CLEAR_WIN_PERCENT =>
                {
                    coded.push(screen);
                }
                screen => coded.extend(smaller(self.code_mixed(group.bytes, FOR_BINARY), screen)),
            }
        }
        coded
    }

    fn code_photo<'a>(
        &mut self,
        bytes: &'a [u8],
        image: &Pipeline,
        picture: Option<Picture>,
    ) -> Vec<CodedStretch<'a>> {
        let image = Policy::Codec(image.clone());
        let Some(picture) = picture else { return code_with(&image, bytes) };
        let mut coded = Vec::new();
        for group in pictures::groups(bytes, &[picture]) {
            let screen = pictures::code(&group, &mut self.screen_work_left);
            coded.extend(smaller(code_with(&image, group.bytes), screen));
        }
        coded
    }

    fn code_signals<'a>(&mut self, lane: &'a [u8], signals: &[Signal]) -> Vec<CodedStretch<'a>> {
        let mut coded = Vec::new();
        let mut done = 0;
        for Signal { range, pipeline, picture } in signals {
            coded.extend(self.code_mixed(&lane[done..range.start], FOR_BINARY));
            let bytes = &lane[range.clone()];
            coded.extend(match pipeline {
                Some(image) => self.code_photo(bytes, image, *picture),
                None => self.code_by_plan(bytes, 0, FOR_SIGNALS),
            });
            done = range.end;
        }
        coded.extend(self.code_mixed(&lane[done..], FOR_BINARY));
        coded
    }

    fn code_mixed<'a>(&mut self, bytes: &'a [u8], faster: [&str; 2]) -> Vec<CodedStretch<'a>> {
        self.code_by_plan(bytes, MIXED_OFFSET, faster)
    }

    /// Lets the chooser cut the bytes where their kind changes.
    fn code_by_plan<'a>(
        &mut self,
        bytes: &'a [u8],
        mut offset: u64,
        faster: [&str; 2],
    ) -> Vec<CodedStretch<'a>> {
        let mut chooser = Chooser::default();
        let mut coded = Vec::new();
        for mut rest in slices(bytes) {
            for planned in chooser.plan(&self.policy, offset, rest) {
                let (bytes, later) = rest.split_at(planned.len);
                let may_be_slow = bytes.len() <= MAX_FOR_SLOW_MODELS;
                let is_too_slow = may_be_slow && bytes.len() > self.slow_len_left;
                let in_time = if is_too_slow { best_of(faster, bytes) } else { None };
                let encoded = in_time.unwrap_or_else(|| planned.plan.encode(bytes));
                if may_be_slow && !is_too_slow && encoded.pipeline.decodes_slowly() {
                    self.slow_len_left -= bytes.len();
                }
                coded.push(CodedStretch { bytes, encoded });
                offset += bytes.len() as u64;
                rest = later;
            }
        }
        coded
    }
}

fn best_of(specs: [&str; 2], bytes: &[u8]) -> Option<Encoded> {
    let encode = |spec: &str| Some(Plan::pack(&spec.parse().ok()?).encode(bytes));
    specs.into_iter().filter_map(encode).min_by_key(|encoded| encoded.payload.len())
}

#[test]
fn the_faster_pipelines_exist() {
    for spec in FOR_TEXT.into_iter().chain(FOR_BINARY).chain(FOR_SIGNALS) {
        assert!(matches!(spec.parse(), Ok(Policy::Codec(_))), "{spec}");
    }
}
