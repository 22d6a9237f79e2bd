//! Looks through a file, or the plain bytes of a stream, for streams that are worth taking apart.

use super::jpeg;
use super::limits::{Allowance, Limits, MAX_DEPTH, MAX_EXPANSION};
use super::pieces::NextPiece;
use super::rows::Rows;
use super::signatures::{self, LOOK_BEHIND, Signature, Wrapper};
use super::stream::{Kind, Placed, Stream};

/// What a look at a signature costs, even if it leads nowhere.
const ATTEMPT_COST: usize = 64;

pub struct Search<'a> {
    pub limits: &'a Limits,
    pub allowance: &'a mut Allowance,
    /// How many streams lie around the searched bytes.
    pub depth: usize,
    /// Inside a stream: the cost that the searched bytes and the streams in them may have together.
    room: Option<usize>,
}

/// Where a search goes on.
#[derive(Debug, Default)]
pub struct Position {
    offset: u64,
    before: [u8; LOOK_BEHIND],
    /// A long stream that goes on here.
    next_piece: Option<NextPiece>,
    /// From the header of a PNG whose stream is still to come.
    rows: Option<Rows>,
}

pub struct Found {
    pub streams: Vec<Placed>,
    pub consumed: usize,
}

/// What a look at one place gave.
#[derive(Default)]
pub struct Outcome {
    /// Bytes that hold no stream, in front of any that was found.
    pub skipped: usize,
    pub stream: Option<Stream>,
    /// A long stream that goes on behind both.
    pub next_piece: Option<NextPiece>,
}

impl Outcome {
    pub fn skip(skipped: usize) -> Self {
        Self { skipped, ..Self::default() }
    }
}

impl<'a> Search<'a> {
    pub fn in_file(limits: &'a Limits, allowance: &'a mut Allowance) -> Self {
        Self { limits, allowance, depth: 0, room: None }
    }

    /// The streams in the plain bytes of another. It stops where those bytes and streams have cost `room`.
    pub fn nested_in(&mut self, plain: &[u8], room: usize) -> Vec<Placed> {
        if self.depth + 1 == MAX_DEPTH {
            return Vec::new();
        }
        let mut search = Search {
            limits: self.limits,
            allowance: self.allowance,
            depth: self.depth + 1,
            room: Some(room),
        };
        search.run(plain, plain.len(), &mut Position::default()).streams
    }

    /// Finds the streams whose signatures lie before `end`, and moves `position` past what it consumed.
    pub fn run(&mut self, data: &[u8], end: usize, position: &mut Position) -> Found {
        let mut streams = Vec::new();
        let mut streams_cost = 0;
        let mut at = 0;
        while at < end {
            if position.next_piece.is_none() {
                at = signatures::next_candidate(data, at, end).unwrap_or(end);
            }
            let room = match self.room {
                Some(room) => room.saturating_sub(at + streams_cost),
                None => self.limits.stream_cost,
            };
            if at == end || room == 0 {
                break;
            }
            self.reach(position.offset + at as u64);
            let view = &data[at..data.len().min(at + self.limits.stream_len)];
            let outcome = match position.next_piece.take() {
                _ if self.allowance.is_used_up() => Outcome::skip(1),
                Some(next_piece) => self.examine_later_piece(view, next_piece, room),
                None => match signatures::read(position.bytes_before(data, at), view) {
                    Some(signature) => self.examine(signature, view, &mut position.rows, room),
                    None => Outcome::skip(1),
                },
            };
            position.next_piece = outcome.next_piece;
            at += outcome.skipped;
            if let Some(stream) = outcome.stream {
                let offset = at;
                at += stream.len;
                streams_cost += stream.added_cost();
                streams.push(Placed { offset, stream });
            }
        }
        position.before = position.bytes_before(data, at);
        position.offset += at as u64;
        Found { streams, consumed: at }
    }

    /// Only the bytes of the file itself earn an allowance.
    fn reach(&mut self, offset: u64) {
        if self.depth == 0 {
            self.allowance.reach(offset);
        }
    }

    /// The outcome covers at least one byte.
    fn examine(
        &mut self,
        signature: Signature,
        view: &[u8],
        rows: &mut Option<Rows>,
        room: usize,
    ) -> Outcome {
        self.allowance.spend(ATTEMPT_COST);
        match signature {
            Signature::Jpeg => self.examine_jpeg(view, room),
            Signature::PngHeader { data_at } => {
                *rows = Rows::from_header(&view[data_at..]);
                Outcome::skip(data_at)
            }
            Signature::Deflate { wrapper, head_len } => {
                let rows = rows.take_if(|_| matches!(wrapper, Wrapper::Png(_)));
                self.examine_first_piece(view, wrapper, head_len, rows, room)
            }
        }
    }

    /// The metadata is never searched: it may hold a thumbnail, and reading it must rebuild nothing.
    fn examine_jpeg(&mut self, view: &[u8], room: usize) -> Outcome {
        let survey = jpeg::survey(view);
        let Some(picture) = survey.picture else {
            self.allowance.waste(survey.walked_len - survey.metadata_len);
            return Outcome::skip(survey.metadata_len);
        };
        if picture.cost > room.min(picture.len * MAX_EXPANSION) {
            return Outcome::skip(survey.walked_len);
        }
        self.allowance.spend(picture.cost);
        let kind = Kind::Jpeg { header_len: picture.header_len, memory: picture.memory };
        let stream = Stream { len: picture.len, cost: picture.cost, kind };
        Outcome { skipped: survey.metadata_len, stream: Some(stream), next_piece: None }
    }
}

impl Position {
    /// The bytes in front of `data[at]`, where `data` starts at this position.
    fn bytes_before(&self, data: &[u8], at: usize) -> [u8; LOOK_BEHIND] {
        std::array::from_fn(|index| match (at + index).checked_sub(LOOK_BEHIND) {
            Some(in_data) => data[in_data],
            None => self.before[at + index],
        })
    }
}
