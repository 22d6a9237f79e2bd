//! The fuzz target for payload headers and for every decoder.

use xxhash_rust::xxh3::xxh3_64;

use super::signal::layout::{Layout, Number};
use super::signal::synthetic::{noise, picture, prose, sound, x86_code};
use super::{Pipeline, Role, Values, decode, registry};

/// Longer outputs reach little new code, and slow the models down.
const LEN_MASK: u16 = 0x3fff;
/// Encoding is too slow to do every time, so the input's hash picks one in this many.
const ENCODE_EVERY: u64 = 16;

/// The input is two bytes with the decoded length, and then a payload.
pub fn check_decoders(input: &[u8]) {
    let Some((first, payload)) = input.split_first_chunk() else { return };
    let len = usize::from(u16::from_le_bytes(*first) & LEN_MASK);
    let Ok(pipeline) = Pipeline::of_payload(payload, len) else {
        assert!(decode(payload, len).is_err());
        return;
    };
    assert_eq!(pipeline.to_string().parse().as_ref(), Ok(&pipeline));
    let Ok(data) = decode(payload, len) else { return };
    assert_eq!(data.len(), len);
    if xxh3_64(input).is_multiple_of(ENCODE_EVERY) {
        let payload = pipeline.encode(&data).expect("a codec takes any bytes");
        assert!(decode(&payload, len) == Ok(data), "{pipeline} decodes to other bytes");
    }
}

/// Each codec with its defaults and its lowest parameters, and each filter in front of a coder.
pub fn seeds_for_decoders() -> Vec<Vec<u8>> {
    let stereo = Layout { channels: 2, ..Layout::new(2, false, Number::Signed) };
    let floats = Layout::new(4, false, Number::Float);
    let grey = Layout { row: 24, ..Layout::new(1, false, Number::Unsigned) };
    let texts = [prose(60, 1).repeat(3), [x86_code(200, 1), vec![0; 100]].concat()];
    let signals = [sound(&stereo, 80, 1), sound(&floats, 80, 1), picture(&grey, 30, 1)];
    let mut seeds = Vec::new();
    for codec in registry::all() {
        let lowest = codec.params.iter().map(|param| match param.values {
            Values::Range(low, _) => low,
            Values::Words(_) => 0,
        });
        let mut pipelines =
            vec![Pipeline::of(codec, &[]), Pipeline::of(codec, &lowest.collect::<Vec<_>>())];
        if codec.role == Role::Filter {
            pipelines.push(Pipeline::of(codec, &[]).then(Pipeline::of(&super::ZSTD, &[])));
        }
        let takes_signals = super::signal::CODECS.iter().any(|other| other.id == codec.id);
        for data in texts.iter().chain(signals.iter().filter(|_| takes_signals)) {
            for pipeline in &pipelines {
                seeds.push(seed(pipeline, data));
            }
        }
    }
    // The models store a whole block of noise apart from what they code.
    let data = [noise(8192, 1), prose(60, 1)].concat();
    let bwt: Pipeline = "bwt".parse().expect("bwt is a codec");
    seeds.push(seed(&bwt, &data));
    seeds
}

fn seed(pipeline: &Pipeline, data: &[u8]) -> Vec<u8> {
    let payload = pipeline.encode(data).expect("a codec takes any bytes");
    [&(data.len() as u16).to_le_bytes(), &payload[..]].concat()
}
