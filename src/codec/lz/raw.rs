//! The dictionary coders' way out for data that they cannot shrink: a payload as long as the data is
//! the data. Noise then neither grows nor costs the decoder a token for each byte.

use crate::codec::Result;

pub fn unless_shorter(data: &[u8], coded: Vec<u8>) -> Result<Vec<u8>> {
    Ok(if coded.len() < data.len() { coded } else { data.to_vec() })
}

pub fn or_decode(
    payload: &[u8],
    len: usize,
    decode: impl FnOnce() -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    if payload.len() == len { Ok(payload.to_vec()) } else { decode() }
}
