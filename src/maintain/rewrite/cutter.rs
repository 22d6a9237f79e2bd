//! Cuts the gathered bytes of a file into blocks: at its edges, around its compressed streams, and otherwise by content.

use std::ops::Range;

use fastcdc::v2020::FastCDC;

use super::block::{BlockKind, extra_cost};
use super::edges;
use super::gathered::Gathered;
use crate::codec::rebuild::{More, Part, Placed, Scanner, chunk_cost};
use crate::codec::{MAX_CHUNK, Profile};

/// The sizes of blocks decide what the hash index can find again, so they must stay as they are.
const MIN_BLOCK: usize = 16 << 10;
const MEAN_BLOCK: usize = 64 << 10;
const MAX_BLOCK: usize = 256 << 10;
/// A block of streams takes no further one once it is this long.
const ENOUGH_STREAMS: usize = 32 << 10;
/// Fewer other bytes than this stay with the streams beside them.
const LONG_PLAIN: usize = 32 << 10;
/// From this size a photo gains nothing from company, and should not wait for others to be rebuilt.
const MIN_LONE_JPEG: usize = 32 << 10;

pub(super) struct Cut {
    pub range: Range<usize>,
    /// Its streams count their offsets from the start of the range.
    pub kind: BlockKind,
}

pub(super) struct Cuts {
    /// Edges come first, since a later cut may cover some of the same bytes.
    pub cuts: Vec<Cut>,
    /// The bytes behind this wait for more of the file.
    pub end: usize,
}

pub(super) struct Cutter {
    file_size: u64,
    /// `None` if streams are left as they are.
    search: Option<Search>,
    has_found_streams: bool,
}

struct Search {
    scanner: Scanner,
    chunk_cost: usize,
    /// How many of the gathered bytes the scanner has seen.
    scanned: usize,
}

impl Cutter {
    pub fn new(file_size: u64) -> Self {
        Self { file_size, search: None, has_found_streams: false }
    }

    pub fn finding_streams(file_size: u64, profile: Profile) -> Self {
        let search =
            Search { scanner: Scanner::new(profile), chunk_cost: chunk_cost(profile), scanned: 0 };
        Self { search: Some(search), ..Self::new(file_size) }
    }

    pub fn has_found_streams(&self) -> bool {
        self.has_found_streams
    }

    /// Whether the rest of the file can be left to another cutter, which would not know a stream from its middle.
    pub fn may_stop(&self) -> bool {
        self.search.is_none() || !self.has_found_streams
    }

    /// The caller takes all the cuts, and then drops the bytes up to their end.
    pub fn cut(&mut self, gathered: &Gathered, more: More) -> Cuts {
        let mut streams = self.find_streams(gathered, more);
        let body = self.between_edges(gathered, &streams, more);
        streams.retain(|placed| range_of(placed).end > body.start && placed.offset < body.end);
        let len = gathered.data().len();
        let mut cutting = Cutting { gathered, body: body.clone(), cuts: Vec::new(), at: 0 };
        cutting.add_by_content(0..body.start, || BlockKind::Edge);
        cutting.add_by_content(body.end..len, || BlockKind::Edge);
        cutting.at = body.start;
        let mut scanned = len;
        if let Some(search) = &self.search {
            scanned = search.scanned;
            cutting.add_streams(streams, search.chunk_cost);
        }
        let end = match more {
            More::No => {
                cutting.add_rest();
                len
            }
            More::Yes => cutting.add_all_but_last_block(scanned),
        };
        if let Some(search) = &mut self.search {
            search.scanned = search.scanned.saturating_sub(end);
        }
        Cuts { cuts: cutting.cuts, end }
    }

    fn find_streams(&mut self, gathered: &Gathered, more: More) -> Vec<Placed> {
        let Some(search) = &mut self.search else { return Vec::new() };
        let mut streams = Vec::new();
        for part in search.scanner.scan(&gathered.data()[search.scanned..], more) {
            match part {
                Part::Plain { len } => search.scanned += len,
                Part::Stream(stream) => {
                    let offset = search.scanned;
                    search.scanned += stream.len;
                    streams.push(Placed { offset, stream });
                }
            }
        }
        // The zeros of a hole would be dead bytes in the new chunk, and reclaim would rewrite that for ever.
        streams.retain(|placed| gathered.is_whole(&range_of(placed)));
        self.has_found_streams |= !streams.is_empty();
        streams
    }

    fn between_edges(&self, gathered: &Gathered, streams: &[Placed], more: More) -> Range<usize> {
        let mut body = 0..gathered.data().len();
        let Some(in_file) = gathered.file_range() else { return body };
        if let Some(first) = streams.first().filter(|_| in_file.start == 0) {
            let last_end = streams.last().map_or(0, |last| range_of(last).end);
            body.start = edges::head_end(self.file_size, first).min(last_end);
        }
        if self.has_found_streams && more == More::No && in_file.end == self.file_size {
            let streams_end = streams.last().map_or(0, |last| range_of(last).end);
            let start = edges::tail_start(self.file_size, gathered.data(), streams_end);
            body.end = start.unwrap_or(body.end).max(body.start);
        }
        body
    }
}

fn range_of(placed: &Placed) -> Range<usize> {
    placed.offset..placed.offset + placed.stream.len
}

/// The cuts of one batch while they are made.
struct Cutting<'a> {
    gathered: &'a Gathered,
    body: Range<usize>,
    cuts: Vec<Cut>,
    /// All of the body before this is cut.
    at: usize,
}

impl Cutting<'_> {
    fn add_by_content(&mut self, range: Range<usize>, kind: fn() -> BlockKind) {
        let data = &self.gathered.data()[range.clone()];
        for cut in FastCDC::new(data, MIN_BLOCK, MEAN_BLOCK, MAX_BLOCK) {
            let start = range.start + cut.offset;
            self.cuts.push(Cut { range: start..start + cut.length, kind: kind() });
        }
    }

    fn add_plain_up_to(&mut self, end: usize) {
        if self.at < end {
            self.add_by_content(self.at..end, || BlockKind::Plain);
            self.at = end;
        }
    }

    /// The last cut by content is where the batch ends, not where the content says, so that block waits for more.
    fn add_all_but_last_block(&mut self, end: usize) -> usize {
        let count = self.cuts.len();
        self.add_plain_up_to(end);
        let has_added = self.cuts.len() > count;
        self.cuts.pop_if(|_| has_added).map_or(self.at, |last| last.range.start)
    }

    /// A few last bytes join the streams before them.
    fn add_rest(&mut self) {
        let rest = self.at..self.body.end;
        if self.may_join_streams(&rest)
            && let Some(last) = self.cuts.last_mut()
            && !last.kind.streams().is_empty()
            && last.range.len() + rest.len() <= MAX_CHUNK
        {
            last.range.end += rest.len();
        } else {
            self.add_plain_up_to(rest.end);
        }
    }

    fn may_join_streams(&self, plain: &Range<usize>) -> bool {
        plain.is_empty() || (plain.len() < LONG_PLAIN && self.gathered.is_whole(plain))
    }

    fn add_streams(&mut self, streams: Vec<Placed>, chunk_cost: usize) {
        for placed in streams {
            let before = self.at..placed.offset;
            if !self.may_join_streams(&before) || before.len() + placed.stream.len > MAX_CHUNK {
                self.add_plain_up_to(before.end);
            }
            let start = self.at.min(placed.offset);
            let end = range_of(&placed).end;
            self.at = end;
            let is_lone = placed.stream.is_piece()
                || (placed.stream.is_jpeg() && placed.stream.len >= MIN_LONE_JPEG);
            if !is_lone
                && let Some(Cut { range, kind: BlockKind::Streams(others) }) = self.cuts.last_mut()
                && range.end == start
                && range.len() < ENOUGH_STREAMS
                && end - range.start + others.iter().chain([&placed]).map(extra_cost).sum::<usize>()
                    <= chunk_cost
            {
                others.push(Placed { offset: placed.offset - range.start, ..placed });
                range.end = end;
                continue;
            }
            let only = vec![Placed { offset: placed.offset - start, ..placed }];
            let kind = if is_lone { BlockKind::LoneStream(only) } else { BlockKind::Streams(only) };
            self.cuts.push(Cut { range: start..end, kind });
        }
    }
}
