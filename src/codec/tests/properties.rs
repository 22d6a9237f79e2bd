//! Inputs for property tests, in forms that `proptest` can shrink to a small failing case.

use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};

use super::samples::{self, for_each_codec};
use crate::codec::{Codec, Pipeline, Role, registry};

/// The same cases on every run, so that a failure needs no file to be repeated.
pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Checks a property of each codec, which `check` asserts, and names all that fail.
pub fn check_each_codec<S: Strategy>(
    cases: u32,
    inputs: impl Fn(&'static Codec) -> S,
    check: impl Fn(&'static Codec, S::Value),
) {
    for_each_codec(0, |codec, rng| {
        let config = ProptestConfig { rng_seed: RngSeed::Fixed(rng.u64(..)), ..config(cases) };
        let outcome = TestRunner::new(config).run(&inputs(codec), |input| {
            check(codec, input);
            Ok(())
        });
        if let Err(error) = outcome {
            panic!("{}: {error}", codec.name);
        }
    });
}

/// Up to four stretches of different kinds, about `2^bits` bytes in all at most.
pub fn data(bits: u32) -> impl Strategy<Value = Vec<u8>> {
    let len = || (0..=bits - 2).prop_flat_map(|bits| 0..=1usize << bits);
    let stretch = prop_oneof![
        1 => (any::<u8>(), len()).prop_map(|(byte, len)| vec![byte; len]),
        1 => vec(any::<u8>(), 0..1 << (bits - 5)),
        4 => (any::<u64>().no_shrink(), len())
            .prop_map(|(seed, len)| samples::mixture(&mut Rng::with_seed(seed), len)),
    ];
    vec(stretch, 1..=4).prop_map(|stretches| stretches.concat())
}

/// Valid values, which favour the defaults and the extremes.
pub fn args(codec: &'static Codec) -> impl Strategy<Value = Vec<u32>> {
    let values = codec.params.iter().map(|param| {
        let (low, high) = samples::bounds(&param.values);
        let small = low..=high.min(low.saturating_add(16));
        prop_oneof![Just(param.default), Just(low), Just(high), small, low..=high]
    });
    values.collect::<Vec<_>>()
}

fn stage(codec: &'static Codec) -> impl Strategy<Value = Pipeline> {
    args(codec).prop_map(move |args| Pipeline::of(codec, &args))
}

/// `last` behind some filters, all with any valid parameters.
pub fn pipeline(
    filters: std::ops::RangeInclusive<usize>,
    last: &'static Codec,
) -> impl Strategy<Value = Pipeline> {
    let choices: Vec<_> = registry::all().filter(|codec| codec.role == Role::Filter).collect();
    (vec(select(choices).prop_flat_map(stage), filters), stage(last)).prop_map(|(filters, last)| {
        filters.into_iter().fold(last, |rest, filter| filter.then(rest))
    })
}

/// One change to sound bytes.
#[derive(Debug, Clone)]
pub struct Damage {
    /// The change begins within this many bytes of the start.
    reach: usize,
    place: Index,
    change: Change,
}

#[derive(Debug, Clone)]
enum Change {
    FlipBit(u8),
    Overwrite(Vec<u8>),
    Insert(Vec<u8>),
    Remove(usize),
    Truncate,
}

/// One to three changes, each within one of `reaches` from the start, where headers and tables lie.
pub fn damage(reaches: &'static [usize]) -> impl Strategy<Value = Vec<Damage>> {
    let filler =
        (select(&[0, 0xff, b'9', b' '][..]), 1..20usize).prop_map(|(byte, len)| vec![byte; len]);
    let bytes = prop_oneof![vec(any::<u8>(), 1..3), vec(any::<u8>(), 1..64), filler];
    let change = prop_oneof![
        2 => (0..8u8).prop_map(Change::FlipBit),
        3 => bytes.clone().prop_map(Change::Overwrite),
        1 => bytes.prop_map(Change::Insert),
        1 => (1..64usize).prop_map(Change::Remove),
        1 => Just(Change::Truncate),
    ];
    let one = (select(reaches), any::<Index>(), change);
    vec(one.prop_map(|(reach, place, change)| Damage { reach, place, change }), 1..=3)
}

pub fn damaged(sound: &[u8], damage: &[Damage]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for Damage { reach, place, change } in damage {
        let start = place.index(bytes.len().min(*reach) + 1);
        let mut rest = bytes.split_off(start);
        match change {
            Change::FlipBit(bit) => {
                if let Some(byte) = rest.first_mut() {
                    *byte ^= 1 << bit;
                }
            }
            Change::Overwrite(new) => {
                let len = new.len().min(rest.len());
                rest[..len].copy_from_slice(&new[..len]);
            }
            Change::Insert(new) => bytes.extend(new),
            Change::Remove(len) => drop(rest.drain(..rest.len().min(*len))),
            Change::Truncate => rest.clear(),
        }
        bytes.extend(rest);
    }
    bytes
}
