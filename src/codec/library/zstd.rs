//! One Zstandard frame. Each thread keeps its contexts, since making one costs more than a small chunk.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, DCtx};

use super::exactly;
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 2,
    name: "zstd",
    about: "The general work-horse: good ratios, and fast to decode at every level",
    role: Role::Coder,
    params: &[Param { name: "level", values: Values::Range(1, 22), default: 3, about: "effort" }],
    own: false,
    encode_kb_s: |args| match args[LEVEL_ARG] {
        ..=4 => 300_000,
        5..=9 => 60_000,
        10..=15 => 10_000,
        _ => 2_500,
    },
    encode,
    decode,
};

const LEVEL_ARG: usize = 0;

/// Higher levels need tens of megabytes, which no thread should hold on to.
const MAX_KEPT_LEVEL: u32 = 6;

thread_local! {
    static ENCODER: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECODER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(zstd_safe::compress_bound(data.len()));
    let mut compress =
        |context: &mut CCtx| context.compress(&mut out, data, args[LEVEL_ARG] as i32);
    let result = if args[LEVEL_ARG] <= MAX_KEPT_LEVEL {
        ENCODER.with_borrow_mut(compress)
    } else {
        compress(&mut CCtx::create())
    };
    result.map_err(|code| Error::Unsupported(zstd_safe::get_error_name(code).into()))?;
    Ok(out)
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(len);
    DECODER
        .with_borrow_mut(|context| context.decompress(&mut out, payload))
        .map_err(|code| Error::Corrupt(zstd_safe::get_error_name(code)))?;
    exactly(len, out)
}
