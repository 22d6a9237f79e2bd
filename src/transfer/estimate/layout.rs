//! The chunks that a profile would make of a surveyed tree, and an even sample of them.

use std::ops::Range;

use super::survey::File;
use crate::codec::chooser::Class;
use crate::codec::{Policy, Profile};

/// Sound, pictures and numbers get chunks of their own from this size on.
const MIN_OWN_SIGNAL: u64 = 8 << 10;
const RANDOM_READ_CHUNK: u64 = 128 << 10;

pub type Piece<'a> = (&'a File, Range<u64>);

pub struct Layout<'a> {
    pub profile: Profile,
    pub chunk_size: u64,
    /// Those that would share chunks lie side by side.
    files: Vec<&'a File>,
    pub bytes: u64,
    pub chunks: u64,
}

/// A chunk, or a slice of one.
pub struct Pick<'a> {
    pub pieces: Vec<Piece<'a>>,
    pub is_pack: bool,
    /// It is of a file that keeps small chunks, since it is read at random.
    pub is_kept_small: bool,
    pub len: u64,
    pub chunk_len: u64,
    /// The bytes of the tree that it stands for.
    pub weight: f64,
}

impl Pick<'_> {
    /// Equal parts of at most `limit` bytes.
    pub fn slices(&self, limit: u64) -> impl Iterator<Item = Self> {
        equal_parts(self.len, limit).map(|range| {
            let len = range.end - range.start;
            let weight = self.weight * len as f64 / self.len as f64;
            Self { pieces: clip(&self.pieces, range), len, weight, ..*self }
        })
    }
}

/// Covers `len` bytes with as few ranges of at most `limit` as it can.
pub fn equal_parts(len: u64, limit: u64) -> impl Iterator<Item = Range<u64>> {
    let step = len.div_ceil(len.div_ceil(limit).max(1)).max(1);
    (0..len).step_by(step as usize).map(move |start| start..len.min(start + step))
}

impl<'a> Layout<'a> {
    pub fn new(mut files: Vec<&'a File>, profile: Profile) -> Self {
        let chunk_size = Policy::Profile(profile).chunk_size() as u64;
        let mut layout = Self { profile, chunk_size, files: Vec::new(), bytes: 0, chunks: 0 };
        files.sort_by_key(|file| (!layout.is_packed(file), file.owner, file.class as u8));
        layout.files = files;
        let (mut bytes, mut chunks) = (0u64, 0);
        layout.each_chunk(|_, len| {
            bytes = bytes.saturating_add(len);
            chunks += 1;
        });
        Self { bytes, chunks, ..layout }
    }

    fn is_kept_small(&self, file: &File) -> bool {
        file.is_read_at_random && matches!(self.profile, Profile::Small | Profile::Tight)
    }

    fn is_packed(&self, file: &File) -> bool {
        let is_predicted = self.profile > Profile::Balanced && file.class == Class::Signal;
        file.len < self.chunk_size / 2
            && !(is_predicted && file.len >= MIN_OWN_SIGNAL)
            && !self.is_kept_small(file)
    }

    fn each_chunk(&self, mut visit: impl FnMut(&[Piece<'a>], u64)) {
        let (mut pack, mut len) = (Vec::<Piece>::new(), 0);
        for file in &self.files {
            let joins = |(last, _): &Piece| {
                self.is_packed(file)
                    && (last.owner, last.class) == (file.owner, file.class)
                    && len + file.len <= self.chunk_size
            };
            if pack.last().is_some_and(|last| !joins(last)) {
                visit(&std::mem::take(&mut pack), std::mem::take(&mut len));
            }
            if self.is_packed(file) {
                pack.push((file, 0..file.len));
                len += file.len;
                continue;
            }
            let size = if self.is_kept_small(file) { RANDOM_READ_CHUNK } else { self.chunk_size };
            for start in (0..file.len).step_by(size as usize) {
                let end = file.len.min(start + size);
                visit(&[(file, start..end)], end - start);
            }
        }
        if !pack.is_empty() {
            visit(&pack, len);
        }
    }

    /// Cuts the chunks into slices of at most `limit` bytes, and picks those that lie under `count` evenly
    /// spaced points; or all, if there are no more than that.
    pub fn pick(&self, count: u64, limit: u64) -> Vec<Pick<'a>> {
        let takes_all = self.chunks + self.bytes / limit <= count;
        let spacing = self.bytes as f64 / count as f64;
        let points_before = |position: u64| (position as f64 / spacing).round();
        let (mut picks, mut position) = (Vec::new(), 0u64);
        self.each_chunk(|pieces, chunk_len| {
            for range in equal_parts(chunk_len, limit) {
                let len = range.end - range.start;
                let points = points_before(position + len) - points_before(position);
                let weight = if takes_all { len as f64 } else { points * spacing };
                if weight > 0.0 {
                    let is_pack = self.is_packed(pieces[0].0);
                    let is_kept_small = self.is_kept_small(pieces[0].0);
                    let pieces = clip(pieces, range);
                    picks.push(Pick { pieces, is_pack, is_kept_small, len, chunk_len, weight });
                }
                position += len;
            }
        });
        picks
    }
}

fn clip<'a>(pieces: &[Piece<'a>], range: Range<u64>) -> Vec<Piece<'a>> {
    let mut after = 0;
    let clipped = pieces.iter().filter_map(|(file, piece)| {
        let before = after;
        after += piece.end - piece.start;
        let (from, to) = (range.start.max(before), range.end.min(after));
        (from < to).then(|| (*file, piece.start + from - before..piece.start + to - before))
    });
    clipped.collect()
}
