//! Decoders given damaged payloads return an error or the stated length.
//!
//! `CRIMPFS_FUZZ_ROUNDS` sets the number of payloads for each decoder, and `CRIMPFS_FUZZ_SEED` the seed.

use std::env;

use fastrand::Rng;

use super::samples::{self, for_each_codec};
use crate::codec::decode;

const DEFAULT_ROUNDS: u64 = 400;
/// One sound payload is damaged in this many ways, since encoding costs more than decoding.
const MUTANTS: u64 = 20;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}"))
    })
}

fn seed() -> u64 {
    setting("CRIMPFS_FUZZ_SEED", 1)
}

fn originals() -> u64 {
    setting("CRIMPFS_FUZZ_ROUNDS", DEFAULT_ROUNDS).div_ceil(MUTANTS)
}

fn mutate(rng: &mut Rng, payload: &[u8]) -> Vec<u8> {
    let mut bytes = payload.to_vec();
    for _ in 0..rng.usize(1..=3) {
        // Headers and tables come first, so half of the damage goes there.
        let reach = if rng.bool() { bytes.len().min(16) } else { bytes.len() };
        let start = rng.usize(..=reach);
        let end = bytes.len().min(start + 1 + samples::length(rng, 6));
        match rng.u8(..9) {
            0..=1 if start < end => bytes[start] ^= 1 << rng.u8(..8),
            2 if start < end => bytes[start] = rng.u8(..),
            3 => bytes[start..end].fill(if rng.bool() { 0 } else { 255 }),
            4 => rng.fill(&mut bytes[start..]),
            5 => bytes.truncate(start),
            6 => drop(bytes.drain(start..end)),
            7 => drop(bytes.splice(start..start, vec![255; rng.usize(1..=10)])),
            _ => bytes.extend_from_within(start..end),
        }
    }
    bytes
}

fn mutate_len(rng: &mut Rng, len: usize) -> usize {
    match rng.u8(..10) {
        0 => samples::length(rng, 13),
        1 => len.saturating_add_signed(rng.isize(-3..=3)),
        _ => len,
    }
}

#[test]
fn fuzz_every_decoder() {
    for_each_codec(seed(), |codec, rng| {
        for _ in 0..originals() {
            let (args, len) = (samples::args(rng, codec), samples::length(rng, 13));
            let payload = (codec.encode)(&samples::mixture(rng, len), &args).unwrap();
            for _ in 0..MUTANTS {
                let args = if rng.u8(..8) == 0 { samples::args(rng, codec) } else { args.clone() };
                let len = mutate_len(rng, len);
                if let Ok(out) = (codec.decode)(&mutate(rng, &payload), &args, len) {
                    assert_eq!(out.len(), len, "{} with {args:?}", codec.name);
                }
            }
        }
    });
}

#[test]
fn fuzz_whole_pipelines() {
    for_each_codec(seed(), |codec, rng| {
        for round in 0..originals().div_ceil(4) as usize {
            let len = samples::length(rng, 10);
            let pipeline = samples::pipeline(rng, round % 4, codec);
            let payload = pipeline.encode(&samples::mixture(rng, len)).unwrap();
            for _ in 0..MUTANTS {
                let len = mutate_len(rng, len);
                if let Ok(out) = decode(&mutate(rng, &payload), len) {
                    assert_eq!(out.len(), len, "{pipeline}");
                }
            }
        }
    });
}
