//! Tests of the inflater and the corrections, and the round trip that they share.

mod golden;
mod hostile;
mod round_trip;
mod samples;
mod search;

use std::ops::Range;

use super::{CorrectionReader, CorrectionWriter, Limits, Start, inflate};

/// As the length of a piece, leaves a stream in one.
const WHOLE: usize = usize::MAX;

struct Cut<'a> {
    bytes: &'a [u8],
    start_bit: u8,
    plain: Range<usize>,
}

/// A stream in pieces, as the scanner would cut it.
struct Pieces<'a> {
    plain: Vec<u8>,
    cuts: Vec<Cut<'a>>,
}

impl<'a> Pieces<'a> {
    fn of(mut stream: &'a [u8], enough: usize) -> Self {
        let mut pieces = Self { plain: Vec::new(), cuts: Vec::new() };
        let mut start_bit = 0;
        loop {
            let start = Start { bit: start_bit, window: &pieces.plain };
            let piece = inflate(stream, start, Limits { enough, most: 32 << 20 }).unwrap();
            let plain = pieces.plain.len()..pieces.plain.len() + piece.plain.len();
            pieces.cuts.push(Cut { bytes: &stream[..piece.len], start_bit, plain });
            pieces.plain.extend(piece.plain);
            if piece.is_final {
                assert_eq!(piece.len, stream.len());
                return pieces;
            }
            stream = &stream[piece.len - usize::from(piece.end_bit != 0)..];
            start_bit = piece.end_bit;
        }
    }

    fn add(&self, writer: &mut CorrectionWriter, cut: &Cut) -> bool {
        let start = Start { bit: cut.start_bit, window: &self.plain[..cut.plain.start] };
        writer.add(cut.bytes, start, cut.plain.len())
    }

    fn comes_back(&self, reader: &mut CorrectionReader, cut: &Cut) -> bool {
        let window = &self.plain[..cut.plain.start];
        let rebuilt = reader.rebuild(window, &self.plain[cut.plain.clone()], cut.bytes.len());
        rebuilt.as_deref() == Ok(cut.bytes)
    }
}

/// Checks that each piece is declined or comes back. Gives the length of the corrections, unless one was declined.
fn round_trip(stream: &[u8], plain: &[u8], enough: usize) -> Option<usize> {
    let pieces = Pieces::of(stream, enough);
    assert!(pieces.plain == plain);
    let mut writer = CorrectionWriter::new();
    let accepted: Vec<_> = pieces.cuts.iter().filter(|cut| pieces.add(&mut writer, cut)).collect();
    let corrections = writer.finish();
    let mut reader = CorrectionReader::new(&corrections);
    for cut in &accepted {
        assert!(pieces.comes_back(&mut reader, cut), "the piece at {:?} differs", cut.plain);
    }
    (accepted.len() == pieces.cuts.len()).then_some(corrections.len())
}

/// The corrections of a whole stream take no more than so many thousandths of it, and a few bytes for the settings.
#[track_caller]
fn assert_predicted(name: &str, stream: &[u8], plain: &[u8], thousandths: usize) {
    let len = round_trip(stream, plain, WHOLE).unwrap_or_else(|| panic!("{name} is declined"));
    assert!(len <= 24 + stream.len() * thousandths / 1000, "{name}: {len} of {}", stream.len());
}
