//! Run-length coding: three equal bytes are followed by the number of further copies.

use crate::codec::{Args, Codec, Error, Result, Role, varint};

pub static CODEC: Codec = Codec {
    id: 3,
    name: "rle",
    about: "Shortens runs of one byte: for sparse data, and for scans as rle+huffman",
    role: Role::Filter,
    params: &[],
    own: true,
    encode_kb_s: |_| 600_000,
    encode,
    decode,
};

const RUN: usize = 3;

/// The length of `data` up to the end of its first three equal bytes.
fn through_first_run(data: &[u8]) -> Option<usize> {
    data.array_windows().position(|[a, b, c]| (a ^ b) | (b ^ c) == 0).map(|start| start + RUN)
}

fn encode(mut data: &[u8], _: &Args) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(data.len());
    while let Some(end) = through_first_run(data) {
        let copies = data[end..].iter().take_while(|byte| **byte == data[end - 1]).count();
        out.extend_from_slice(&data[..end]);
        varint::put(&mut out, copies as u64);
        data = &data[end + copies..];
    }
    out.extend_from_slice(data);
    Ok(out)
}

fn decode(mut payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(len);
    while let Some(end) = through_first_run(payload) {
        let byte = payload[end - 1];
        out.extend_from_slice(&payload[..end]);
        payload = &payload[end..];
        let total = varint::take(&mut payload)
            .and_then(|copies| copies.checked_add(out.len() as u64))
            .filter(|total| *total <= len as u64)
            .ok_or(Error::Corrupt("a run passes the end"))?;
        out.resize(total as usize, byte);
    }
    if out.len() + payload.len() != len {
        return Err(Error::Corrupt("wrong decoded length"));
    }
    out.extend_from_slice(payload);
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_runs_of_three_carry_a_count() {
        assert_eq!(encode(b"abbcccddddddde", &[]).unwrap(), b"abbccc\0ddd\x04e");
    }

    #[test]
    fn run_past_the_stated_length_is_rejected() {
        assert_eq!(decode(b"aaa\x02", &[], 5).unwrap(), b"aaaaa");
        assert!(decode(b"aaa\x03", &[], 5).is_err());
        assert!(decode(b"aaa\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", &[], 5).is_err());
    }
}
