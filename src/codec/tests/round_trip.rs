//! Whatever a codec encodes, it decodes.

use super::samples::{self, for_each_codec};
use crate::codec::{Codec, Pipeline, Role, decode};

fn assert_round_trip(pipeline: &Pipeline, data: &[u8]) {
    let case = format!("{pipeline} on {} bytes", data.len());
    let payload = pipeline.encode(data).unwrap_or_else(|error| panic!("{case}: {error}"));
    let decoded = decode(&payload, data.len()).unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(decoded == data, "{case} decodes to other bytes");
    assert_eq!(Pipeline::of_payload(&payload, data.len()).as_ref(), Ok(pipeline));
}

/// As much as the codec encodes in about 20 ms.
fn affordable_len(codec: &Codec, args: &[u32]) -> usize {
    (20 * (codec.encode_kb_s)(args) as usize).clamp(10_000, 300_000)
}

#[test]
fn every_short_length_round_trips() {
    for_each_codec(1, |codec, rng| {
        let pipeline = Pipeline::of(codec, &[]);
        for len in 0..=40 {
            assert_round_trip(&pipeline, &samples::mixture(rng, len));
            assert_round_trip(&pipeline, &vec![rng.u8(..); len]);
        }
    });
}

#[test]
fn random_parameters_round_trip() {
    for_each_codec(2, |codec, rng| {
        for _ in 0..40 {
            let len = samples::length(rng, 13);
            assert_round_trip(&samples::pipeline(rng, 0, codec), &samples::mixture(rng, len));
        }
    });
}

#[test]
fn zeros_periods_and_noise_round_trip() {
    for_each_codec(3, |codec, rng| {
        let len = affordable_len(codec, &samples::default_args(codec));
        let noise = (0..len).map(|_| rng.u8(..)).collect();
        for data in [vec![0; len], vec![255; len], b"ab".repeat(len / 2), noise] {
            assert_round_trip(&Pipeline::of(codec, &[]), &data);
        }
    });
}

/// The lowest values make windows wrap, dictionaries fill and models run out of memory.
#[test]
fn each_extreme_of_each_parameter_round_trips_on_long_input() {
    for_each_codec(4, |codec, rng| {
        let mut cases = vec![samples::default_args(codec)];
        for (index, param) in codec.params.iter().enumerate() {
            let (low, high) = samples::bounds(&param.values);
            for value in [low, high].into_iter().filter(|value| *value != param.default) {
                let mut args = samples::default_args(codec);
                args[index] = value;
                cases.push(args);
            }
        }
        for args in cases {
            let part = affordable_len(codec, &args) / 16;
            let data: Vec<u8> = (0..16).flat_map(|_| samples::mixture(rng, part)).collect();
            assert_round_trip(&Pipeline::of(codec, &args), &data);
        }
    });
}

#[test]
fn filters_in_front_of_every_codec_round_trip() {
    for_each_codec(5, |codec, rng| {
        for round in 0..12 {
            let len = samples::length(rng, 11);
            let pipeline = samples::pipeline(rng, 1 + round % 3, codec);
            assert_round_trip(&pipeline, &samples::mixture(rng, len));
        }
    });
}

#[test]
fn filters_at_most_double_their_input() {
    for_each_codec(6, |codec, rng| {
        for _ in (0..30).filter(|_| codec.role == Role::Filter) {
            let run = rng.usize(1..=4);
            let data: Vec<u8> =
                (0..rng.usize(..4000)).flat_map(|_| vec![rng.u8(..); run]).collect();
            let output = (codec.encode)(&data, &samples::args(rng, codec)).unwrap();
            assert!(output.len() <= 2 * data.len() + 1024);
        }
    });
}
