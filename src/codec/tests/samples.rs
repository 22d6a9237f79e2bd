//! Seeded inputs that are too long to be worth shrinking, and the bounds of parameters.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use crate::codec::{Codec, Values, registry};

/// Stretches of different kinds, `len` bytes in all.
pub fn mixture(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut data = Vec::new();
    while data.len() < len {
        let count = rng.usize(1..=len);
        match rng.u8(..8) {
            0 => data.extend((0..count).map(|_| rng.u8(..))),
            1 => data.extend(vec![[0, 255, rng.u8(..)][rng.usize(..3)]; count]),
            2 => data.extend((0..count).map(|_| b'a' + rng.u8(..3))),
            3 => data.extend((0..count).map(|_| rng.u32(..).trailing_zeros() as u8)),
            4 => data.extend(wave(rng, count)),
            5 if !data.is_empty() => {
                let distance = rng.usize(1..=data.len());
                (0..count).for_each(|_| data.push(data[data.len() - distance]));
            }
            _ => data.extend(words(rng, count)),
        }
    }
    data.truncate(len);
    data
}

fn words(rng: &mut Rng, len: usize) -> Vec<u8> {
    let words = ["the ", "chunk ", "of ", "a ", "<file>", "</file>", "{\"size\": [", "]}", ".\n"];
    let mut text = Vec::new();
    while text.len() < len {
        text.extend(words[rng.usize(..words.len())].bytes());
    }
    text
}

/// A random walk in samples of one to four bytes.
fn wave(rng: &mut Rng, len: usize) -> Vec<u8> {
    let (width, mut level) = (rng.usize(1..=4), rng.i32(..));
    let sample = |_| {
        level = level.wrapping_add(rng.i32(-9..=9));
        level.to_le_bytes().into_iter().take(width)
    };
    (0..len.div_ceil(width)).flat_map(sample).collect()
}

pub fn default_args(codec: &Codec) -> Vec<u32> {
    codec.params.iter().map(|param| param.default).collect()
}

/// The lowest and highest value of a parameter.
pub fn bounds(values: &Values) -> (u32, u32) {
    match *values {
        Values::Range(low, high) => (low, high),
        Values::Words(words) => (0, words.len() as u32 - 1),
    }
}

/// Runs `check` on every codec and names all that fail.
/// Each has its own generator, so that adding a codec changes no other's cases.
pub fn for_each_codec(seed: u64, check: impl Fn(&'static Codec, &mut Rng)) {
    let fails = |codec: &&'static Codec| {
        let mut rng = Rng::with_seed(seed.rotate_left(8) ^ u64::from(codec.id));
        catch_unwind(AssertUnwindSafe(|| check(codec, &mut rng))).is_err()
    };
    let failed: Vec<_> = registry::all().filter(fails).map(|codec| codec.name).collect();
    assert!(failed.is_empty(), "with seed {seed}, these fail: {}", failed.join(", "));
}
