//! What the signal codecs find and how well they predict, on generated data.

use super::detect::{self, Search};
use super::layout::{Layout, Number};
use super::synthetic::{arm64_code, noise, picture, quantised, sound, x86_code};
use super::{measure, predictive, samples};
use crate::codec::{Pipeline, decode};

/// The size of the payload, once it has been decoded and compared.
fn size(spec: &str, data: &[u8]) -> usize {
    let payload = spec.parse::<Pipeline>().unwrap().encode(data).unwrap();
    assert!(decode(&payload, data.len()).unwrap() == data, "{spec}");
    payload.len()
}

fn size_with(layout: &Layout, data: &[u8]) -> usize {
    size(&Pipeline::of(&predictive::ARRAY, &predictive::arguments(layout)).to_string(), data)
}

#[test]
fn audio_finds_every_pcm_format_in_a_chunk_that_starts_mid_sample() {
    for (width, channels) in [(1, 1), (1, 2), (2, 1), (2, 2), (2, 5), (3, 2), (3, 6), (4, 2)] {
        for big_endian in [false, true] {
            let number = if width == 1 { Number::Unsigned } else { Number::Signed };
            let layout = Layout { channels, ..Layout::new(width, big_endian, number) };
            let chunk = &sound(&layout, 12_000, 1)[1001..];
            let (found, told) = (size("audio", chunk), size_with(&layout.moved(1001), chunk));
            assert!(found * 100 <= told * 103, "{layout:?}: {found} against {told}");
            // The noise is all that cannot be predicted.
            let bits = (8 * width).max(14) - 14 + 2;
            assert!(told * 8 < chunk.len() / width * bits, "{layout:?}: {told}");
        }
    }
}

#[test]
fn image_finds_rows_and_channels_in_a_chunk_that_starts_mid_row() {
    for (width, channels, pixels) in
        [(1, 1, 333), (1, 3, 257), (1, 4, 100), (2, 1, 640), (2, 3, 91)]
    {
        let row = channels * pixels;
        let layout = Layout { channels, row, ..Layout::new(width, width > 1, Number::Unsigned) };
        let chunk = &picture(&layout, 80, 2)[1237..];
        assert_eq!(detect::best(chunk, &Search::IMAGE).period(), layout.period(), "{layout:?}");
        assert!(size("image", chunk) < size("audio", chunk), "{layout:?}");
    }
}

#[test]
fn array_finds_floats_of_both_widths_and_orders() {
    for (width, big_endian) in [(4, false), (4, true), (8, false), (8, true)] {
        let layout = Layout::new(width, big_endian, Number::Float);
        let chunk = &sound(&layout, 8000, 3)[13..];
        assert_eq!(detect::best(chunk, &Search::ANY), layout.moved(13));
        assert!(size("array", chunk) < size("planes+zstd", chunk));
    }
}

#[test]
fn special_floats_survive_among_ordinary_ones() {
    let specials =
        [0.0, -0.0, f64::NAN, f64::INFINITY, f64::MIN, 1e-310, -1e-42, 1e30, 1e-30, 1000.0, 1e-9];
    for width in [4, 8] {
        let mut rng = fastrand::Rng::with_seed(4);
        let layout = Layout::new(width, false, Number::Float);
        let values = (0..5000).map(|index| match rng.usize(..100) {
            pick if pick < specials.len() => specials[pick],
            _ => (f64::from(index) / 50.0).sin(),
        });
        let data = quantised(&layout, values);
        assert!(size_with(&layout, &data) < data.len());
    }
}

#[test]
fn unused_low_bits_cost_almost_nothing() {
    let narrow = sound(&Layout::new(2, false, Number::Signed), 20_000, 5);
    let wide: Vec<u8> = narrow.chunks(2).flat_map(|sample| [0, sample[0], sample[1]]).collect();
    assert!(size("audio", &wide) * 100 < size("audio", &narrow) * 103);
}

#[test]
fn a_copied_channel_costs_little() {
    let layout = Layout::new(2, false, Number::Signed);
    let mono: Vec<u8> =
        noise(40_000, 6).chunks(2).flat_map(|pair| [pair[0], pair[1] & 7]).collect();
    let stereo: Vec<u8> = mono.chunks(2).flat_map(|sample| sample.repeat(2)).collect();
    let (one, two) =
        (size_with(&layout, &mono), size_with(&Layout { channels: 2, ..layout }, &stereo));
    assert!(two * 100 < one * 110, "{two} against {one}");
}

#[test]
fn every_layout_round_trips_extreme_samples() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..400 {
        let (channels, row) = (rng.usize(1..5), rng.usize(..2) * rng.usize(8..40));
        let reading = Layout::new(rng.usize(1..=8), rng.bool(), Number::ALL[rng.usize(..3)]);
        let column = rng.usize(..row.max(1));
        let layout = Layout { channels, row, column, skip: rng.usize(..9), ..reading };
        let palette = [0, 0xff, 0x80, 0x7f, rng.u8(..)];
        let run = |_| vec![palette[rng.usize(..5)]; rng.usize(1..12)];
        let data: Vec<u8> = (0..600).flat_map(run).collect();
        if layout.is_valid() {
            let payload = samples::encode(&data, &layout);
            assert!(samples::decode(&payload, data.len()).unwrap() == data, "{layout:?}");
        }
    }
}

#[test]
fn moving_a_layout_keeps_track_of_sample_and_column() {
    let layout = Layout { channels: 3, row: 10, ..Layout::new(2, true, Number::Unsigned) };
    assert_eq!((layout.moved(47).skip, layout.moved(47).column), (1, 4));
    assert_eq!(layout.moved(47).moved(-47), layout);
    assert_eq!(Layout { row: 0, ..layout }.moved(47).skip, 1);
}

#[test]
fn delta_subtracts_the_integer_a_stride_back() {
    let filter = super::delta::CODEC.encode;
    let out = filter(&[1, 0xff, 9, 9, 2, 1, 9, 8, 7], &[2, 2, 4, 1]).unwrap();
    assert_eq!(out[..9], [1, 0xff, 9, 9, 0, 2, 0xff, 0xff, 7]);
}

#[test]
fn delta_and_planes_help_zstd_without_being_told_the_layout() {
    let layout = Layout { channels: 2, ..Layout::new(2, true, Number::Signed) };
    let chunk = &sound(&layout, 30_000, 8)[3..];
    let told = size("delta:width=2,order=big,stride=4,start=2+zstd", chunk);
    assert!(told * 10 < size("zstd", chunk) * 9);
    assert!(size("delta:width=2+zstd", chunk) <= told);
    assert!(size("delta+zstd", chunk) <= told);
    assert!(size("planes+zstd", chunk) < size("zstd", chunk));
}

#[test]
fn branch_filters_make_calls_repeat_at_any_alignment() {
    for (spec, code) in [("x86+zstd", x86_code(60_000, 9)), ("arm64+zstd", arm64_code(60_000, 9))] {
        for start in 0..4 {
            assert!(size(spec, &code[start..]) * 10 < size("zstd", &code[start..]) * 8, "{spec}");
        }
    }
}

#[test]
fn overlapping_x86_operands_round_trip() {
    let mut rng = fastrand::Rng::with_seed(10);
    let bytes = [0xe8, 0x00, 0xff, 0x8b, 0x05];
    let data: Vec<u8> = (0..100_000).map(|_| bytes[rng.usize(..5)]).collect();
    assert_eq!(size("x86", &data), data.len() + 1);
}

#[test]
fn integer_logarithm_is_within_a_hundredth_of_a_bit() {
    for value in (1..5000).chain([u64::MAX]) {
        let error = measure::log2(value) as f64 / measure::BIT as f64 - (value as f64).log2();
        assert!(error.abs() < 0.01, "{value}");
    }
}

/// The encoder has no freedom once it is given a layout, so its output stands for the format.
#[test]
fn each_predictor_keeps_its_stored_format() {
    let word = |index: u32| 0x3f80_0000 + index % 24 * 70_001 + index * index % 1009 * 16;
    let data: Vec<u8> = (0..3000).map(word).flat_map(u32::to_le_bytes).collect();
    let layouts = [
        Layout { channels: 2, ..Layout::new(2, false, Number::Signed) },
        Layout { row: 24, ..Layout::new(4, false, Number::Unsigned) },
        Layout {
            channels: 4,
            row: 96,
            skip: 1,
            column: 1,
            ..Layout::new(1, false, Number::Unsigned)
        },
        Layout::new(4, false, Number::Float),
        Layout { row: 12, ..Layout::new(8, false, Number::Float) },
    ];
    let digest = |layout: Layout| {
        let fold = |sum: u32, byte: &u8| (sum ^ u32::from(*byte)).wrapping_mul(16_777_619);
        samples::encode(&data, &layout).iter().fold(0, fold)
    };
    assert_eq!(layouts.map(digest), [1338863964, 3494239710, 3716572320, 3826009729, 538445641]);
}
