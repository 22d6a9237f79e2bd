//! Tests of finding streams, of rebuilding them, and of the limits on both.

mod bombs;
mod damage;
mod finding;
mod golden;
mod pictures;
mod pieces;

use super::assemble::assemble;
use super::container::Sections;
use super::limits::Limits;
use super::recipe::Step;
use super::stream::Kind;
use super::take_apart::take_apart;
use super::{More, Part, Placed, Scanner};
use crate::codec::Profile;

/// Small enough that a few hundred kilobytes make many pieces and many calls.
const SMALL_LIMITS: Limits = Limits {
    chunk_cost: 16 << 10,
    stream_cost: 96 << 10,
    plain_len: 64 << 10,
    stream_len: 48 << 10,
};

/// The streams among `parts`, which must cover `len` bytes.
fn placed(parts: Vec<Part>, len: usize) -> Vec<Placed> {
    let mut streams = Vec::new();
    let mut offset = 0;
    for part in parts {
        let part_len = part_len(&part);
        assert!(part_len > 0);
        if let Part::Stream(stream) = part {
            streams.push(Placed { offset, stream });
        }
        offset += part_len;
    }
    assert_eq!(offset, len);
    streams
}

fn part_len(part: &Part) -> usize {
    match part {
        Part::Plain { len } => *len,
        Part::Stream(stream) => stream.len,
    }
}

fn scan(data: &[u8]) -> Vec<Placed> {
    scan_with(Limits::of(Profile::Tight), data)
}

fn scan_with(limits: Limits, data: &[u8]) -> Vec<Placed> {
    placed(Scanner::with_limits(limits).scan(data, More::No), data.len())
}

fn nested(placed: &Placed) -> &[Placed] {
    match &placed.stream.kind {
        Kind::Jpeg { .. } => &[],
        Kind::Deflate(piece) => &piece.nested,
    }
}

/// At every depth.
fn count(streams: &[Placed]) -> usize {
    streams.iter().map(|placed| 1 + count(nested(placed))).sum()
}

/// Those that rebuild a stream.
fn steps(sections: &Sections) -> Vec<Step<'_>> {
    let mut recipe = &sections.recipe[..];
    std::iter::from_fn(|| Step::take(&mut recipe)).filter(|step| *step != Step::End).collect()
}

/// Every stream is taken apart, none is left in the content, and the bytes come back.
fn assert_rebuilds(data: &[u8], streams: &[Placed]) -> Sections {
    let sections = take_apart(data, streams).unwrap().sections;
    assert_eq!(steps(&sections).len(), count(streams));
    assert!(assemble(&sections, data.len()).unwrap() == data);
    sections
}

fn bytes_of<'a>(data: &'a [u8], placed: &Placed) -> &'a [u8] {
    &data[placed.offset..placed.end()]
}
