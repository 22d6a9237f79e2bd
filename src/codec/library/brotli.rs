//! One Brotli stream.

use brotli::enc::{BrotliEncoderParams, StandardAlloc};
use brotli::{BrotliDecompressStream, BrotliResult, BrotliState};

use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 12,
    name: "brotli",
    about: "LZ77 with a built-in dictionary of words and markup: for small text and web files",
    role: Role::Coder,
    params: &[Param { name: "level", values: Values::Range(0, 11), default: 6, about: "effort" }],
    own: false,
    encode_kb_s: |args| match args[LEVEL_ARG] {
        ..=1 => 85_000,
        2..=4 => 50_000,
        5..=6 => 27_000,
        7..=9 => 5_000,
        10 => 900,
        _ => 500,
    },
    encode,
    decode,
};

const LEVEL_ARG: usize = 0;

fn encode(mut data: &[u8], args: &Args) -> Result<Vec<u8>> {
    // The window sizes the tables on both sides, so it is no larger than the data needs.
    let window = (data.len() + 16).next_power_of_two().ilog2().clamp(18, 24);
    let params = BrotliEncoderParams {
        quality: args[LEVEL_ARG] as i32,
        lgwin: window as i32,
        size_hint: data.len(),
        ..BrotliEncoderParams::default()
    };
    let mut out = Vec::new();
    brotli::BrotliCompress(&mut data, &mut out, &params)
        .map_err(|error| Error::Unsupported(error.to_string()))?;
    Ok(out)
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    // The strict decoder refuses the large-window extension, which may ask for a gigabyte.
    let heap = StandardAlloc::default();
    let mut state = BrotliState::new_strict(heap, heap, heap);
    let mut out = vec![0; len];
    let (mut unread, mut unfilled) = (payload.len(), len);
    let result = BrotliDecompressStream(
        &mut unread,
        &mut 0,
        payload,
        &mut unfilled,
        &mut 0,
        &mut out,
        &mut 0,
        &mut state,
    );
    match result {
        BrotliResult::ResultSuccess if unread == 0 && unfilled == 0 => Ok(out),
        _ => Err(Error::Corrupt("not a Brotli stream of the stated length")),
    }
}
