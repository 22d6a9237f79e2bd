//! Move-to-front: each byte becomes its rank in a list of the bytes most recently seen.

use std::array;

use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 4,
    name: "mtf",
    about: "Turns recently seen bytes into small numbers: a filter for data whose alphabet drifts",
    role: Role::Filter,
    params: &[],
    own: true,
    encode_kb_s: |_| 80_000,
    encode,
    decode,
};

fn encode(data: &[u8], _: &Args) -> Result<Vec<u8>> {
    // Updating every rank vectorises, and unlike a search it costs the same for any byte.
    let mut ranks: [u8; 256] = array::from_fn(|byte| byte as u8);
    let promote = |byte: &u8| {
        let rank = ranks[usize::from(*byte)];
        if rank != 0 {
            for other in &mut ranks {
                *other =
                    if *other == rank { 0 } else { other.wrapping_add((*other < rank).into()) };
            }
        }
        rank
    };
    Ok(data.iter().map(promote).collect())
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    if payload.len() != len {
        return Err(Error::Corrupt("wrong decoded length"));
    }
    let mut list: [u8; 256] = array::from_fn(|byte| byte as u8);
    let promote = |rank: &u8| {
        let byte = list[usize::from(*rank)];
        list.copy_within(..usize::from(*rank), 1);
        list[0] = byte;
        byte
    };
    Ok(payload.iter().map(promote).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_becomes_its_rank_and_zeros() {
        let data = [0, 0, 1, 1, 1, 2, 2, 3, 3, 1, 0];
        assert_eq!(encode(&data, &[]).unwrap(), [0, 0, 1, 0, 0, 2, 0, 3, 0, 2, 3]);
    }
}
