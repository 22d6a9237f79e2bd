//! PPM with information inheritance: the library's variant I, with noise stored apart.

use std::io::{Read, Write};

use ppmd_rust::{Ppmd8Decoder, Ppmd8Encoder, RestoreMethod};

use super::{MEMORY, mebibytes, stored_noise};
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 24,
    name: "ppmd",
    about: "PPMII: very small text and source code, at a few megabytes a second both ways",
    role: Role::Coder,
    params: &[
        Param {
            name: "order",
            values: Values::Range(2, 16),
            default: 16,
            about: "the longest context in bytes",
        },
        MEMORY,
    ],
    own: false,
    encode_kb_s: |_| 5_000,
    encode,
    decode,
};

const ORDER_ARG: usize = 0;
const MEMORY_ARG: usize = 1;

/// The limit, or less for a chunk that is too short to fill it.
fn model_bytes(args: &Args, len: usize) -> u32 {
    mebibytes(args[MEMORY_ARG]).min(len.saturating_mul(64).saturating_add(64 << 10)) as u32
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    stored_noise::encode(data, |data, out| {
        let memory = model_bytes(args, data.len());
        let mut encoder = Ppmd8Encoder::new(out, args[ORDER_ARG], memory, RestoreMethod::Restart)
            .map_err(|error| Error::Unsupported(error.to_string()))?;
        let finished = encoder.write_all(data).and_then(|()| encoder.finish(false));
        finished.map_err(|error| Error::Unsupported(error.to_string()))
    })
}

fn decode(payload: &[u8], args: &Args, len: usize) -> Result<Vec<u8>> {
    stored_noise::decode(payload, len, |payload, len| {
        let memory = model_bytes(args, len);
        let mut decoder =
            Ppmd8Decoder::new(payload, args[ORDER_ARG], memory, RestoreMethod::Restart)
                .map_err(|_| Error::Corrupt("the PPMd decoder cannot start"))?;
        let mut out = vec![0; len];
        decoder.read_exact(&mut out).map_err(|_| Error::Corrupt("bad or short PPMd stream"))?;
        Ok(out)
    })
}
