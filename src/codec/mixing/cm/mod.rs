//! `cm`: bytes coded bit by bit under a mix of order, word, match, record and grammar models.

mod bank;
mod contexts;
mod direct;
mod history;
mod matcher;
mod nest;
mod predictor;
mod record;
mod table;
mod text;

use super::coder::BitCoder;
use super::kernel::{Kernel, Task, run_fastest};
use crate::codec::range::{Decoder, Encoder};
use crate::codec::{Args, Codec, ON, Param, Result, Role, Values};
use contexts::{NESTED, PLAIN};
use predictor::Predictor;

pub static CODEC: Codec = Codec {
    id: 40,
    name: "cm",
    about: "Context mixing: the smallest output on most data, and slow in both directions",
    role: Role::Coder,
    params: &[Param {
        name: "nest",
        values: Values::OFF_OR_ON,
        default: 0,
        about: "use the open tags and brackets as context, for XML and JSON",
    }],
    own: true,
    encode_kb_s: |_| 1_500,
    encode,
    decode,
};

const NEST_ARG: usize = 0;

/// One pass over `len` bytes, in either direction. A decoder has no `known` bytes.
struct Pass<'a, C> {
    coder: &'a mut C,
    known: &'a [u8],
    len: usize,
    nest: bool,
}

impl<C: BitCoder> Task for Pass<'_, C> {
    type Output = Vec<u8>;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> Vec<u8> {
        if self.nest { self.walk::<NESTED>(kernel) } else { self.walk::<PLAIN>(kernel) }
    }
}

impl<C: BitCoder> Pass<'_, C> {
    #[inline(always)]
    fn walk<const N: usize>(self, kernel: impl Kernel) -> Vec<u8> {
        let mut predictor = Predictor::<N>::new(self.len);
        for index in 0..self.len {
            predictor.code(kernel, self.coder, self.known.get(index).copied().unwrap_or(0));
        }
        predictor.finish()
    }
}

fn encode(data: &[u8], args: &Args) -> Result<Vec<u8>> {
    let mut coder = Encoder::new(Vec::new());
    run_fastest(Pass {
        coder: &mut coder,
        known: data,
        len: data.len(),
        nest: args[NEST_ARG] == ON,
    });
    Ok(coder.finish())
}

fn decode(payload: &[u8], args: &Args, len: usize) -> Result<Vec<u8>> {
    Ok(run_fastest(Pass {
        coder: &mut Decoder::new(payload),
        known: &[],
        len,
        nest: args[NEST_ARG] == ON,
    }))
}

#[cfg(test)]
mod tests {
    use super::super::kernel::Portable;
    use super::*;

    /// Nested elements with random names, as XML or as JSON.
    fn document(rng: &mut fastrand::Rng, xml: bool, depth: usize) -> String {
        let name = ["item", "group", "entry", "list", "note"][rng.usize(..5)];
        let count = if depth == 0 { 0 } else { rng.usize(2..4) };
        let children: Vec<_> = (0..count).map(|_| document(rng, xml, depth - 1)).collect();
        match (xml, rng.bool()) {
            (true, _) => format!("<{name}>{}{}</{name}>", rng.u8(..), children.concat()),
            (false, true) => format!("[{}]", children.join(",")),
            (false, false) => format!("{{\"{name}\":[{}]}}", children.join(",")),
        }
    }

    /// Text, then noise in records, then a long repeat with one byte changed.
    fn mixed() -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut data = document(&mut rng, true, 6).into_bytes();
        data.extend((0..1000).flat_map(|index| [0, 1, index as u8, rng.u8(..), 0xff]));
        data.extend_from_within(..);
        let changed = data.len() - 900;
        data[changed] ^= 1;
        data
    }

    #[test]
    fn portable_kernel_writes_and_reads_the_same_bitstream() {
        let data = mixed();
        for nest in [false, true] {
            let payload = encode(&data, &[nest.into()]).unwrap();
            let (mut coder, len) = (Encoder::new(Vec::new()), data.len());
            Pass { coder: &mut coder, known: &data, len, nest }.run(Portable);
            assert_eq!(coder.finish(), payload);
            let coder = &mut Decoder::new(&payload);
            assert_eq!(Pass { coder, known: &[], len, nest }.run(Portable), data);
        }
    }

    /// Reaches what the registry's short golden payload does not: the grammar model, a firm record
    /// length in text, and a long match that breaks.
    #[test]
    fn frozen_payload_with_nesting_still_decodes() {
        let line = |n: u32| format!("<a k=\"{:03}\"><b/>{{\"v\":[{}]}}</a>\n", n * n % 997, n % 7);
        let lines = (0..300).chain(0..40).chain(50..60);
        let text: String = lines.map(line).collect();
        let payload = include_bytes!("nested.bin");
        assert!(decode(payload, &[1], text.len()).unwrap() == text.as_bytes());
    }

    #[test]
    fn nesting_shrinks_xml_and_json() {
        for xml in [true, false] {
            let text = document(&mut fastrand::Rng::with_seed(2), xml, 8);
            let [off, on] = [0, 1].map(|nest| encode(text.as_bytes(), &[nest]).unwrap().len());
            assert!(on * 100 < off * 97, "{on} against {off}");
        }
    }

    #[test]
    fn a_repeat_of_noise_costs_almost_nothing() {
        let mut rng = fastrand::Rng::with_seed(3);
        let noise: Vec<u8> = (0..20_000).map(|_| rng.u8(..)).collect();
        let size = encode(&noise.repeat(3), &[0]).unwrap().len();
        assert!(size < 20_700, "{size}");
    }
}
