//! What each codec declares fits the payload header and the written form.

use std::collections::HashSet;

use super::properties::{args, check_each_codec};
use super::samples::{self, for_each_codec};
use crate::codec::{Profile, Values, registry};

fn is_plain_word(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

#[test]
fn ids_and_names_are_unique() {
    let mut ids = HashSet::new();
    let mut names = HashSet::from(Profile::ALL.map(Profile::name));
    for codec in registry::all() {
        assert!(codec.id < 64 && ids.insert(codec.id), "{} has a bad id", codec.name);
        assert!(names.insert(codec.name), "{} is taken", codec.name);
        assert_eq!(registry::by_id(codec.id).map(|found| found.name), Some(codec.name));
        assert_eq!(registry::by_name(codec.name).map(|found| found.id), Some(codec.id));
    }
}

#[test]
fn codecs_have_a_plain_name_one_line_of_help_and_a_speed() {
    check_each_codec(50, args, |codec, args| {
        assert!(is_plain_word(codec.name));
        assert_eq!(codec.about.lines().count(), 1);
        assert!((codec.encode_kb_s)(&args) > 0);
    });
}

#[test]
fn parameters_are_few_distinct_and_have_valid_defaults() {
    for_each_codec(1, |codec, _| {
        assert!(codec.params.len() <= 8);
        let mut names = HashSet::new();
        for param in codec.params {
            let (low, high) = samples::bounds(&param.values);
            assert!((low..=high).contains(&param.default), "{}", param.name);
            assert!(is_plain_word(param.name) && names.insert(param.name), "{}", param.name);
            assert!(!param.about.is_empty(), "{}", param.name);
            if let Values::Words(words) = param.values {
                assert!(words.iter().copied().all(is_plain_word), "{}", param.name);
            }
        }
    });
}
