//! Which pipeline each kind of content gets, and where files are cut.

use super::{names, stored, write, write_from};
use crate::codec::Profile;
use crate::codec::chooser::example_files::{self as files, STEREO};
use crate::codec::chooser::method::Method;
use crate::codec::chooser::{Chooser, Class, Plan, classify, explain};
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::synthetic::{arm64_code, noise, picture, prose, sound, x86_code};

const K: usize = 1 << 10;

fn mixed_tar() -> Vec<u8> {
    files::tar(&[
        prose(30 * K, 1),
        prose(20 * K, 2),
        files::jpeg(70 * K, 3),
        files::jpeg(50 * K, 4),
        files::wav(&STEREO, &sound(&STEREO, 25 * K, 5)),
        prose(40 * K, 6),
    ])
}

#[test]
fn classify_tells_the_five_classes_apart() {
    let records: Vec<u8> = (0..2000u32).flat_map(|index| (index * 7).to_le_bytes()).collect();
    assert_eq!(classify(&prose(5000, 1)), Class::Text);
    assert_eq!(classify("压缩文件系统, сжатие. ".repeat(99).as_bytes()), Class::Text);
    assert_eq!(classify(&records), Class::Binary);
    assert_eq!(classify(&x86_code(5000, 1)), Class::Code);
    assert_eq!(classify(&arm64_code(5000, 1)), Class::Code);
    assert_eq!(classify(&noise(5000, 1)), Class::Dense);
    assert_eq!(classify(&files::wav(&STEREO, &sound(&STEREO, 2000, 1))), Class::Signal);
}

#[test]
fn quick_profiles_store_noise_and_give_short_reasons() {
    let file = [prose(128 * K, 1), noise(128 * K, 1)].concat();
    for (policy, codec) in [("off", "store"), ("fast", "lz4"), ("balanced", "zstd")] {
        let chunks = write(policy, &file, 128 * K);
        assert_eq!(names(&chunks), [codec, "store"]);
        assert!(chunks.iter().all(|(_, encoded)| (1..=3).contains(&encoded.reason.len())));
    }
}

#[test]
fn noise_that_repeats_or_is_partly_text_still_compresses() {
    let repeated = noise(100_003, 1).repeat(2);
    let short_period = noise(1500, 2).repeat(150);
    let partly = [noise(150 * K, 3), prose(50 * K, 3), noise(50 * K, 4)].concat();
    for (data, percent) in [(repeated, 55), (short_period, 5), (partly, 97)] {
        for policy in ["balanced", "small"] {
            assert!(
                stored(&write(policy, &data, 256 * K)) * 100 < data.len() * percent,
                "{policy} {percent}"
            );
        }
    }
}

#[test]
fn a_mixed_tar_gets_a_codec_for_each_stretch() {
    let tar = mixed_tar();
    let balanced = names(&write("balanced", &tar, tar.len()));
    assert_eq!(balanced, ["zstd", "store", "delta+planes+zstd", "zstd"]);
    for policy in ["small", "tight", "archive"] {
        let chunks = write(policy, &tar, tar.len());
        assert_eq!(names(&chunks)[1..3], ["store", "speech"], "{policy}");
        assert_eq!(chunks.len(), 4);
        assert_eq!(explain(&chunks[0].1.reason).detected, "text");
    }
}

#[test]
fn tar_members_are_recognised_by_a_chooser_that_starts_in_the_middle() {
    let chunks = write_from(&mut Chooser::default(), "small", &mixed_tar(), 130_001, 100 * K);
    let is_wav =
        |(_, encoded): &&(_, super::Encoded)| explain(&encoded.reason).detected.starts_with("WAV");
    assert_eq!(chunks.iter().filter(is_wav).count(), 2);
}

#[test]
fn a_tar_of_text_is_not_cut() {
    let members: Vec<_> = (0..12).map(|seed| prose(seed * seed * 700 + 10, seed as u64)).collect();
    let tar = files::tar(&members);
    for policy in ["balanced", "small", "archive"] {
        assert_eq!(Chooser::default().plan(&policy.parse().unwrap(), 0, &tar).len(), 1);
    }
}

#[test]
fn a_header_serves_later_chunks_that_start_mid_row() {
    let layout = Layout { channels: 3, row: 3 * 211, ..Layout::new(2, true, Number::Unsigned) };
    let file = files::pnm(&layout, &picture(&layout, 150, 1));
    let chunks = write("small", &file, 64_001);
    assert_eq!(names(&chunks), ["image"; 3]);
    let last = explain(&chunks[2].1.reason);
    assert_eq!(last.detected, "PNM: 16-bit big-endian unsigned samples, 3 channels, rows of 211");
    assert!(last.why.contains("nearby") && last.tried.iter().any(|(name, _)| name == "image"));
    assert!(stored(&chunks) * 100 < stored(&write("small", &file, file.len())) * 104);
}

#[test]
fn samples_without_a_header_are_found_by_statistics() {
    let layout = Layout { channels: 2, ..Layout::new(3, true, Number::Signed) };
    let data = &sound(&layout, 20_000, 1)[7..];
    assert_eq!(names(&write("balanced", data, 256 * K)), ["delta+planes+zstd"]);
    assert_eq!(names(&write("small", data, 256 * K)), ["speech"]);
    assert_eq!(names(&write("archive", data, 256 * K)), ["speech"]);
}

#[test]
fn the_choice_is_revisited_when_the_content_changes() {
    let parts =
        [prose(64 * K, 1), sound(&STEREO, 16 * K, 2), noise(64 * K, 3), x86_code(64 * K, 4)];
    let chunks = write("small", &parts.concat()[..256 * K], 64 * K);
    let detected: Vec<_> = chunks.iter().map(|(_, e)| explain(&e.reason).detected).collect();
    let samples = "16-bit little-endian signed samples, 2 channels";
    assert_eq!(detected, ["text", samples, "dense data", "machine code"]);
}

#[test]
fn a_header_that_lies_costs_no_ratio() {
    let text = prose(60 * K, 1);
    for policy in ["balanced", "small"] {
        let lying = stored(&write(policy, &files::wav(&STEREO, &text), 256 * K));
        assert!(lying < stored(&write(policy, &text, 256 * K)) + 200, "{policy}");
    }
}

#[test]
fn looped_audio_is_stored_once() {
    let once = sound(&STEREO, 10_000, 1);
    let chunks = write("small", &files::wav(&STEREO, &once.repeat(7)), 1 << 20);
    assert!(stored(&chunks) < once.len() * 11 / 10);
}

#[test]
fn small_cuts_audio_into_chunks_that_decode_in_time() {
    let chunks = write("small", &files::wav(&STEREO, &sound(&STEREO, 200_000, 1)), 1 << 20);
    assert_eq!(names(&chunks), ["speech"; 5]);
    assert!(chunks.iter().all(|(len, _)| *len <= Method::Speech.max_len(Profile::Small, 2)));
}

#[test]
fn small_keeps_slow_coders_for_short_chunks() {
    let pack = |len| Plan::pack(&"small".parse().unwrap()).encode(&prose(len, 1)).pipeline;
    assert_ne!(pack(60 * K).name(), "zstd");
    assert_eq!(pack(700 * K).to_string(), "zstd:level=19");
}

#[test]
fn payloads_do_not_depend_on_the_order_of_encoding() {
    let file = files::wav(&STEREO, &sound(&STEREO, 32 * K, 1));
    let run = |order: [usize; 2]| {
        let (mut chooser, policy) = (Chooser::default(), "small".parse().unwrap());
        let pieces = [0, 64 * K].map(|at| (at as u64, &file[at..at + 64 * K]));
        let plans = pieces.map(|(at, piece)| chooser.plan(&policy, at, piece).remove(0).plan);
        order.map(|index| plans[index].encode(pieces[index].1)).map(|e| (e.payload, e.reason))
    };
    let ([first, second], [second_again, first_again]) = (run([0, 1]), run([1, 0]));
    assert!(first == first_again && second == second_again);
}

#[test]
fn methods_keep_their_numbers_and_name_registered_codecs() {
    for (index, method) in Method::ALL.into_iter().enumerate() {
        assert_eq!(method as usize, index);
    }
    let named = [Method::Brotli, Method::Bwt, Method::Ppmd, Method::Bilevel, Method::NestedCm];
    let specs = named.map(|method| method.plain().to_string());
    assert_eq!(specs, ["brotli:level=11", "bwt", "ppmd", "bilevel", "cm:nest=on"]);
}

#[test]
fn linked_code_gets_its_branch_filter_and_unlinked_code_does_not() {
    let first_stage = |code: &[u8]| {
        let name = names(&write("small", code, 1 << 20)).remove(0);
        name.split_once('+').map(|(filter, _)| filter.to_owned())
    };
    let mut code = x86_code(400 * K, 1);
    assert_eq!(first_stage(&code).as_deref(), Some("x86"));
    assert_eq!(first_stage(&arm64_code(400 * K, 1)).as_deref(), Some("arm64"));
    let mut at = 0;
    while at < code.len() {
        let is_call = code[at] == 0xe8;
        if is_call {
            code[at + 1..at + 5].fill(0);
        }
        at += if is_call { 5 } else { 3 };
    }
    assert_eq!(first_stage(&code), None);
}
