//! What is stored when the chosen codec fails or gains nothing.

use super::{names, write};
use crate::codec::chooser::{Plan, explain};
use crate::codec::library::store;
use crate::codec::signal::synthetic::{noise, prose};
use crate::codec::signal::x86;
use crate::codec::{Codec, Error, Pipeline, Policy, decode};

/// Each goes by the id of a sound codec, whose decoder then reads what it wrote.
static BROKEN: [Codec; 4] = [
    Codec { encode: |_, _| panic!("a bug in a codec"), ..x86::CODEC },
    Codec { encode: |_, _| Err(Error::Unsupported("refused".into())), ..x86::CODEC },
    Codec { encode: |_, _| Ok(vec![1, 2, 3]), ..x86::CODEC },
    Codec { encode: |data, _| Ok(vec![b'?'; data.len()]), own: true, ..x86::CODEC },
];

#[test]
fn a_codec_that_panics_fails_or_decodes_wrongly_gives_way_to_zstd() {
    let data = prose(20_000, 1);
    for codec in &BROKEN {
        let pipeline = Pipeline::of(codec, &[]).then("lz4".parse().unwrap());
        let encoded = Plan::pack(&Policy::Codec(pipeline)).encode(&data);
        assert_eq!(encoded.pipeline.name(), "zstd");
        assert_eq!(decode(&encoded.payload, data.len()).unwrap(), data);
        assert!(explain(&encoded.reason).why.contains("failed"));
    }
}

#[test]
fn a_forced_codec_is_used_unless_the_data_would_grow() {
    assert_eq!(names(&write("audio", &prose(9000, 1), 9000)), ["audio"]);
    let chunks = write("audio", &noise(9000, 1), 9000);
    assert_eq!(chunks[0].1.pipeline, Pipeline::of(&store::CODEC, &[]));
    assert!(explain(&chunks[0].1.reason).why.contains("larger"));
}

#[test]
fn every_profile_takes_tiny_inputs() {
    for policy in ["off", "fast", "balanced", "small", "tight", "archive", "delta+zstd"] {
        let encoded = Plan::pack(&policy.parse().unwrap()).encode(&[]);
        assert_eq!(decode(&encoded.payload, 0), Ok(Vec::new()));
        for len in [1, 2, 9, 130, 600] {
            assert_eq!(write(policy, &noise(len, 1), len).len(), 1);
        }
    }
}
