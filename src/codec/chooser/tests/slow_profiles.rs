//! What `tight` and `archive` spend their time on.

use super::{names, stored, write};
use crate::codec::Profile;
use crate::codec::chooser::facts::Facts;
use crate::codec::chooser::method::Method;
use crate::codec::chooser::sniff::Hint;
use crate::codec::chooser::{explain, reason_for_rebuilt, reason_for_similar};
use crate::codec::signal::synthetic::{noise, prose, x86_code};

const K: usize = 1 << 10;

#[test]
fn tight_keeps_cm_for_short_chunks() {
    let text = prose(4096 * K, 1);
    let candidates = |len| {
        Facts::of(Profile::Tight, Hint::default(), 0, &text[..len]).candidates(None, None, false)
    };
    assert!(candidates(200 * K).contains(&Method::Cm));
    assert!(!candidates(4096 * K).contains(&Method::Cm));
    assert!(candidates(4096 * K).contains(&Method::Xz));
}

#[test]
fn tight_beats_small_on_text_and_on_code() {
    for data in [prose(800 * K, 1), x86_code(800 * K, 1)] {
        let [small, tight] = ["small", "tight"].map(|name| stored(&write(name, &data, data.len())));
        assert!(tight * 100 < small * 99, "{tight} against {small}");
    }
}

#[test]
fn versions_side_by_side_cost_little_more_than_one_under_tight() {
    let first = prose(760 * K, 1);
    let mut second = first.clone();
    second.iter_mut().step_by(20_000).for_each(|byte| *byte = b'#');
    let both = [&first[..], &second].concat();
    let [one, two] = [first, both].map(|data| stored(&write("tight", &data, data.len())));
    assert!(two * 100 < one * 103, "{two} against {one}");
}

#[test]
fn archive_runs_no_model_for_two_percent() {
    // One value in nine is missing, which is worth 2.1%.
    let mut data = noise(400 * K, 1);
    data.retain(|byte| *byte < 228);
    let chunks = write("archive", &data, data.len());
    assert!(!names(&chunks)[0].contains("cm") && !names(&chunks)[0].contains("ppmd"));
    assert!(explain(&chunks[0].1.reason).tried.iter().any(|(name, _)| name == "cm"));
}

#[test]
fn repeated_noise_is_stored_once_without_a_model() {
    let data = noise(400 * K, 1).repeat(2);
    for policy in ["tight", "archive"] {
        let chunks = write(policy, &data, data.len());
        assert!(names(&chunks)[0].ends_with("xz") && stored(&chunks) < 410 * K, "{policy}");
    }
}

#[test]
fn reasons_given_by_other_layers_are_explained() {
    assert!(explain(&reason_for_rebuilt()).why.contains("rebuilt"));
    assert!(explain(&reason_for_similar()).why.contains("similar chunk"));
}
