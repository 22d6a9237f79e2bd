//! The size targets of this family, on the benchmark corpus.

use super::bilevel::detect;
use crate::codec::tests::corpus_files::{CALGARY, calgary_mean, encoded_len, read};

#[test]
#[ignore = "needs the corpus"]
fn cm_alone_meets_the_archive_target_on_calgary() {
    let mean = calgary_mean("cm");
    assert!(mean <= 1.95, "{mean}");
}

#[test]
#[ignore = "needs the corpus"]
fn bilevel_beats_jbig_on_the_fax_page() {
    let size = encoded_len("bilevel", &read("calgary/pic"));
    assert!(size <= 25_917, "{size}");
}

#[test]
#[ignore = "needs the corpus"]
fn only_the_fax_page_is_taken_for_an_image() {
    for name in CALGARY {
        let data = read(&format!("calgary/{name}"));
        let expected = (name == "pic").then_some(216);
        assert_eq!(detect(&data), expected, "{name}");
        assert_eq!(detect(&data[data.len() / 3 + 1..data.len() / 2]), expected, "part of {name}");
    }
    for name in ["chinook.sqlite", "guitar.wav", "horsehead_i16.fits", "kodim05.ppm"] {
        assert_eq!(detect(&read(&format!("samples/{name}"))), None, "{name}");
    }
}
