//! Whatever a codec encodes, it decodes.

use proptest::collection::vec;
use proptest::prelude::*;

use super::properties::{args, check_each_codec, data, pipeline};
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
    let inputs = |codec| (pipeline(0..=0, codec), data(13));
    check_each_codec(40, inputs, |_, (pipeline, data)| assert_round_trip(&pipeline, &data));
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
    let inputs = |codec| (pipeline(1..=3, codec), data(11));
    check_each_codec(12, inputs, |_, (pipeline, data)| assert_round_trip(&pipeline, &data));
}

#[test]
fn filters_at_most_double_their_input() {
    let inputs = |codec| (args(codec), vec(any::<u8>(), 0..4000), 1..=4usize);
    check_each_codec(30, inputs, |codec, (args, bytes, run)| {
        if codec.role == Role::Filter {
            let data: Vec<u8> = bytes.into_iter().flat_map(|byte| vec![byte; run]).collect();
            let output = (codec.encode)(&data, &args).unwrap();
            assert!(output.len() <= 2 * data.len() + 1024);
        }
    });
}
