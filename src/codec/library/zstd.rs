//! One Zstandard frame. Each thread keeps its contexts, since making one costs more than a small chunk.

use std::cell::RefCell;

use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective;
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, InBuffer, OutBuffer, ResetDirective};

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

/// At this level, planes are searched for next to no repeats. The short ones that come by chance among
/// exponents cost more than their bytes would, and finding them takes most of the time.
pub const QUICK_LEVEL: u32 = 1;
const QUICK_SEARCH: [CParameter; 2] = [CParameter::MinMatch(7), CParameter::HashLog(6)];
/// At that level a new Huffman code may start this often, as the scale changes from tensor to tensor.
const QUICK_BLOCK: usize = 32 << 10;
/// A shorter plane gains less from a code of its own than the code costs.
const MIN_PLANE: usize = 1 << 10;

thread_local! {
    static ENCODER: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECODER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let level = args[LEVEL_ARG];
    let mut out = Vec::with_capacity(zstd_safe::compress_bound(data.len()));
    with_encoder(level, |context| context.compress(&mut out, data, level as i32))?;
    Ok(out)
}

/// An ordinary frame in which each plane of `plane_len` bytes starts a block, and so gets a code of its own.
pub fn encode_planes(data: &[u8], args: &Args, plane_len: usize) -> Result<Vec<u8>> {
    if plane_len < MIN_PLANE {
        return encode(data, args);
    }
    let level = args[LEVEL_ARG];
    let is_quick = level == QUICK_LEVEL;
    let block_len = plane_len.div_ceil(if is_quick { plane_len.div_ceil(QUICK_BLOCK) } else { 1 });
    // The bound allows 4 bytes a kilobyte, and a block's header takes 3.
    let mut out = Vec::with_capacity(zstd_safe::compress_bound(data.len()) + MIN_PLANE);
    with_encoder(level, |context| {
        context.reset(ResetDirective::SessionAndParameters)?;
        context.set_parameter(CParameter::CompressionLevel(level as i32))?;
        for parameter in QUICK_SEARCH.into_iter().filter(|_| is_quick) {
            context.set_parameter(parameter)?;
        }
        context.set_pledged_src_size(Some(data.len() as u64))?;
        let mut output = OutBuffer::around(&mut out);
        for block in data.chunks(plane_len).flat_map(|plane| plane.chunks(block_len)) {
            let flush = ZSTD_EndDirective::ZSTD_e_flush;
            context.compress_stream2(&mut output, &mut InBuffer::around(block), flush)?;
        }
        context.end_stream(&mut output)
    })
    .and_then(|unwritten| match unwritten {
        0 => Ok(out),
        _ => Err(Error::Unsupported("the planes outgrew their buffer".into())),
    })
}

fn with_encoder(
    level: u32,
    work: impl FnOnce(&mut CCtx<'static>) -> zstd_safe::SafeResult,
) -> Result<usize> {
    let result = if level <= MAX_KEPT_LEVEL {
        ENCODER.with_borrow_mut(work)
    } else {
        work(&mut CCtx::create())
    };
    result.map_err(|code| Error::Unsupported(zstd_safe::get_error_name(code).into()))
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(len);
    DECODER
        .with_borrow_mut(|context| context.decompress(&mut out, payload))
        .map_err(|code| Error::Corrupt(zstd_safe::get_error_name(code)))?;
    exactly(len, out)
}
