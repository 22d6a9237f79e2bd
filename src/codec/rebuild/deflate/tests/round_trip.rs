//! Streams of real encoders come back bit for bit, from few corrections.

use std::process::Command;

use fastrand::Rng;
use libz_sys as z;

use super::samples::{Zlib, libdeflate, miniz, mixture, text, zopfli};
use super::*;

/// Over three windows, so that matches fall out of reach and the tables wrap.
const LEN: usize = 110_000;
const STRATEGIES: [i32; 5] =
    [z::Z_DEFAULT_STRATEGY, z::Z_FILTERED, z::Z_HUFFMAN_ONLY, z::Z_RLE, z::Z_FIXED];
const FLUSHES: [i32; 5] =
    [z::Z_NO_FLUSH, z::Z_PARTIAL_FLUSH, z::Z_SYNC_FLUSH, z::Z_FULL_FLUSH, z::Z_BLOCK];

fn samples() -> [Vec<u8>; 2] {
    [text(LEN, 1), mixture(LEN, 2)]
}

#[test]
fn zlib_is_predicted_exactly_at_every_level() {
    for plain in samples() {
        for level in 0..=9 {
            assert_predicted(
                &format!("zlib {level}"),
                &Zlib::level(level).deflate(&plain),
                &plain,
                0,
            );
        }
    }
}

#[test]
fn zlib_is_predicted_with_every_strategy_window_and_memory_level() {
    let plain = text(LEN, 3);
    for level in [1, 6].map(Zlib::level) {
        let strategies = STRATEGIES.map(|strategy| Zlib { strategy, ..level });
        let windows = (9..=14).map(|window_bits| Zlib { window_bits, ..level });
        let memories = (1..=9).map(|mem_level| Zlib { mem_level, ..level });
        for zlib in strategies.into_iter().chain(windows).chain(memories) {
            assert_predicted(&format!("{zlib:?}"), &zlib.deflate(&plain), &plain, 0);
        }
    }
}

#[test]
fn flushes_cost_little() {
    let plain = text(LEN, 4);
    for level in [1, 6] {
        for flush in FLUSHES {
            let zlib = Zlib { flush, flush_len: 10_000, ..Zlib::level(level) };
            assert_predicted(&format!("{zlib:?}"), &zlib.deflate(&plain), &plain, 3);
        }
    }
}

#[test]
fn libdeflate_is_predicted_at_every_level() {
    for plain in samples() {
        for level in 0..=12 {
            let thousandths = if level < 10 { 10 } else { 130 };
            assert_predicted(
                &format!("libdeflate {level}"),
                &libdeflate(&plain, level),
                &plain,
                thousandths,
            );
        }
    }
}

#[test]
fn miniz_is_predicted_at_every_level() {
    for plain in samples() {
        for level in 0..=10 {
            let thousandths = if (2..=5).contains(&level) { 45 } else { 10 };
            assert_predicted(&format!("miniz {level}"), &miniz(&plain, level), &plain, thousandths);
        }
    }
}

#[test]
fn zopfli_needs_about_a_tenth_of_its_stream() {
    for plain in [text(40_000, 5), mixture(20_000, 6)] {
        assert_predicted("zopfli", &zopfli(&plain), &plain, 130);
    }
}

#[test]
fn piece_from_the_middle_of_a_stream_is_predicted_alone() {
    let plain = text(900_000, 7);
    for level in [1, 3, 6, 9] {
        let stream = Zlib::level(level).deflate(&plain);
        let pieces = Pieces::of(&stream, 300_000);
        let cut = &pieces.cuts[1];
        let mut writer = CorrectionWriter::new();
        assert!(pieces.add(&mut writer, cut));
        let corrections = writer.finish();
        assert!(pieces.comes_back(&mut CorrectionReader::new(&corrections), cut));
        // The fast levels left unknown parts of the window out of their chains.
        let most = if level <= 3 { cut.bytes.len() / 40 } else { 24 };
        assert!(corrections.len() <= most, "level {level}: {}", corrections.len());
    }
}

#[test]
fn small_streams_of_one_encoder_cost_under_a_byte_each() {
    let streams: Vec<_> =
        (0..200).map(|seed| Zlib::level(9).deflate(&text(20 * seed as usize, seed))).collect();
    let mut writer = CorrectionWriter::new();
    for stream in &streams {
        let pieces = Pieces::of(stream, WHOLE);
        assert!(pieces.add(&mut writer, &pieces.cuts[0]));
    }
    let len = writer.finish().len();
    assert!(len < streams.len(), "{len}");
}

fn any_stream(random: &mut Rng) -> Vec<u8> {
    let most = 1 << random.u32(..=16);
    let plain = mixture(random.usize(..=most), random.u64(..));
    match random.u8(..8) {
        0 | 1 => libdeflate(&plain, random.i32(0..=12)),
        2 | 3 => miniz(&plain, random.u8(0..=10)),
        4 if plain.len() < 2000 => zopfli(&plain),
        _ => Zlib {
            level: random.i32(0..=9),
            window_bits: random.i32(9..=15),
            mem_level: random.i32(1..=9),
            strategy: STRATEGIES[random.usize(..STRATEGIES.len())],
            flush: FLUSHES[random.usize(..FLUSHES.len())],
            flush_len: random.usize(1..=2 * most),
        }
        .deflate(&plain),
    }
}

/// What one piece leaves in the tables, or a declined one in the model, must not harm the next.
#[test]
fn pieces_of_any_encoders_share_their_corrections() {
    for seed in 0..30 {
        let mut random = Rng::with_seed(seed);
        let streams: Vec<_> = (0..10).map(|_| any_stream(&mut random)).collect();
        let all: Vec<_> = streams.iter().map(|it| Pieces::of(it, 1 << random.u32(..20))).collect();
        let cuts = all.iter().flat_map(|pieces| pieces.cuts.iter().map(move |cut| (pieces, cut)));
        let mut writer = CorrectionWriter::new();
        let accepted: Vec<_> =
            cuts.clone().filter(|(pieces, cut)| pieces.add(&mut writer, cut)).collect();
        assert!(accepted.len() > cuts.count() / 2, "seed {seed}");
        let corrections = writer.finish();
        let mut reader = CorrectionReader::new(&corrections);
        for (pieces, cut) in accepted {
            assert!(pieces.comes_back(&mut reader, cut), "seed {seed}");
        }
    }
}

/// The deflate stream in the gzip file that a program prints for `plain` on its input.
fn stream_of(program: &str, arguments: &[&str], plain: &[u8]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let input = folder.path().join("plain");
    std::fs::write(&input, plain).unwrap();
    let output = Command::new(program)
        .args(arguments)
        .current_dir(&folder)
        .stdin(std::fs::File::open(input).unwrap())
        .output()
        .unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(output.stdout[..4], [0x1f, 0x8b, 8, 0]);
    output.stdout[10..output.stdout.len() - 8].to_vec()
}

#[test]
#[ignore = "needs the gzip and 7z programs"]
fn corpus_of_gzip_and_7_zip_streams_is_predicted() {
    for plain in [text(600_000, 8), mixture(600_000, 9), text(3000, 10), Vec::new()] {
        for level in 1..=9 {
            let stream = stream_of("gzip", &["-n", &format!("-{level}")], &plain);
            assert_predicted(&format!("gzip {level}"), &stream, &plain, 1);
            assert!(round_trip(&stream, &plain, 100_000).is_some());
        }
        assert_predicted(
            "rsyncable",
            &stream_of("gzip", &["-n", "--rsyncable"], &plain),
            &plain,
            10,
        );
        for level in ["-mx1", "-mx3", "-mx5", "-mx7", "-mx9"] {
            let stream = stream_of("7z", &["a", "-tgzip", level, "-si", "-so", "out.gz"], &plain);
            assert_predicted(&format!("7z {level}"), &stream, &plain, 130);
            assert!(round_trip(&stream, &plain, 100_000).is_some());
        }
    }
}
