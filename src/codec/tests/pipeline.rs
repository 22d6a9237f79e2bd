//! The written form of a pipeline, and its payload header.

use super::properties::{self, check_each_codec};
use crate::codec::{Error, MAX_CHUNK, Pipeline, Policy, Profile, decode, registry};

fn parse(text: &str) -> Pipeline {
    text.parse().unwrap()
}

fn refusal(text: &str) -> String {
    text.parse::<Pipeline>().unwrap_err().to_string()
}

#[test]
fn every_pipeline_parses_from_its_own_text() {
    let inputs = |codec| properties::pipeline(0..=3, codec);
    check_each_codec(20, inputs, |_, pipeline| assert_eq!(parse(&pipeline.to_string()), pipeline));
}

#[test]
fn text_is_shown_in_order_without_defaults_or_spaces() {
    let pipeline = parse("rle + lzss:window = 12, length=4, parse=optimal");
    assert_eq!(pipeline.to_string(), "rle+lzss:parse=optimal,window=12");
    assert_eq!(pipeline.name(), "rle+lzss");
}

#[test]
fn a_policy_is_a_profile_or_a_pipeline() {
    assert_eq!("archive".parse(), Ok(Policy::Profile(Profile::Archive)));
    assert_eq!("rle+huffman".parse(), Ok(Policy::Codec(parse("rle+huffman"))));
}

#[test]
fn wrong_name_lists_every_codec() {
    for text in ["gzip", "", "rle+", "+zstd"] {
        let message = refusal(text);
        assert!(registry::all().all(|codec| message.contains(codec.name)), "{message}");
    }
}

#[test]
fn wrong_parameter_lists_the_valid_ones() {
    for setting in ["level=0", "level=23", "level=-1", "level=high", "level", "effort=3", ""] {
        let message = refusal(&format!("zstd:{setting}"));
        assert!(message.contains(setting) && message.contains("level=1..22"), "{message}");
    }
    assert!(refusal("lzss:parse=best").contains("parse=greedy|lazy|lff|optimal"));
    assert!(refusal("store:level=1").contains("no parameters"));
}

#[test]
fn only_filters_stand_in_front_and_three_at_most() {
    let message = refusal("zstd+huffman");
    assert!(message.contains("zstd can only come last") && message.contains("mtf"), "{message}");
    assert!(refusal("rle+mtf+rle+mtf+huffman").contains("at most 4 stages"));
}

#[test]
fn header_holds_ids_changed_parameters_and_filter_lengths() {
    assert_eq!(parse("rle+store").encode(b"aaaaa").unwrap(), b"\x83\x04\x00aaa\x02");
    assert_eq!(parse("zstd").encode(b"").unwrap()[0], 0x02);
    assert_eq!(parse("lzss:window=12").encode(b"").unwrap(), [0x48, 0b10, 12]);
}

#[test]
fn impossible_headers_are_rejected() {
    let cases: [(&str, &[u8]); 8] = [
        ("no header", b""),
        ("no parameter mask", b"\x42"),
        ("no such parameter", b"\x40\x01\x01a"),
        ("a value out of range", b"\x42\x01\x17a"),
        ("a coder as a filter", b"\x80\x01\x00a"),
        ("a filter that grew too much", b"\x83\xff\xff\x7f\x00a"),
        ("no stage after a filter", b"\x83\x01"),
        ("five stages", b"\x84\x01\x84\x01\x84\x01\x84\x01\x00a"),
    ];
    for (fault, payload) in cases {
        assert!(matches!(Pipeline::of_payload(payload, 1), Err(Error::Corrupt(_))), "{fault}");
        assert!(matches!(decode(payload, 1), Err(Error::Corrupt(_))), "{fault}");
    }
}

#[test]
fn unknown_ids_are_rejected() {
    for id in 0..64 {
        assert_eq!(Pipeline::of_payload(&[id], 0).is_ok(), registry::by_id(id).is_some());
    }
}

#[test]
fn wrong_stated_length_is_rejected() {
    for spec in ["store", "lz4", "zstd", "deflate", "brotli", "rle", "mtf", "lzss"] {
        let payload = parse(spec).encode(&[7; 100]).unwrap();
        assert!(decode(&payload, 99).is_err() && decode(&payload, 101).is_err(), "{spec}");
    }
}

#[test]
fn nothing_longer_than_a_chunk_is_encoded_or_decoded() {
    let payload = parse("rle").encode(&vec![0; MAX_CHUNK]).unwrap();
    assert_eq!(decode(&payload, MAX_CHUNK).map(|data| data.len()), Ok(MAX_CHUNK));
    assert_eq!(decode(&payload, usize::MAX), Err(Error::Corrupt("longer than a chunk")));
    assert!(matches!(parse("rle").encode(&vec![0; MAX_CHUNK + 1]), Err(Error::Unsupported(_))));
}
