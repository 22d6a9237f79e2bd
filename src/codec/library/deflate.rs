//! One raw DEFLATE stream.

use std::io::Write;

use flate2::write::DeflateEncoder;
use flate2::{Compression, Decompress, FlushDecompress, Status};

use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 11,
    name: "deflate",
    about: "The method of gzip and zip: a familiar yardstick, which zstd beats on speed and size",
    role: Role::Coder,
    params: &[Param { name: "level", values: Values::Range(1, 9), default: 9, about: "effort" }],
    own: false,
    encode_kb_s: |args| match args[LEVEL_ARG] {
        1 => 125_000,
        2..=4 => 50_000,
        5..=6 => 22_000,
        _ => 16_000,
    },
    encode,
    decode,
};

const LEVEL_ARG: usize = 0;

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::new(args[LEVEL_ARG]));
    let result = encoder.write_all(data).and_then(|()| encoder.finish());
    result.map_err(|error| Error::Unsupported(error.to_string()))
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(len);
    let mut decoder = Decompress::new(false);
    match decoder.decompress_vec(payload, &mut out, FlushDecompress::Finish) {
        Ok(Status::StreamEnd) if out.len() == len && decoder.total_in() == payload.len() as u64 => {
            Ok(out)
        }
        _ => Err(Error::Corrupt("not a DEFLATE stream of the stated length")),
    }
}
