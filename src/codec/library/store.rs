//! No coding.

use super::exactly;
use crate::codec::{Codec, Role};

pub static CODEC: Codec = Codec {
    id: 0,
    name: "store",
    about: "No coding: for data that is already compressed or encrypted",
    role: Role::Coder,
    params: &[],
    own: false,
    encode_kb_s: |_| 4_000_000,
    encode: |data, _| Ok(data.to_vec()),
    decode: |payload, _, len| exactly(len, payload.to_vec()),
};
