//! Decoders given damaged payloads return an error or the stated length. The `decoders` fuzz target
//! searches the same ground for longer.

use proptest::collection::vec;
use proptest::prelude::*;

use super::properties::{Damage, args, check_each_codec, damage, damaged, data, pipeline};
use crate::codec::decode;

/// One sound payload is damaged in up to this many ways, since encoding costs more than decoding.
const MAX_VARIANTS: usize = 40;

/// Damage to a payload, and how far the stated length is from the true one.
fn variants() -> impl Strategy<Value = Vec<(Vec<Damage>, isize)>> {
    let len_error = prop_oneof![8 => Just(0), 1 => -3..=3isize, 1 => -4096..=4096isize];
    vec((damage(&[16, usize::MAX]), len_error), 1..=MAX_VARIANTS)
}

#[test]
fn every_decoder_survives_damage_and_other_parameters() {
    let inputs = |codec| (args(codec), args(codec), data(13), variants());
    check_each_codec(20, inputs, |codec, (args, other_args, data, variants)| {
        let payload = (codec.encode)(&data, &args).unwrap();
        if let Ok(out) = (codec.decode)(&payload, &other_args, data.len()) {
            assert_eq!(out.len(), data.len());
        }
        for (damage, len_error) in variants {
            let len = data.len().saturating_add_signed(len_error);
            if let Ok(out) = (codec.decode)(&damaged(&payload, &damage), &args, len) {
                assert_eq!(out.len(), len);
            }
        }
    });
}

#[test]
fn whole_pipelines_survive_damage() {
    let inputs = |codec| (pipeline(0..=3, codec), data(10), variants());
    check_each_codec(5, inputs, |_, (pipeline, data, variants)| {
        let payload = pipeline.encode(&data).unwrap();
        for (damage, len_error) in variants {
            let len = data.len().saturating_add_signed(len_error);
            if let Ok(out) = decode(&damaged(&payload, &damage), len) {
                assert_eq!(out.len(), len);
            }
        }
    });
}
