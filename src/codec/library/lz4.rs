//! One LZ4 block.

use super::exactly;
use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 1,
    name: "lz4",
    about: "The fastest to decode: for databases and disk images",
    role: Role::Coder,
    params: &[],
    own: false,
    encode_kb_s: |_| 450_000,
    encode: |data, _| Ok(lz4_flex::block::compress(data)),
    decode,
};

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let out = lz4_flex::block::decompress(payload, len);
    exactly(len, out.map_err(|_| Error::Corrupt("not an LZ4 block"))?)
}
