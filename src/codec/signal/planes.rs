//! Byte planes: the first byte of every record, then the second of every record, and so on.

use super::layout::{Layout, Number};
use super::measure::{BIT, plane_entropy, windows};
use super::predictive::given;
use super::{delta, detect};
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

const MAX_WIDTH: usize = 255;

pub static CODEC: Codec = Codec {
    id: 50,
    name: "planes",
    about: "Groups the bytes of records by position: for floats and wide integers",
    role: Role::Filter,
    params: &[Param {
        name: "width",
        values: Values::Range(0, MAX_WIDTH as u32),
        default: 0,
        about: "bytes in a record; 0 finds it",
    }],
    own: true,
    encode_kb_s: |_| 1_000_000,
    encode,
    decode,
};

const WIDTH_ARG: usize = 0;

fn find_width(data: &[u8]) -> usize {
    let sample = windows(data, 1, 4096, 1).next().unwrap_or_default();
    let widths =
        [1, 2, 3, 4, 8].into_iter().chain(detect::strides(data, 64, 256).into_iter().take(2));
    // A good plane has few values or changes slowly. More planes always fit a sample better, so
    // each must earn its place.
    let cost = |&width: &usize| {
        let bytes = Layout { channels: width, ..Layout::new(1, false, Number::Unsigned) };
        let steps = delta::differences(sample, &bytes);
        plane_entropy(sample, width) + plane_entropy(&steps, width) + width as u64 * 128 * BIT
    };
    widths.min_by_key(cost).unwrap_or(1)
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let width = given(args[WIDTH_ARG]).unwrap_or_else(|| find_width(data));
    let mut out = Vec::with_capacity(data.len() + 1);
    match width {
        2 => split::<2>(data, &mut out),
        4 => split::<4>(data, &mut out),
        _ => {
            for plane in 0..width {
                out.extend(data.chunks_exact(width).map(|record| record[plane]));
            }
        }
    }
    out.extend_from_slice(data.chunks_exact(width).remainder());
    out.push(width as u8);
    Ok(out)
}

/// A width that is known when compiling lets the loop use vectors.
fn split<const WIDTH: usize>(data: &[u8], out: &mut Vec<u8>) {
    let word = |record: &[u8; WIDTH]| {
        let mut bytes = [0; 4];
        bytes[..WIDTH].copy_from_slice(record);
        u32::from_le_bytes(bytes)
    };
    for plane in 0..WIDTH {
        out.extend(data.as_chunks().0.iter().map(|record| (word(record) >> (8 * plane)) as u8));
    }
}

fn join<const WIDTH: usize>(body: &[u8], out: &mut [u8]) {
    let records = out.as_chunks_mut::<WIDTH>().0;
    let count = records.len();
    let planes: [&[u8]; WIDTH] = std::array::from_fn(|plane| &body[plane * count..][..count]);
    for (index, record) in records.iter_mut().enumerate() {
        *record = std::array::from_fn(|plane| planes[plane][index]);
    }
}

/// The length of each plane in this filter's output.
pub fn plane_len(output: &[u8]) -> usize {
    output.split_last().map_or(0, |(width, body)| body.len() / usize::from(*width).max(1))
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let Some((body, &[width @ 1..=u8::MAX])) = payload.split_at_checked(len) else {
        return Err(Error::Corrupt("wrong length or width for planes"));
    };
    let width = usize::from(width);
    let records = len / width;
    let mut out = body.to_vec();
    match width {
        2 => join::<2>(body, &mut out),
        4 => join::<4>(body, &mut out),
        _ => {
            for plane in 0..width {
                for (record, byte) in out.chunks_exact_mut(width).zip(&body[plane * records..]) {
                    record[plane] = *byte;
                }
            }
        }
    }
    Ok(out)
}
