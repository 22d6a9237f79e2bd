//! Replaces each integer with its difference from the one a frame earlier.

use super::detect::{self, Search};
use super::layout::{Layout, MAX_CHANNELS, Number};
use super::predictive::{BIG_ENDIAN, ORDER, START, WIDTH, given};
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 49,
    name: "delta",
    about: "Differences between integers a stride apart: for samples, counters and fixed records",
    role: Role::Filter,
    params: &[
        WIDTH,
        ORDER,
        Param {
            name: "stride",
            values: Values::Range(0, 8 * MAX_CHANNELS as u32),
            default: 0,
            about: "bytes back to the integer to subtract, rounded up to the width; 0 finds it",
        },
        START,
    ],
    own: true,
    encode_kb_s: |_| 1_000_000,
    encode,
    decode,
};

const WIDTH_ARG: usize = 0;
const ORDER_ARG: usize = 1;
const STRIDE_ARG: usize = 2;
const START_ARG: usize = 3;

/// The settings follow the data, so that the next stage finds the samples where they were.
const TRAILER: usize = 3;

/// The arguments that leave the filter nothing to find.
pub fn arguments(layout: &Layout) -> [u32; 4] {
    let start = 1 + layout.skip % layout.width;
    let args = [layout.width, 1 + usize::from(layout.big_endian), layout.frame(), start];
    args.map(|arg| arg as u32)
}

/// The filter's output without its settings.
pub fn differences(data: &[u8], layout: &Layout) -> Vec<u8> {
    let mut out = Vec::with_capacity(data.len() + TRAILER);
    out.extend_from_slice(data);
    apply::<false>(&mut out, layout);
    out
}

fn settle(data: &[u8], args: &Args) -> Layout {
    let search = Search {
        width: given(args[WIDTH_ARG]),
        big_endian: given(args[ORDER_ARG]).map(|order| order == BIG_ENDIAN),
        skip: given(args[START_ARG]).map(|start| start - 1),
        ..Search::ANY
    };
    let mut strides = match given(args[STRIDE_ARG]) {
        Some(stride) => vec![stride],
        None => detect::strides(data, 64, 256).into_iter().take(2).chain([1, 2, 4, 8]).collect(),
    };
    let width = search.width.unwrap_or(1);
    strides.iter_mut().for_each(|stride| *stride = stride.next_multiple_of(width));
    let plain = Layout {
        channels: strides[0] / width,
        skip: search.skip.unwrap_or(0),
        ..Layout::new(width, search.big_endian == Some(true), Number::Signed)
    };
    let found = if args.contains(&0) { detect::quick(data, &search, &strides) } else { None };
    let layout = found.unwrap_or(plain);
    Layout { skip: layout.skip % layout.width, ..layout }
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let layout = settle(data, args);
    let mut out = differences(data, &layout);
    out.push(((layout.width - 1) | usize::from(layout.big_endian) << 3 | layout.skip << 4) as u8);
    out.extend((layout.channels as u16).to_le_bytes());
    Ok(out)
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let Some((body, &[first, low, high])) = payload.split_at_checked(len) else {
        return Err(Error::Corrupt("wrong length for delta"));
    };
    let layout = Layout {
        channels: u16::from_le_bytes([low, high]).into(),
        skip: usize::from(first >> 4),
        ..Layout::new(usize::from(first & 7) + 1, first & 8 != 0, Number::Signed)
    };
    if layout.channels == 0 || layout.skip >= layout.width {
        return Err(Error::Corrupt("impossible delta settings"));
    }
    let mut out = body.to_vec();
    apply::<true>(&mut out, &layout);
    Ok(out)
}

fn apply<const UNDO: bool>(data: &mut [u8], layout: &Layout) {
    let data = data.get_mut(layout.skip..).unwrap_or_default();
    let run = match layout.width {
        1 => run::<1, UNDO>,
        2 => run::<2, UNDO>,
        3 => run::<3, UNDO>,
        4 => run::<4, UNDO>,
        5 => run::<5, UNDO>,
        6 => run::<6, UNDO>,
        7 => run::<7, UNDO>,
        _ => run::<8, UNDO>,
    };
    run(data, layout.channels, layout.big_endian);
}

/// Takes one channel at a time, which keeps the previous value in a register, and a block at a
/// time, which keeps the frames in the cache.
fn run<const WIDTH: usize, const UNDO: bool>(data: &mut [u8], channels: usize, big_endian: bool) {
    let mut previous = vec![0u64; channels];
    for block in data.as_chunks_mut::<WIDTH>().0.chunks_mut(4096usize.next_multiple_of(channels)) {
        for (channel, slot) in previous.iter_mut().enumerate() {
            let mut last = *slot;
            for sample in block.iter_mut().skip(channel).step_by(channels) {
                let turn = |bits: u64| {
                    if big_endian { (bits << (64 - 8 * WIDTH)).swap_bytes() } else { bits }
                };
                let mut bytes = [0; 8];
                bytes[..WIDTH].copy_from_slice(sample);
                let value = turn(u64::from_le_bytes(bytes));
                let result = if UNDO { value.wrapping_add(last) } else { value.wrapping_sub(last) };
                last = if UNDO { result } else { value };
                sample.copy_from_slice(&turn(result).to_le_bytes()[..WIDTH]);
            }
            *slot = last;
        }
    }
}
