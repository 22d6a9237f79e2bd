//! Takes long repeats out, at any distance, and leaves the rest as it is for a model.
//!
//! A context model pays a little for every byte of a copy, and spends time and memory on it too.

use super::copy::{Match, common_len};
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values, varint};

pub static CODEC: Codec = Codec {
    id: 55,
    name: "repeats",
    about: "Takes out long repeats at any distance: in front of ppmd or bwt, for versions of a file",
    role: Role::Filter,
    params: &[Param {
        name: "shortest",
        values: Values::Range(KEY as u32, 65_535),
        default: 256,
        about: "the shortest repeat in bytes that is taken out",
    }],
    own: true,
    encode_kb_s: |_| 100_000,
    encode,
    decode,
};

const SHORTEST_ARG: usize = 0;

/// Repeats are found by this many bytes.
const KEY: usize = 32;
/// Keys are remembered this far apart, and looked up everywhere.
const KEY_SPACING: usize = 8;
/// A repeat that starts at an earlier key has been found there, or was hidden by this much at most.
const MAX_LOOK_BACK: usize = 1 << 10;

#[derive(Debug, Clone, Copy)]
struct Repeat {
    start: usize,
    copy: Match,
}

impl Repeat {
    /// The repeat that holds the key at `at`, and starts no earlier than `floor`.
    fn around(data: &[u8], at: usize, distance: usize, floor: usize) -> Option<Self> {
        let source = at.checked_sub(distance).filter(|_| distance > 0)?;
        let after = common_len(&data[at..], &data[source..]);
        if after < KEY {
            return None;
        }
        let pairs = data[floor..at].iter().rev().zip(data[..source].iter().rev());
        let before = pairs.take(MAX_LOOK_BACK).take_while(|(a, b)| a == b).count();
        Some(Self { start: at - before, copy: Match { distance, len: before + after } })
    }

    fn end(self) -> usize {
        self.start + self.copy.len
    }
}

fn slot(key: &[u8; KEY], bits: u32) -> usize {
    let fold = |hash: u64, word: &[u8; 8]| {
        (hash.rotate_left(29) ^ u64::from_le_bytes(*word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (key.as_chunks().0.iter().fold(0, fold) >> (64 - bits)) as usize
}

/// In order and without overlap.
fn find(data: &[u8], shortest: usize) -> Vec<Repeat> {
    let bits = (data.len() / KEY_SPACING).max(2).ilog2() + 1;
    let mut latest = vec![0u32; 1 << bits];
    let mut repeats: Vec<Repeat> = Vec::new();
    // The longest so far, which is taken once every phase of the remembered keys has had its turn.
    let mut best: Option<Repeat> = None;
    let mut take_at = 0;
    // Where the last repeat that was too short ends. Measuring it again at each byte would be quadratic.
    let mut short_ends = [0; 2];
    for (at, key) in data.array_windows().enumerate() {
        let done = repeats.last().map_or(0, |last| last.end());
        if at >= done {
            // After a small edit, a version goes on at the same distance.
            let last_distance = repeats.last().map_or(0, |last| last.copy.distance);
            let distances = [last_distance, at - latest[slot(key, bits)] as usize];
            for (distance, short_end) in distances.into_iter().zip(&mut short_ends) {
                if at + KEY <= *short_end {
                    continue;
                }
                let Some(found) = Repeat::around(data, at, distance, done) else { continue };
                if found.copy.len < shortest {
                    *short_end = found.end();
                } else if best.is_none() {
                    best = Some(found);
                    take_at = at + KEY_SPACING;
                } else if best.is_some_and(|best| best.copy.len < found.copy.len) {
                    best = Some(found);
                }
            }
            if at >= take_at {
                repeats.extend(best.take());
            }
        }
        if at.is_multiple_of(KEY_SPACING) {
            latest[slot(key, bits)] = at as u32;
        }
    }
    repeats.extend(best);
    repeats
}

/// The percentage of `data` that lies in repeats of `shortest` bytes or more.
pub fn covered_percent(data: &[u8], shortest: usize) -> usize {
    let covered: usize = find(data, shortest).iter().map(|repeat| repeat.copy.len).sum();
    covered * 100 / data.len().max(1)
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let repeats = find(data, args[SHORTEST_ARG] as usize);
    let mut out = Vec::with_capacity(data.len() + 1);
    varint::put(&mut out, repeats.len() as u64);
    let (mut lens, mut changes, mut gaps) = (Vec::new(), Vec::new(), Vec::new());
    let (mut done, mut distance) = (0, 0);
    for repeat in &repeats {
        let change = repeat.copy.distance as i64 - distance as i64;
        varint::put(&mut out, (repeat.start - done) as u64);
        varint::put(&mut lens, repeat.copy.len as u64);
        varint::put(&mut changes, (change << 1 ^ change >> 63) as u64);
        gaps.push(&data[done..repeat.start]);
        done = repeat.end();
        distance = repeat.copy.distance;
    }
    for part in [&lens[..], &changes[..]].into_iter().chain(gaps).chain([&data[done..]]) {
        out.extend_from_slice(part);
    }
    Ok(out)
}

const CUT_SHORT: Error = Error::Corrupt("the list of repeats is cut short or out of range");

fn take_number(input: &mut &[u8]) -> Result<usize> {
    let number = varint::take(input).and_then(|number| u32::try_from(number).ok());
    number.map(|number| number as usize).ok_or(CUT_SHORT)
}

/// Gives `input` as it was, and moves it past `count` numbers.
fn take_column<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    let column = *input;
    for _ in 0..count {
        take_number(input)?;
    }
    Ok(column)
}

fn decode(mut payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let count = take_number(&mut payload)?;
    let mut gaps = take_column(&mut payload, count)?;
    let mut lens = take_column(&mut payload, count)?;
    let mut changes = take_column(&mut payload, count)?;
    let mut out = Vec::with_capacity(len);
    let mut distance = 0usize;
    for _ in 0..count {
        out.extend_from_slice(payload.split_off(..take_number(&mut gaps)?).ok_or(CUT_SHORT)?);
        let change = take_number(&mut changes)? as isize;
        distance = distance.wrapping_add_signed(change >> 1 ^ -(change & 1));
        Match { distance, len: take_number(&mut lens)? }.replay(&mut out, len)?;
    }
    if out.len() + payload.len() != len {
        return Err(Error::Corrupt("wrong decoded length"));
    }
    out.extend_from_slice(payload);
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::signal::synthetic::noise;

    #[test]
    fn an_edited_version_costs_little_more_than_its_edits() {
        let first = noise(50_000, 1);
        let second =
            [&first[..9000], b"new", &first[9000..30_000], b"?", &first[30_001..]].concat();
        let data = [&first[..], &noise(777, 2), &second].concat();
        let filtered = encode(&data, &[256]).unwrap();
        assert!(filtered.len() < first.len() + 777 + 40, "{}", filtered.len());
        assert!(decode(&filtered, &[], data.len()).unwrap() == data);
    }

    #[test]
    fn short_repeats_are_left_to_the_model() {
        let data = [noise(200, 1), noise(900, 2), noise(200, 1)].concat();
        assert_eq!(encode(&data, &[256]).unwrap(), [&[0], &data[..]].concat());
    }
}
