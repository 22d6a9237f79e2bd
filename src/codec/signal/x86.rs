//! Makes the targets of x86-64 calls and RIP-relative operands absolute, so that they repeat.

use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 51,
    name: "x86",
    about: "Makes branch and data addresses absolute: for x86-64 machine code",
    role: Role::Filter,
    params: &[],
    own: true,
    encode_kb_s: |_| 800_000,
    // Operands may overlap in data that is not code, so the decoder retraces the steps in reverse.
    encode: |data, _| Ok(convert(data, sites(data).rev(), make_absolute)),
    decode,
};

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    if payload.len() != len {
        return Err(Error::Corrupt("wrong length for x86"));
    }
    Ok(convert(payload, sites(payload), make_relative))
}

const CALL: u8 = 0xe8;

/// For the two bytes before an operand and for its last: bit 0 if the byte suits a call, and bit 1
/// if it suits a RIP-relative MOV or LEA. Tables leave the scan with one rarely taken branch.
static SIGNS: [[u8; 256]; 3] = {
    let mut signs = [[1; 256], [0; 256], [0; 256]];
    (signs[0][0x89], signs[0][0x8b], signs[0][0x8d]) = (3, 3, 3);
    signs[1][CALL as usize] = 1;
    let mut register = 0;
    while register < 8 {
        signs[1][register << 3 | 0x05] = 2;
        register += 1;
    }
    (signs[2][0x00], signs[2][0xff]) = (3, 3);
    signs
};

/// Where an operand could start.
fn sites(data: &[u8]) -> std::ops::Range<usize> {
    2..data.len().saturating_sub(3)
}

/// Whether the last four of these bytes are an address within 16 MiB of the instruction.
#[inline]
fn has_operand(bytes: &[u8; 6]) -> bool {
    SIGNS[0][usize::from(bytes[0])]
        & SIGNS[1][usize::from(bytes[1])]
        & SIGNS[2][usize::from(bytes[5])]
        != 0
}

fn convert(
    data: &[u8],
    sites: impl Iterator<Item = usize>,
    change: impl Fn([u8; 4], u32) -> [u8; 4],
) -> Vec<u8> {
    let mut out = data.to_vec();
    for at in sites {
        if let Some(bytes) = out[at - 2..].first_chunk_mut().filter(|bytes| has_operand(bytes)) {
            let [_, _, operand @ ..] = bytes;
            *operand = change(*operand, at as u32);
        }
    }
    out
}

/// Copies bit 24 upwards, which keeps the top byte 00 or FF.
fn extend(address: u32) -> [u8; 4] {
    ((address << 7) as i32 >> 7).to_le_bytes()
}

/// The steadier bytes of the address go first, where they help to predict the rest.
fn make_absolute(operand: [u8; 4], at: u32) -> [u8; 4] {
    let [low, middle, high, sign] = extend(u32::from_le_bytes(operand).wrapping_add(at));
    [high, middle, low, sign]
}

fn make_relative([high, middle, low, sign]: [u8; 4], at: u32) -> [u8; 4] {
    extend(u32::from_le_bytes([low, middle, high, sign]).wrapping_sub(at))
}

/// Whether `sample` has as many near calls and 64-bit moves as compiled code does.
pub fn resembles(sample: &[u8]) -> bool {
    let is_sign = |bytes: &&[u8; 5]| {
        (bytes[0] == CALL) & matches!(bytes[4], 0x00 | 0xff)
            | (bytes[0] & 0xfa == 0x48) & matches!(bytes[1], 0x83 | 0x89 | 0x8b | 0x8d)
    };
    sample.array_windows().filter(is_sign).count() * 100 > sample.len()
}
