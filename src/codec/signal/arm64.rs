//! Makes the targets of ARM64 `BL` and `ADRP` absolute, so that they repeat.

use super::measure::windows;
use crate::codec::{Args, Codec, Error, Result, Role};

pub static CODEC: Codec = Codec {
    id: 52,
    name: "arm64",
    about: "Makes call and page addresses absolute: for ARM64 machine code",
    role: Role::Filter,
    params: &[],
    own: true,
    encode_kb_s: |_| 1_000_000,
    encode,
    decode,
};

const BL: u32 = 0b10_0101;

fn encode(data: &[u8], _: &Args) -> Result<Vec<u8>> {
    let count = |skip: &usize| windows(data, 16, 1024, 4).map(|w| signs(w, *skip)).sum::<usize>();
    let skip = (0..4).rev().max_by_key(count).unwrap_or(0);
    let mut out = [data, &[skip as u8]].concat();
    convert(&mut out[..data.len()], skip, u32::wrapping_add);
    Ok(out)
}

fn decode(payload: &[u8], _: &Args, len: usize) -> Result<Vec<u8>> {
    let Some((body, &[skip @ 0..4])) = payload.split_at_checked(len) else {
        return Err(Error::Corrupt("wrong length or alignment for arm64"));
    };
    let mut out = body.to_vec();
    convert(&mut out, skip.into(), u32::wrapping_sub);
    Ok(out)
}

fn convert(data: &mut [u8], skip: usize, change: impl Fn(u32, u32) -> u32) {
    let words = data.get_mut(skip..).unwrap_or_default().as_chunks_mut().0;
    for (index, bytes) in (0..).zip(words) {
        let word = u32::from_le_bytes(*bytes);
        if word >> 26 == BL {
            *bytes = (BL << 26 | change(word, index) & 0x03ff_ffff).to_le_bytes();
        } else if word & 0x9f00_0000 == 0x9000_0000 && matches!(word >> 20 & 15, 0 | 15) {
            // An ADRP within 512 MiB: 18 bits of page number, sign-extended to 21.
            let page = change(word >> 29 & 3 | word >> 3 & 0x1f_fffc, index >> 10);
            let page = ((page << 14) as i32 >> 14) as u32;
            *bytes =
                (word & 0x9f00_001f | (page & 3) << 29 | (page & 0x1f_fffc) << 3).to_le_bytes();
        }
    }
}

/// Counts near calls, returns, register moves and 64-bit loads and stores.
fn signs(data: &[u8], skip: usize) -> usize {
    let words = data.get(skip..).unwrap_or_default().as_chunks().0;
    let is_sign = |word: &u32| {
        matches!(word >> 22, 0x250 | 0x25f | 0x3e4 | 0x3e5)
            | (word & 0x7fe0_ffe0 == 0x2a00_03e0)
            | (*word == 0xd65f_03c0)
    };
    words.iter().map(|bytes| u32::from_le_bytes(*bytes)).filter(is_sign).count()
}

/// Whether `sample` reads as compiled code at some alignment.
pub fn resembles(sample: &[u8]) -> bool {
    (0..4).any(|skip| signs(sample, skip) * 40 > sample.len())
}
