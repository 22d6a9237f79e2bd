//! Reads a pick, and sets apart those of its blocks that would be coded against earlier data of the tree.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::landmarks::Repeat;
use super::layout::{Layout, Pick};
use super::sample::{Limit, Sample};
use super::survey::{File, Reader, Survey};
use crate::codec::Profile;
use crate::codec::similar::based::Pages;
use crate::maintain::rewrite::rehearsal::{Sorted, sort_by_likeness};

const BLOCK: usize = 4096;
/// A store keeps a run of this many zero blocks as a hole.
const HOLE_BLOCKS: usize = 4;
/// Enough for the chooser to find any header.
const HEAD: u64 = 16 << 10;
/// The longest chunk that `cm` decodes in the time that `tight` allows.
const MAX_FOR_SLOW_MODEL: u64 = 700_000;
/// Data may have moved this far between two versions of a long file, and still be found.
const MAX_DRIFT: u64 = 512 << 10;
/// Repeats that have moved about equally far, to within this, lead to the same base.
const SAME_SHIFT: i64 = 128 << 10;
/// A base reaches beyond the bytes that its repeats point to by their own length, up to this.
const MAX_MARGIN: u64 = 48 << 10;

/// The bytes of a pick, without what would become holes.
pub struct Contents {
    pub sample: Sample,
    pub similar: Vec<Similar>,
    /// The bytes of the tree that each byte which was read stands for.
    pub scale: f64,
    pub weight: f64,
}

/// Blocks that are coded against one base.
pub struct Similar {
    pub data: Vec<u8>,
    pub pages: Pages,
}

pub struct Sampler<'a> {
    survey: &'a Survey,
    pub reader: Reader,
    /// By file, and the offset of one of its windows.
    repeats_near_window: HashMap<(usize, u64), Vec<Repeat>>,
}

impl<'a> Sampler<'a> {
    pub fn new(survey: &'a Survey, reader: Reader) -> Self {
        Self { survey, reader, repeats_near_window: HashMap::new() }
    }

    /// `None` if all of it has gone since the survey.
    pub fn read(&mut self, layout: &Layout, pick: &Pick) -> Option<Contents> {
        let finds_similar = layout.profile >= Profile::Small && !pick.is_kept_small;
        let mut data = Vec::new();
        let mut similar = Vec::new();
        let mut len = 0;
        for (file, range) in &pick.pieces {
            let bytes = self.reader.read(file, range.clone());
            len += bytes.len() as u64;
            let base =
                if finds_similar { self.base_for(layout, file, range, &bytes) } else { None };
            let Some(base) = base else {
                data.extend(bytes);
                continue;
            };
            let Sorted { unlike, alike, pages } = sort_by_likeness(layout.profile, &bytes, base);
            data.extend(unlike);
            if !alike.is_empty() {
                similar.push(Similar { data: alike, pages });
            }
        }
        let (file, range) = pick.pieces.first().filter(|_| len > 0)?;
        let origin = (!pick.is_pack)
            .then(|| (self.reader.read(file, 0..HEAD.min(range.start)), range.start));
        let limit = match pick.chunk_len {
            _ if pick.is_kept_small => Limit::RandomReads,
            ..=MAX_FOR_SLOW_MODEL => Limit::None,
            _ => Limit::NoSlowModel,
        };
        let is_whole_chunk = len == pick.chunk_len;
        let sample =
            Sample { data: without_holes(data), origin, class: file.class, is_whole_chunk, limit };
        Some(Contents { sample, similar, scale: pick.weight / len as f64, weight: pick.weight })
    }

    /// The earlier bytes that most landmarks in or near this piece lead to.
    fn base_for(
        &mut self,
        layout: &Layout,
        file: &File,
        range: &Range<u64>,
        bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let chunk_start = range.start / layout.chunk_size * layout.chunk_size;
        let mut repeats = self.survey.landmarks.repeats(file, range.start, bytes);
        repeats.extend(self.repeats_nearby(file, range));
        // What repeats within a chunk is for that chunk's coder to find.
        repeats
            .retain(|Repeat { first, .. }| first.file < file.number || first.offset < chunk_start);
        let shift = |repeat: &Repeat| repeat.first.offset as i64 - repeat.offset as i64;
        let mut votes = BTreeMap::<_, Vec<Repeat>>::new();
        for repeat in repeats {
            let key = (repeat.first.file, (shift(&repeat) + SAME_SHIFT / 2).div_euclid(SAME_SHIFT));
            votes.entry(key).or_default().push(repeat);
        }
        let most = votes.into_values().rev().max_by_key(Vec::len)?;
        let nearest = most.iter().min_by_key(|repeat| repeat.offset.abs_diff(range.start))?;
        let other = &self.survey.files[nearest.first.file];
        let margin = MAX_MARGIN.min(range.end - range.start);
        let start = range.start.saturating_add_signed(shift(nearest)).saturating_sub(margin);
        let end = range.end.saturating_add_signed(shift(nearest)) + margin;
        let limit = if other.number == file.number { chunk_start } else { other.len };
        Some(self.reader.read(other, start..end.min(limit)))
    }

    /// In a large tree the windows are too far apart for every piece to hold one. An earlier version of the file has
    /// its windows at the same offsets, so this looks around the nearest of those.
    fn repeats_nearby(&mut self, file: &File, range: &Range<u64>) -> &[Repeat] {
        let landmarks = &self.survey.landmarks;
        let (spacing, len) = (landmarks.spacing(), range.end - range.start);
        if len == file.len || len > spacing {
            return &[];
        }
        let window = (range.start + spacing / 2).min(file.len - 1) / spacing * spacing;
        self.repeats_near_window.entry((file.number, window)).or_insert_with(|| {
            let reach = MAX_DRIFT.min(spacing / 2);
            let start = window.saturating_sub(reach);
            landmarks.repeats(file, start, &self.reader.read(file, start..window + reach))
        })
    }
}

fn without_holes(data: Vec<u8>) -> Vec<u8> {
    let is_zero = |block: &[u8]| *block == [0; BLOCK][..block.len()];
    if !data.chunks(BLOCK).any(is_zero) {
        return data;
    }
    let blocks: Vec<&[u8]> = data.chunks(BLOCK).collect();
    let mut kept = Vec::new();
    for run in blocks.chunk_by(|a, b| is_zero(a) == is_zero(b)) {
        let is_hole = is_zero(run[0]) && run.len() >= HOLE_BLOCKS;
        if !is_hole {
            kept.extend(run.concat());
        }
    }
    kept
}
