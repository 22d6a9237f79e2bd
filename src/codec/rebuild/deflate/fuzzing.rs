//! The fuzz target for the inflater and the predictor, which read users' streams, and for the reader of corrections.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;

use super::{CorrectionReader, CorrectionWriter, Limits, Start, inflate};

const MAX_PLAIN_LEN: usize = 64 << 10;
/// Set in the first byte of an input that holds corrections.
const IS_CORRECTIONS: u8 = 0x80;

/// The first byte tells what follows: corrections, or a stream and how long its pieces are.
pub fn check(input: &[u8]) {
    let Some((&mode, rest)) = input.split_first() else { return };
    if mode & IS_CORRECTIONS != 0 {
        check_corrections(rest);
    } else {
        check_stream(rest, if mode == 0 { usize::MAX } else { usize::from(mode) * 8 });
    }
}

/// Each piece is declined or comes back bit for bit, and the plain bytes are those that flate2 finds.
fn check_stream(stream: &[u8], enough: usize) {
    let mut writer = CorrectionWriter::new();
    let mut accepted = Vec::new();
    let mut plain = Vec::new();
    let mut position = 0;
    loop {
        let start = Start { bit: (position % 8) as u8, window: &plain };
        let rest = &stream[position / 8..];
        let limits = Limits { enough, most: MAX_PLAIN_LEN - plain.len() };
        let Ok(piece) = inflate(rest, start, limits) else { break };
        if writer.add(&rest[..piece.len], start, piece.plain.len()) {
            accepted.push((&rest[..piece.len], plain.len()..plain.len() + piece.plain.len()));
        }
        position = (position / 8 + piece.len) * 8 - usize::from(piece.end_bit.wrapping_neg() % 8);
        plain.extend(piece.plain);
        if piece.is_final {
            let mut expected = Vec::new();
            if DeflateDecoder::new(stream).read_to_end(&mut expected).is_ok() {
                assert!(plain == expected);
            }
            break;
        }
    }
    let corrections = writer.finish();
    let mut reader = CorrectionReader::new(&corrections);
    for (bytes, range) in accepted {
        let rebuilt = reader.rebuild(&plain[..range.start], &plain[range], bytes.len());
        assert!(rebuilt.as_deref() == Ok(bytes));
    }
}

/// The lengths of the piece, its window and its plain bytes as u16, then those bytes, then the corrections.
fn check_corrections(input: &[u8]) {
    let Some((lens, rest)) = input.split_first_chunk::<6>() else { return };
    let [piece_len, window_len, plain_len] =
        [0, 2, 4].map(|at| usize::from(u16::from_le_bytes([lens[at], lens[at + 1]])));
    let Some((data, corrections)) = rest.split_at_checked(window_len + plain_len) else { return };
    let (window, plain) = data.split_at(window_len);
    let mut reader = CorrectionReader::new(corrections);
    for _ in 0..2 {
        if let Ok(piece) = reader.rebuild(window, plain, piece_len) {
            assert_eq!(piece.len(), piece_len);
        }
    }
}

/// Streams with each kind of block, whole and in pieces, and their corrections.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let words = ["a ", "the ", "stream ", "block\n", "of ", "matches, ", "00000000000", "Huffman "];
    let plain: Vec<u8> =
        (0..400).flat_map(|_| words[random.usize(..words.len())].bytes()).collect();
    let mut seeds = Vec::new();
    for (level, flush_len) in [(0, 900), (1, 5000), (3, 700), (6, 5000), (6, 60), (9, 1000)] {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::new(level));
        for part in plain.chunks(flush_len) {
            encoder.write_all(part).and_then(|()| encoder.flush()).expect("a vector takes all");
        }
        let stream = encoder.finish().expect("a vector takes all");
        seeds.push([&[0], &stream[..]].concat());
        seeds.push([&[50], &stream[..]].concat());

        let mut writer = CorrectionWriter::new();
        writer.add(&stream, Start::default(), plain.len());
        let lens = [stream.len(), 0, plain.len()].map(|len| (len as u16).to_le_bytes());
        seeds.push([&[IS_CORRECTIONS], lens.as_flattened(), &plain, &writer.finish()].concat());
    }
    seeds
}
