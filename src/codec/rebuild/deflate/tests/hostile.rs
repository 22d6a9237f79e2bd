//! Odd and damaged streams and corrections, and data that makes searches slow.

use fastrand::Rng;

use super::super::bits::BitWriter;
use super::super::block_model::{Model, TOO_MUCH_WORK};
use super::super::coder::Recorder;
use super::super::encoders::ZLIB;
use super::super::fuzzing;
use super::super::huffman::codes;
use super::super::inflate::Why;
use super::super::symbols::FIXED_LITERAL_LENS;
use super::samples::{Zlib, libdeflate, mixture, text};
use super::*;
use crate::codec::range;

fn damaged(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    // Headers and settings are at the start, and the corrections of a fuzzer's input at the end.
    let near_edge = random.usize(..bytes.len().min(40));
    let at =
        [near_edge, bytes.len() - 1 - near_edge, random.usize(..bytes.len())][random.usize(..3)];
    match random.u8(..8) {
        0 => bytes.truncate(at),
        1 => random.fill(&mut bytes[at..]),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
    bytes
}

#[test]
fn fuzz_target_passes_on_its_seeds_and_their_mutations() {
    let mut random = Rng::with_seed(1);
    for seed in fuzzing::seeds() {
        fuzzing::check(&seed);
        for _ in 0..100 {
            fuzzing::check(&damaged(&seed, &mut random));
        }
    }
}

#[test]
fn damaged_corrections_give_an_error_or_the_stated_length() {
    let mut random = Rng::with_seed(2);
    let plain = mixture(12_000, 2);
    for level in [1, 4, 9, 12] {
        let stream = libdeflate(&plain, level);
        let mut writer = CorrectionWriter::new();
        assert!(writer.add(&stream, Start::default(), plain.len()));
        let corrections = writer.finish();
        for _ in 0..300 {
            let corrections = damaged(&corrections, &mut random);
            if let Ok(rebuilt) =
                CorrectionReader::new(&corrections).rebuild(&[], &plain, stream.len())
            {
                assert_eq!(rebuilt.len(), stream.len());
            }
        }
    }
}

#[test]
fn absurd_piece_length_is_an_error() {
    let plain = text(1000, 3);
    for corrections in [&[][..], &[0xff; 64], &[0x80; 64]] {
        for piece_len in [0, usize::MAX] {
            assert!(CorrectionReader::new(corrections).rebuild(&[], &plain, piece_len).is_err());
        }
    }
}

#[test]
fn cut_stream_is_out_of_input_and_declined() {
    let plain = text(600, 4);
    for level in [0, 6] {
        let stream = Zlib::level(level).deflate(&plain);
        for cut in (0..stream.len()).map(|len| &stream[..len]) {
            let stop = inflate(cut, Start::default(), Limits { enough: WHOLE, most: 1 << 20 });
            assert_eq!(stop.unwrap_err().why, Why::OutOfInput);
            assert!(!CorrectionWriter::new().add(cut, Start::default(), plain.len()));
        }
    }
}

#[test]
fn bomb_stops_at_the_limit() {
    let stream = Zlib::level(6).deflate(&vec![0; 8 << 20]);
    let stop =
        inflate(&stream, Start::default(), Limits { enough: WHOLE, most: 10_000 }).unwrap_err();
    assert_eq!(stop.why, Why::TooLong);
    assert!(stop.produced < 11_000 && stop.consumed < 100, "{stop:?}");
}

/// Writes symbols of the fixed code.
fn put_symbols(bits: &mut BitWriter, symbols: &[usize]) {
    let codes = codes::<288>(&FIXED_LITERAL_LENS);
    for &symbol in symbols {
        bits.put(codes[symbol].bits.into(), codes[symbol].len.into());
    }
}

const FIXED_BLOCK: u32 = 0b010;
const FINAL_FIXED_BLOCK: u32 = 0b011;

#[test]
fn longest_match_spelt_with_extra_bits_is_declined() {
    let mut bits = BitWriter::with_capacity(0);
    bits.put(FINAL_FIXED_BLOCK, 3);
    put_symbols(&mut bits, &[7, 284]);
    bits.put(31, 5);
    // A distance of 1.
    bits.put(0, 5);
    put_symbols(&mut bits, &[256]);
    assert_eq!(round_trip(&bits.finish(0), &[7; 259], WHOLE), None);
}

#[test]
fn padding_that_is_not_zero_comes_back() {
    let mut bits = BitWriter::with_capacity(0);
    // An empty stored block.
    bits.put(0, 3);
    bits.put_padding(0b10101);
    bits.put(0xffff_0000, 32);
    bits.put(FINAL_FIXED_BLOCK, 3);
    put_symbols(&mut bits, &[7, 256]);
    assert!(round_trip(&bits.finish(0b110011), &[7], WHOLE).is_some());
}

#[test]
fn flood_of_empty_blocks_is_declined() {
    let mut bits = BitWriter::with_capacity(0);
    for header in std::iter::repeat_n(FIXED_BLOCK, 10_000).chain([FINAL_FIXED_BLOCK]) {
        bits.put(header, 3);
        put_symbols(&mut bits, &[256]);
    }
    assert_eq!(round_trip(&bits.finish(0), &[], WHOLE), None);
}

/// Every chain is full of candidates that nearly match.
fn two_letters() -> Vec<u8> {
    let mut random = Rng::with_seed(5);
    (0..60_000).map(|_| random.u8(..2)).collect()
}

#[test]
fn stream_that_is_slow_to_search_is_declined() {
    let plain = two_letters();
    assert_eq!(round_trip(&Zlib::level(9).deflate(&plain), &plain, WHOLE), None);
}

#[test]
fn corrections_that_are_slow_to_search_are_refused() {
    let mut recorder = Recorder::new(1000);
    let longest_chains = *ZLIB.iter().max_by_key(|level| level.chain).unwrap();
    Model::default().settings.code(&mut recorder, longest_chains).unwrap();
    let mut encoder = range::Encoder::new(Vec::new());
    recorder.replay(&mut encoder);
    // No leading bits, a block that is not stored, and one that takes the rest, all of it predicted.
    for bit in [false, false, true].into_iter().chain([false; 100]) {
        encoder.bit(bit, 1 << 15);
    }
    let corrections = encoder.finish();
    let rebuilt = CorrectionReader::new(&corrections).rebuild(&[], &two_letters(), 10_000);
    assert_eq!(rebuilt, Err(TOO_MUCH_WORK));
}
