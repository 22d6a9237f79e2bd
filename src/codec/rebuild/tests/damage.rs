//! Damaged files are stored exactly, and damaged payloads give an error or the right bytes.

use fastrand::Rng;

use super::super::CODEC;
use super::super::examples::*;
use super::super::frame::Frame;
use super::super::fuzzing::{
    check_rebuilder, check_scanner, seeds_for_rebuilder, seeds_for_scanner,
};
use super::super::recipe::{DeflateStep, put_number};
use super::*;
use crate::codec::{Error, Pipeline, decode};

fn damaged(sound: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    let reach = if rng.bool() { bytes.len().min(64) } else { bytes.len() };
    let at = rng.usize(..reach);
    match rng.u8(..6) {
        0 => bytes.truncate(at),
        1 => bytes[at] = 0xff,
        2 => drop(bytes.remove(at)),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
    bytes
}

#[test]
fn truncated_streams_stay_as_they_are() {
    let text = prose(5000, 1);
    for file in [gzip(&text), zlib(&text), zip(&[("a", &text)]), png(40, 40, 1), jpeg(40, 40, 1)] {
        let stream = &scan(&file)[0];
        // A trailer of eight bytes is not needed to rebuild what lies before it.
        for len in (0..stream.end() - 8).step_by(7) {
            assert!(scan(&file[..len]).is_empty(), "{len} of {}", file.len());
        }
    }
}

#[test]
fn a_stream_behind_a_damaged_one_is_found() {
    let cut = &gzip(&prose(50_000, 1))[..5000];
    let data = [cut, &noise(70_000, 1), &gzip(&prose(5000, 2))].concat();
    assert_eq!(scan(&data).last().unwrap().end(), data.len());
}

#[test]
fn damaged_files_come_back_exactly() {
    let mut rng = Rng::with_seed(1);
    for seed in seeds_for_scanner() {
        for _ in 0..40 {
            check_scanner(&damaged(&seed, &mut rng));
        }
    }
}

#[test]
fn damaged_sections_never_give_other_bytes() {
    let mut rng = Rng::with_seed(2);
    for seed in seeds_for_rebuilder() {
        for _ in 0..150 {
            check_rebuilder(&damaged(&seed, &mut rng));
        }
    }
}

#[test]
fn damaged_payloads_give_an_error_or_the_right_bytes() {
    let text = prose(2000, 1);
    let data =
        [zip(&[("a", &text), ("b", &jpeg(32, 32, 1))]), png(30, 20, 1), gzip(&text)].concat();
    let payload = Pipeline::of(&CODEC, &[]).encode(&data).unwrap();
    let mut rng = Rng::with_seed(3);
    for _ in 0..300 {
        if let Ok(decoded) = (CODEC.decode)(&damaged(&payload[1..], &mut rng), &[0], data.len()) {
            assert!(decoded == data);
        }
    }
    for len in [0, data.len() - 1, data.len() + 1] {
        assert!(decode(&payload, len).is_err());
    }
}

#[test]
fn a_damaged_jpeg_does_not_reach_its_decoder() {
    let data = jpeg(40, 40, 1);
    let sound = assert_rebuilds(&data, &scan(&data));
    let mut in_coefficients = sound.clone();
    in_coefficients.coefficients[9] ^= 1;
    let mut in_tables = sound.clone();
    in_tables.lanes[0][26] ^= 0x40;
    for sections in [in_coefficients, in_tables] {
        let error = Error::Corrupt("a coded JPEG has the wrong checksum");
        assert_eq!(assemble(&sections, data.len()), Err(error));
    }
}

#[test]
fn recipes_that_nest_or_expand_too_far_are_refused() {
    let run = |plain_len, depth| {
        let step = Step::Deflate(DeflateStep {
            literal_len: 0,
            frame: Frame::Bare,
            lane: 0,
            plain_len,
            deflated_len: 100,
            window_len: 0,
            shares_last_byte: false,
            gaps: Default::default(),
            gap_bytes: &[],
            rows: None,
        });
        let mut sections = Sections::default();
        (0..depth).for_each(|_| step.put(&mut sections.recipe));
        assemble(&sections, 100)
    };
    assert_eq!(run(100, 4), Err(Error::Corrupt("streams nest too deeply")));
    assert_eq!(run(1 << 20, 1), Err(Error::Corrupt("the streams expand too far")));
}

#[test]
fn sections_that_are_too_long_or_coded_by_rebuild_are_refused() {
    let read = |len, nested: &[u8]| {
        let mut payload = vec![0; 8];
        for number in [0, 1, len, nested.len()] {
            put_number(&mut payload, number);
        }
        Sections::read(&[&payload, nested].concat(), 100)
    };
    assert_eq!(read(1 << 20, &[0]), Err(Error::Corrupt("a section is too long")));
    for spec in ["rebuild", "delta+rebuild"] {
        let nested = spec.parse::<Pipeline>().unwrap().encode(b"abc").unwrap();
        assert_eq!(read(3, &nested), Err(Error::Corrupt("a section is itself coded by rebuild")));
    }
}
