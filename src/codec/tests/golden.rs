//! Frozen payloads still decode. Encoders are free to improve, so nothing here compares their output.
//!
//! `CRIMPFS_WRITE_GOLDEN` names the codecs whose files are written first, with commas between, or is
//! `all`. Rewriting the file of a released codec hides a break of the stored format.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::samples::for_each_codec;
use crate::codec::{Pipeline, decode};

const LEN: usize = 2048;

/// What the defaults do not reach on a short input: a full dictionary, a long repeat, or a still block in stereo.
const VARIANTS: &[(&str, usize)] = &[
    ("lz78:bits=9", 4096),
    ("lzc:bits=9", 16_384),
    ("lzfg:bits=9", 4096),
    ("lzj:bits=9", 2048),
    ("lzt:bits=9", 2048),
    ("lzw:bits=9", 2048),
    ("repeats:shortest=32", 4096),
    ("screen:columns=8,channels=4", 4096),
    ("screen:columns=31,channels=1", 4096),
    ("speech:width=2,order=little,type=signed,channels=2,start=1", 16_384),
    ("v42bis:bits=9,longest=6", 2048),
];

/// Text, a run, a 16-bit ramp, x86 and ARM64 calls, and noise. The generator is spelled out so that no
/// library can change it.
fn input(len: usize) -> Vec<u8> {
    let mut state = 1u32;
    let mut next = || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    };
    let words = ["the ", "chunk ", "holds ", "a ", "<b>", "</b>", "[file] ", "bytes.\n"];
    let mut data = Vec::new();
    while data.len() < len / 2 {
        data.extend(words[usize::from(next()) % words.len()].bytes());
    }
    data.resize(len / 16 * 9, 0);
    data.extend((0..len / 8).flat_map(|i| ((5 * i) as u16 + u16::from(next() % 4)).to_le_bytes()));
    data.extend((0..len / 128).flat_map(|_| [next(), 0, 0, 0x94]));
    data.extend((0..len / 128).flat_map(|_| [0xe8, next(), 0, 0, 0]));
    data.resize_with(len, next);
    data
}

fn path(spec: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join(file!()).with_extension("");
    directory.join(spec.replace([':', ',', '='], "-") + ".bin")
}

fn assert_golden(spec: &str, len: usize) {
    let (pipeline, data) = (spec.parse::<Pipeline>().unwrap(), input(len));
    let wanted = env::var("CRIMPFS_WRITE_GOLDEN").unwrap_or_default();
    if wanted.split(',').any(|name| name == "all" || name == pipeline.name()) {
        fs::write(path(spec), pipeline.encode(&data).unwrap()).unwrap();
    }
    let payload = fs::read(path(spec)).unwrap_or_else(|error| {
        panic!(
            "no golden payload for {spec} ({error}); set CRIMPFS_WRITE_GOLDEN={}",
            pipeline.name()
        )
    });
    assert_eq!(Pipeline::of_payload(&payload, len), Ok(pipeline));
    assert!(decode(&payload, len) == Ok(data), "the stored format of {spec} has changed");
}

#[test]
fn every_codec_decodes_its_golden_payload() {
    for_each_codec(0, |codec, _| assert_golden(codec.name, LEN));
}

#[test]
fn full_dictionaries_decode_their_golden_payloads() {
    VARIANTS.iter().for_each(|(spec, len)| assert_golden(spec, *len));
}
