//! `bilevel`: packed black-and-white pixels, each coded under a mix of 2-D neighbourhoods.

mod model;
mod row;

pub(crate) use row::detect;

use super::coder::BitCoder;
use super::kernel::{Kernel, Task, run_fastest};
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Codec, Error, Param, Result, Role, Values, varint};
use model::Model;

/// The longest row, in bytes.
const MAX_ROW: u32 = 65535;

pub static CODEC: Codec = Codec {
    id: 41,
    name: "bilevel",
    about: "JBIG-style 2-D contexts, for scans and faxes with one bit to a pixel",
    role: Role::Coder,
    params: &[Param {
        name: "row",
        values: Values::Range(0, MAX_ROW),
        default: 0,
        about: "bytes in a row of pixels, or 0 to find out",
    }],
    own: true,
    encode_kb_s: |_| 4_000,
    encode,
    decode,
};

const ROW_ARG: usize = 0;

/// One pass over `len` bytes, in either direction. A decoder has no `known` bytes.
struct Pass<'a, C> {
    coder: &'a mut C,
    known: &'a [u8],
    len: usize,
    row: usize,
}

impl<C: BitCoder> Task for Pass<'_, C> {
    type Output = Vec<u8>;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> Vec<u8> {
        let mut model = Model::new(self.row, self.len);
        let mut past = Vec::with_capacity(self.len);
        for index in 0..self.len {
            let known = self.known.get(index).copied().unwrap_or(0);
            past.push(model.code(kernel, self.coder, &past, known));
        }
        past
    }
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let mut header = Vec::new();
    let mut row = args[ROW_ARG] as usize;
    if row == 0 {
        row = row::find(data);
        varint::put(&mut header, row as u64);
    }
    let mut coder = Encoder::new(header);
    run_fastest(Pass { coder: &mut coder, known: data, len: data.len(), row });
    Ok(coder.finish())
}

fn decode(mut payload: &[u8], args: &Args, len: usize) -> Result<Vec<u8>> {
    let row =
        if args[ROW_ARG] == 0 { varint::take(&mut payload) } else { Some(args[ROW_ARG].into()) };
    let row = row.filter(|row| (1..=MAX_ROW.into()).contains(row));
    let row = row.ok_or(Error::Corrupt("impossible row length"))? as usize;
    Ok(run_fastest(Pass { coder: &mut Decoder::new(payload), known: &[], len, row }))
}

#[cfg(test)]
mod tests {
    use super::super::kernel::Portable;
    use super::*;

    /// Scattered discs, as a stand-in for a scan.
    pub fn page(row: usize, height: usize) -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(row as u64);
        let mut page = vec![0; row * height];
        for _ in 0..row * height / 60 {
            let (left, top, size) = (rng.usize(..row * 8), rng.usize(..height), rng.usize(5..16));
            for (x, y) in (0..size * size).map(|index| (index % size, index / size)) {
                if (2 * x).abs_diff(size).pow(2) + (2 * y).abs_diff(size).pow(2) < size * size {
                    let pixel = ((top + y) * row * 8 + left + x) % (page.len() * 8);
                    page[pixel / 8] |= 0x80 >> (pixel % 8);
                }
            }
        }
        page
    }

    #[test]
    fn portable_kernel_writes_the_same_bitstream() {
        let page = page(50, 200);
        let mut coder = Encoder::new(Vec::new());
        Pass { coder: &mut coder, known: &page, len: page.len(), row: 50 }.run(Portable);
        assert_eq!(coder.finish(), encode(&page, &[50]).unwrap());
    }

    #[test]
    fn any_row_length_round_trips_and_the_right_one_is_smallest() {
        let page = page(50, 200);
        let right = encode(&page, &[50]).unwrap().len();
        for row in [0, 1, 2, 49, MAX_ROW] {
            let payload = encode(&page, &[row]).unwrap();
            assert_eq!(decode(&payload, &[row], page.len()).unwrap(), page);
            assert!(if row == 0 { payload.len() == right + 1 } else { payload.len() > right });
        }
    }

    #[test]
    fn missing_zero_or_huge_row_length_is_rejected() {
        for payload in [&[][..], &[0, 1], &[0x80, 0x80, 4, 1]] {
            assert!(decode(payload, &[0], 10).is_err());
        }
    }
}
