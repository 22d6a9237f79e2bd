//! Picks *runs* from files with streams: stretches that begin and end between streams, go on from file to file, and are
//! limited by what they expand to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::survey::{File, Format, Reader};
use crate::codec::chooser::{Class, classify};
use crate::codec::rebuild::{More, Part, Scanner};
use crate::codec::{MAX_CHUNK, Profile};
use crate::fs::MIN_FILE_WITH_EDGES;
use crate::maintain::rewrite::rehearsal::{Chunk, Rehearsal};

/// The scanner is asked for this much at a time, so that a run can end soon after its limit.
const STEP: usize = 1 << 10;
/// A run enters a shorter file only at its start.
const MIN_ENTERED_MIDWAY: u64 = 1 << 20;
/// A run takes no further stream of a file once it has this much of it.
const MAX_EXCERPT: usize = 2 * MAX_CHUNK;
/// What opening a file counts as.
const FILE_COST: usize = 2 << 10;
/// Flat pixels are quick to take apart and take little memory, so a PNG counts by its length too.
const FLAT_PIXELS_PER_COST: usize = 4;
const COST_PER_PNG_BYTE: usize = 3;
/// So many of the longest files without a signature are scanned, each for this cost.
const MAX_PROBED: usize = 16;
const PROBE_COST: usize = 2 << 20;
/// Such a file counts as one with streams if they are one part in this many.
const MIN_STREAMS_SHARE: usize = 4;

/// Where a run begins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Start {
    pub file_index: usize,
    offset: u64,
}

/// Bytes of files, and their cost. As a limit, a run ends once it has reached either.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub bytes: usize,
    pub cost: usize,
}

#[derive(Default)]
pub struct Run<'a> {
    excerpts: Vec<Excerpt<'a>>,
    pub amount: Amount,
    /// It has every byte of the files.
    pub is_everything: bool,
}

/// The part of a run that lies in one file.
#[derive(Clone)]
struct Excerpt<'a> {
    file: &'a File,
    offset: u64,
    /// The excerpt, and what a scanner needs behind it to find the same streams.
    data: Vec<u8>,
    amount: Amount,
    streams_len: usize,
}

pub struct RunChunk {
    pub chunk: Chunk,
    /// It would have taken more, had the run gone on.
    pub is_cut_short: bool,
}

/// The starts under `count` evenly spaced points, each with the number of points that lead to it.
pub fn starts(files: &[&File], count: usize) -> BTreeMap<Start, usize> {
    let spacing = files.iter().map(|file| file.len as f64).sum::<f64>() / count as f64;
    let mut points = (0..count).map(|point| (point as f64 + 0.5) * spacing).peekable();
    let mut starts = BTreeMap::new();
    let mut before = 0.0;
    for (file_index, file) in files.iter().enumerate() {
        let may_enter =
            file.len >= MIN_ENTERED_MIDWAY && file.format.is_some_and(Format::has_many_streams);
        while let Some(point) = points.next_if(|point| *point < before + file.len as f64) {
            let offset = if may_enter { (point - before) as u64 } else { 0 };
            *starts.entry(Start { file_index, offset }).or_default() += 1;
        }
        before += file.len as f64;
    }
    starts
}

impl<'a> Run<'a> {
    pub fn read(
        reader: &mut Reader,
        files: &[&'a File],
        start: Start,
        limit: Amount,
        profile: Profile,
    ) -> Self {
        let is_everything = start == Start::default();
        let mut run = Self { is_everything, ..Self::default() };
        let mut offset = start.offset;
        for file in &files[start.file_index..] {
            if run.amount.reaches(limit) {
                run.is_everything = false;
                break;
            }
            let left = Amount {
                bytes: limit.bytes - run.amount.bytes,
                cost: limit.cost - run.amount.cost,
            };
            let mut excerpt = Excerpt::read(reader, file, offset, left, profile);
            if offset > 0 && excerpt.streams_len == 0 && classify(&excerpt.data) == Class::Dense {
                // This may be the middle of a long stream, which can only be followed from its start.
                excerpt = Excerpt::read(reader, file, 0, left, profile);
            }
            offset = 0;
            run.is_everything &= excerpt.is_whole_file();
            let reaches_end = excerpt.offset + excerpt.amount.bytes as u64 == file.len;
            let is_gone = excerpt.data.is_empty();
            run.push(excerpt);
            if !reaches_end && !is_gone {
                break;
            }
        }
        run
    }

    fn push(&mut self, excerpt: Excerpt<'a>) {
        self.amount.bytes += excerpt.amount.bytes;
        self.amount.cost += excerpt.amount.cost;
        self.excerpts.push(excerpt);
    }

    /// Takes out the files whose streams go into packs.
    pub fn take_small_files(&mut self) -> Self {
        let mut small = Self::default();
        for excerpt in std::mem::take(self).excerpts {
            let run = if excerpt.file.len < MIN_FILE_WITH_EDGES { &mut small } else { &mut *self };
            run.push(excerpt);
        }
        small
    }

    /// Copies of its files, in runs that each end once they have reached the limit.
    pub fn in_parts(&self, limit: Amount) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        for excerpt in &self.excerpts {
            let mut part = parts.pop_if(|last| !last.amount.reaches(limit)).unwrap_or_default();
            part.push(excerpt.clone());
            parts.push(part);
        }
        parts
    }

    pub fn into_chunks(self, profile: Profile) -> Vec<RunChunk> {
        let mut rehearsal = Rehearsal::new(profile);
        let mut chunks = Vec::new();
        for excerpt in self.excerpts {
            let Excerpt { file, offset, amount, .. } = excerpt;
            let part = offset..offset + amount.bytes as u64;
            let mut rehearsed = rehearsal.begin_file(file.owner, file.len, part);
            rehearsal.add(&mut rehearsed, &excerpt.data, More::No);
            rehearsal.end_file(rehearsed);
            let is_cut_short = !excerpt.is_whole_file();
            let closed = rehearsal.take_chunks().into_iter();
            chunks.extend(closed.map(|chunk| RunChunk { chunk, is_cut_short }));
        }
        for chunk in rehearsal.finish() {
            chunks.push(RunChunk { is_cut_short: chunk.is_pack && !self.is_everything, chunk });
        }
        chunks
    }
}

impl Amount {
    fn reaches(self, limit: Self) -> bool {
        self.bytes >= limit.bytes || self.cost >= limit.cost
    }
}

impl<'a> Excerpt<'a> {
    /// In the middle of a file, it begins just before the first stream behind `offset`, if there is one.
    fn read(
        reader: &mut Reader,
        file: &'a File,
        offset: u64,
        limit: Amount,
        profile: Profile,
    ) -> Self {
        let longest_stream = if profile == Profile::Archive { MAX_CHUNK } else { MAX_CHUNK / 2 };
        let limit = Amount { bytes: limit.bytes.min(limit.cost).min(MAX_EXCERPT), ..limit };
        let window = reader.read(file, offset..offset + (limit.bytes + longest_stream) as u64);
        let skipped =
            if offset == 0 { 0 } else { before_first_stream(&window, profile).unwrap_or(0) };
        let data = &window[skipped..];
        let mut scanner = Scanner::new(profile);
        let mut amount = Amount { bytes: 0, cost: FILE_COST };
        let mut cost_of_parts = 0;
        let mut streams_len = 0;
        let mut ends_in_piece = false;
        while amount.bytes < data.len() {
            for part in scan_step(&mut scanner, &data[amount.bytes..]) {
                let (len, cost) = len_and_cost(&part);
                ends_in_piece = matches!(&part, Part::Stream(stream) if stream.is_piece());
                if let Part::Stream(_) = part {
                    streams_len += len;
                }
                amount.bytes += len;
                cost_of_parts += cost;
            }
            // A stream that expands too far is left as it is, but finding that out takes time.
            let cost = cost_of_parts.max(scanner.work_done() as usize);
            amount.cost = FILE_COST
                + match file.format {
                    Some(Format::Png) => {
                        (cost / FLAT_PIXELS_PER_COST).max(amount.bytes * COST_PER_PNG_BYTE)
                    }
                    _ => cost,
                };
            if amount.reaches(limit) {
                break;
            }
        }
        let mut end = amount.bytes;
        if ends_in_piece {
            let next = scan_step(&mut scanner, &data[end..]);
            end += next.iter().map(|part| len_and_cost(part).0).sum::<usize>();
        }
        Self {
            file,
            offset: offset + skipped as u64,
            data: data[..end].to_vec(),
            amount,
            streams_len,
        }
    }

    fn is_whole_file(&self) -> bool {
        self.amount.bytes as u64 == self.file.len
    }
}

/// A place before the first stream and its headers, which a scanner needs to find it again.
fn before_first_stream(data: &[u8], profile: Profile) -> Option<usize> {
    let mut scanner = Scanner::new(profile);
    let mut at = 0;
    while at < data.len() {
        let step_start = at;
        for part in scan_step(&mut scanner, &data[at..]) {
            match part {
                Part::Plain { len } => at += len,
                Part::Stream(_) => return Some(step_start.saturating_sub(STEP)),
            }
        }
    }
    None
}

fn scan_step(scanner: &mut Scanner, rest: &[u8]) -> Vec<Part> {
    scanner.scan_up_to(rest, STEP.min(rest.len()))
}

fn len_and_cost(part: &Part) -> (usize, usize) {
    match part {
        Part::Plain { len } => (*len, *len),
        Part::Stream(stream) => (stream.len, stream.cost.max(stream.len)),
    }
}

/// Gives a format to long files that have no signature, if a scan finds many streams in them.
pub fn find_other_formats(files: &mut [File], reader: &mut Reader) {
    let is_unknown = |file: &&mut File| {
        file.has_dense_parts
            && file.format.is_none()
            && !file.is_duplicate
            && !file.is_read_at_random
    };
    let mut unknown: Vec<_> = files.iter_mut().filter(is_unknown).collect();
    unknown.sort_by_key(|file| Reverse(file.len));
    for file in unknown.into_iter().take(MAX_PROBED) {
        let offset = if file.len > MAX_CHUNK as u64 { file.len / 2 } else { 0 };
        let limit = Amount { bytes: PROBE_COST, cost: PROBE_COST };
        let excerpt = Excerpt::read(reader, file, offset, limit, Profile::Tight);
        if excerpt.streams_len * MIN_STREAMS_SHARE > excerpt.amount.bytes {
            file.format = Some(Format::Other);
        }
    }
}
