//! One raw LZMA2 stream, without the `.xz` container. The chunk's length sets the size of the dictionary.

use liblzma::stream::{Action, Filters, LzmaOptions, Status, Stream};

use super::exactly;
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values};

pub static CODEC: Codec = Codec {
    id: 53,
    name: "xz",
    about: "LZMA2: smaller than zstd on binaries and long repeats, and slower to decode",
    role: Role::Coder,
    params: &[
        Param { name: "level", values: Values::Range(0, 9), default: 6, about: "effort" },
        Param {
            name: "align",
            values: Values::Words(&["1", "2", "4", "8", "16"]),
            default: 0,
            about: "the multiple of bytes at which the data's fields start",
        },
    ],
    own: false,
    encode_kb_s: |args| if args[LEVEL_ARG] <= 3 { 12_000 } else { 2_500 },
    encode,
    decode,
};

const LEVEL_ARG: usize = 0;
const ALIGN_ARG: usize = 1;

/// The least that the library takes.
const MIN_DICTIONARY: usize = 4 << 10;
/// An encoder needs twelve times its dictionary.
const MAX_ENCODER_DICTIONARY: usize = 8 << 20;
/// Shorter matches are compared with their rivals. The library's 64 loses a percent on versions of a file.
const NICE_MATCH: u32 = 128;

fn filters(mut options: LzmaOptions, dictionary: usize) -> Filters {
    options.dict_size(dictionary.max(MIN_DICTIONARY) as u32);
    let mut filters = Filters::new();
    filters.lzma2(&options);
    filters
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let unsupported = |error: liblzma::stream::Error| Error::Unsupported(error.to_string());
    let mut options = LzmaOptions::new_preset(args[LEVEL_ARG]).map_err(unsupported)?;
    options.position_bits(args[ALIGN_ARG]).nice_len(NICE_MATCH);
    let filters = filters(options, data.len().min(MAX_ENCODER_DICTIONARY));
    let mut stream = Stream::new_raw_encoder(&filters).map_err(unsupported)?;
    let mut out = Vec::new();
    loop {
        out.reserve(data.len() / 4 + MIN_DICTIONARY);
        let rest = &data[stream.total_in() as usize..];
        let status = stream.process_vec(rest, &mut out, Action::Finish).map_err(unsupported)?;
        if status == Status::StreamEnd {
            return Ok(out);
        }
    }
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let corrupt = |_| Error::Corrupt("bad LZMA2 stream");
    let mut stream = Stream::new_raw_decoder(&filters(LzmaOptions::new(), len)).map_err(corrupt)?;
    // The spare byte lets the decoder go on to the end mark.
    let mut out = Vec::with_capacity(len + 1);
    match stream.process_vec(payload, &mut out, Action::Finish).map_err(corrupt)? {
        Status::StreamEnd => exactly(len, out),
        _ => Err(Error::Corrupt("the LZMA2 stream is cut short or too long")),
    }
}
