//! Block sorting: the Burrows-Wheeler transform, then move-to-front ranks and runs.

mod mixer;
mod runs;
mod transform;

use super::coder::Coder;
use super::stored_noise;
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Codec, Result, Role};
use transform::{MAX_BLOCK, Sorted};

pub static CODEC: Codec = Codec {
    id: 25,
    name: "bwt",
    about: "Block sorting: close to PPM on text, and several times faster",
    role: Role::Coder,
    params: &[],
    own: true,
    encode_kb_s: |_| 14_000,
    encode,
    decode,
};

/// The bits that hold a row of a block of `len` bytes.
fn row_bits(len: usize) -> u32 {
    len.next_power_of_two().ilog2()
}

fn encode(data: &[u8], _: &Args) -> Result<Vec<u8>> {
    stored_noise::encode(data, |data, out| {
        let mut encoder = Encoder::new(out);
        for block in data.chunks(MAX_BLOCK) {
            let sorted = Sorted::new(block)?;
            for &row in &sorted.starts {
                encoder.plain_bits(row, row_bits(block.len()));
            }
            runs::encode(&mut encoder, &sorted.column);
        }
        Ok(encoder.finish())
    })
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    stored_noise::decode(payload, len, |payload, len| {
        let mut decoder = Decoder::new(payload);
        let mut out = vec![0; len];
        for block in out.chunks_mut(MAX_BLOCK) {
            let len = block.len();
            let starts =
                (0..transform::lanes(len)).map(|_| decoder.plain_bits(0, row_bits(len))).collect();
            Sorted { starts, column: runs::decode(&mut decoder, len)? }.restore(block)?;
        }
        Ok(out)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_longer_than_a_block_round_trips() {
        let mut data = vec![0; MAX_BLOCK];
        data.extend_from_slice(b"abracadabra");
        assert!(decode(&encode(&data, &[]).unwrap(), &[], data.len()).unwrap() == data);
    }
}
