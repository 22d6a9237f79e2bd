//! What the header readers make of sound files and of damaged ones.

use fastrand::Rng;

use super::write;
use crate::codec::chooser::example_files::{self as files, BODY, STEREO, examples};
use crate::codec::chooser::regions::Regions;
use crate::codec::chooser::{Class, classify, explain, sniff};
use crate::codec::signal::synthetic::{noise, prose};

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

/// The generator and the number of rounds, set as for the decoder fuzzer.
fn fuzz_settings() -> (Rng, u64) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    (Rng::with_seed(setting("CRIMPFS_FUZZ_SEED", 1)), setting("CRIMPFS_FUZZ_ROUNDS", 400))
}

fn mutate(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..4) {
        // Headers lie at the start, after a tar header, and in the second FITS block.
        let near = [0, 0, 512, 2880][rng.usize(..4)]
            + rng.usize(..[24, 64, 160, 400][rng.clone().usize(..4)]);
        let start = if near < bytes.len() { near } else { rng.usize(..=bytes.len()) };
        let end = bytes.len().min(start + rng.usize(1..=20));
        match rng.u8(..8) {
            0..=2 if start < end => bytes[start] = rng.u8(..),
            3 => bytes[start..end].fill([0, 0xff, b'9', b'0', b' '][rng.usize(..5)]),
            4 => bytes.truncate(start),
            5 => drop(bytes.drain(start..end)),
            6 => drop(bytes.splice(start..start, vec![b'7'; end - start])),
            _ => rng.fill(&mut bytes[start..end]),
        }
    }
    bytes
}

#[test]
fn fuzz_every_header_sniffer() {
    let (mut rng, rounds) = fuzz_settings();
    let mut originals: Vec<_> = examples().into_iter().map(|(file, _)| file).collect();
    originals.push(files::jpeg(BODY, 1));
    originals.push(files::tar(&[files::wav(&STEREO, &noise(33_000, 1)), files::jpeg(33_000, 2)]));
    for original in &originals {
        for round in 0..rounds {
            let file = mutate(&mut rng, original);
            let layout = sniff::header(&file).and_then(|header| header.hint.layout);
            assert!(layout.is_none_or(|layout| layout.is_valid()));
            assert!(classify(&file) != Class::Signal || layout.is_some());
            let policy =
                if round % 100 == 0 && file.len() < 4 * BODY { "archive" } else { "balanced" };
            write(policy, &file, rng.usize(3000..40_000));
        }
    }
}

#[test]
fn fuzz_explain() {
    let (mut rng, rounds) = fuzz_settings();
    for policy in ["off", "balanced", "small"] {
        let reason = write(policy, &examples()[0].0, 1 << 20).remove(0).1.reason;
        for _ in 0..4 * rounds {
            let explanation = explain(&mutate(&mut rng, &reason));
            assert!(!explanation.why.is_empty() && !explanation.detected.is_empty());
            assert!(explanation.tried.iter().all(|(_, bits)| bits.is_finite()));
        }
    }
}
