//! The chunks that a profile would make of a surveyed tree, and an even sample of them.

use std::ops::Range;

use super::survey::{File, Survey, read_data};
use crate::codec::chooser::Class;
use crate::codec::{Policy, Profile};
use crate::meta::Kind;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::Node;

const BLOCK: usize = 4096;
/// A store keeps a run of this many zero blocks as a hole.
const HOLE_BLOCKS: usize = 4;
/// Enough for the chooser to find any header.
const HEAD: u64 = 16 << 10;

type Piece<'a> = (&'a File, Range<u64>);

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
    pieces: Vec<Piece<'a>>,
    is_pack: bool,
    chunk_len: u64,
    /// The bytes of the tree that it stands for.
    pub weight: f64,
}

/// The bytes of a pick.
pub struct Sample {
    /// Without what would become holes.
    pub data: Vec<u8>,
    /// Unless it is of a pack: the start of its file, and its offset in that file.
    pub origin: Option<(Vec<u8>, u64)>,
    pub class: Class,
    pub is_whole_chunk: bool,
    /// The bytes of the tree that each byte which was read stands for.
    pub scale: f64,
    pub weight: f64,
}

impl<'a> Layout<'a> {
    pub fn new(survey: &'a Survey, profile: Profile) -> Self {
        let mut files: Vec<_> = survey.files.iter().filter(|file| !file.is_duplicate).collect();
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

    fn is_packed(&self, file: &File) -> bool {
        let is_predicted = self.profile > Profile::Balanced && file.class == Class::Signal;
        file.len < self.chunk_size / 2 && !(is_predicted && file.len >= 2 * BLOCK as u64)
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
            for start in (0..file.len).step_by(self.chunk_size as usize) {
                let end = file.len.min(start + self.chunk_size);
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
            let step = chunk_len.div_ceil(chunk_len.div_ceil(limit));
            for start in (0..chunk_len).step_by(step as usize) {
                let len = step.min(chunk_len - start);
                let points = points_before(position + len) - points_before(position);
                let weight = if takes_all { len as f64 } else { points * spacing };
                if weight > 0.0 {
                    let is_pack = self.is_packed(pieces[0].0);
                    let pieces = clip(pieces, start..start + len);
                    picks.push(Pick { pieces, is_pack, chunk_len, weight });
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

pub struct Reader(Cursor);

impl Reader {
    pub fn new(root: Cursor) -> Self {
        Self(root)
    }

    /// What has gone or shrunk since the survey is left out. `None` if that is all of it.
    pub fn read(&mut self, pick: &Pick) -> Option<Sample> {
        let (mut data, mut origin) = (Vec::new(), None);
        for (file, range) in &pick.pieces {
            let Ok(directory) = self.0.go(&file.directory) else { continue };
            let Ok(node) = Node::open(directory, &file.name, Kind::File) else { continue };
            let _ = read_data(&node, &file.runs, range.clone(), &mut data);
            if !pick.is_pack {
                let mut head = Vec::new();
                let _ = read_data(&node, &file.runs, 0..HEAD.min(range.start), &mut head);
                origin = Some((head, range.start));
            }
        }
        (!data.is_empty()).then(|| Sample {
            origin,
            class: pick.pieces[0].0.class,
            is_whole_chunk: data.len() as u64 == pick.chunk_len,
            scale: pick.weight / data.len() as f64,
            weight: pick.weight,
            data: without_holes(data),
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
