//! What the header readers make of sound files and of damaged ones.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;

use super::write;
use crate::codec::chooser::example_files::{self as files, BODY, STEREO, examples};
use crate::codec::chooser::regions::Regions;
use crate::codec::chooser::{Class, classify, explain, sniff};
use crate::codec::signal::synthetic::{noise, prose};
use crate::codec::tests::properties::{config, damage, damaged};

#[test]
fn each_header_gives_the_layout_and_place_of_its_samples() {
    for (file, layout) in examples() {
        let found = Regions::default().survey(0, &file);
        assert_eq!(found.len(), 1, "{layout:?}");
        assert_eq!(found[0].range, file.len() - BODY..file.len(), "{layout:?}");
        assert_eq!(found[0].hint.layout, Some(layout));
        assert_eq!(classify(&file), Class::Signal);
    }
}

#[test]
fn a_wav_of_unknown_length_runs_to_the_end_of_its_tar_member() {
    let member = [files::wav(&STEREO, &[]), noise(40_000, 1)].concat();
    let found = Regions::default().survey(0, &files::tar(&[member.clone(), prose(9000, 1)]));
    assert_eq!(found[0].range.end, 512 + member.len());
}

#[test]
fn a_rewritten_header_replaces_the_old_one() {
    let file = files::wav(&STEREO, &noise(9000, 1));
    let mut regions = Regions::default();
    regions.survey(0, &file[..4000]);
    assert_eq!(regions.survey(4000, &file[4000..]).len(), 1);
    regions.survey(0, &prose(4000, 1));
    assert!(regions.survey(4000, &file[4000..]).is_empty());
}

static SOUND_FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let mut all: Vec<_> = examples().into_iter().map(|(file, _)| file).collect();
    all.push(files::jpeg(BODY, 1));
    all.push(files::safetensors(&[("F16", noise(BODY, 1)), ("F32", noise(BODY, 2))]));
    all.push(files::tar(&[files::wav(&STEREO, &noise(33_000, 1)), files::jpeg(33_000, 2)]));
    all
});

static SOUND_REASONS: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    ["off", "balanced", "small"]
        .map(|policy| write(policy, &SOUND_FILES[0], 1 << 20).remove(0).1.reason)
});

proptest! {
    #![proptest_config(config(6000))]

    #[test]
    fn a_file_with_a_damaged_header_is_still_stored_whole(
        file in any::<Index>(),
        // Headers lie at the start, after a tar header, and in the second FITS block.
        damage in damage(&[24, 64, 160, 600, 3300]),
        policy in prop_oneof![99 => Just("balanced"), 1 => Just("archive")],
        write_len in 3000..40_000usize,
    ) {
        let file = damaged(file.get::<Vec<u8>>(&SOUND_FILES), &damage);
        let layout = sniff::header(&file).and_then(|header| header.hint.layout);
        prop_assert!(layout.is_none_or(|layout| layout.is_valid()));
        prop_assert!(classify(&file) != Class::Signal || layout.is_some());
        write(if file.len() < 4 * BODY { policy } else { "balanced" }, &file, write_len);
    }

    #[test]
    fn a_damaged_reason_is_still_explained(reason in 0..3usize, damage in damage(&[usize::MAX])) {
        let explanation = explain(&damaged(&SOUND_REASONS[reason], &damage));
        prop_assert!(!explanation.why.is_empty() && !explanation.detected.is_empty());
        prop_assert!(explanation.tried.iter().all(|(_, bits)| bits.is_finite()));
    }
}
