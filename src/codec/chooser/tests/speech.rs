//! Speech with pauses, in the forms that recordings take.

use super::{names, stored, write};
use crate::codec::chooser::example_files::wav;
use crate::codec::signal::layout::{Layout, Number};
use crate::codec::signal::synthetic::syllables;

const MONO: Layout = Layout::new(2, false, Number::Signed);
const WIDE_STEREO: Layout = Layout { channels: 2, ..Layout::new(3, false, Number::Signed) };

fn mono() -> Vec<u8> {
    syllables(15, 1).into_iter().flat_map(i16::to_le_bytes).collect()
}

fn size(policy: &str, file: &[u8]) -> usize {
    stored(&write(policy, file, file.len()))
}

#[test]
fn speech_with_pauses_gets_its_own_coder_and_beats_audio() {
    let file = wav(&MONO, &mono());
    let audio = size("audio:width=2,channels=1", &file);
    for policy in ["small", "tight", "archive"] {
        let chunks = write(policy, &file, file.len());
        assert_eq!(names(&chunks), ["speech"], "{policy}");
        assert!(stored(&chunks) * 100 < audio * 92, "{policy}");
    }
}

#[test]
fn a_doubled_channel_and_unused_low_bits_cost_next_to_nothing() {
    let widen = |&[low, high]: &[u8; 2]| [0, low, high, 0, low, high];
    let samples: Vec<u8> = mono().as_chunks().0.iter().flat_map(widen).collect();
    let wide = size("small", &wav(&WIDE_STEREO, &samples));
    assert!(wide * 100 < size("small", &wav(&MONO, &mono())) * 102);
}

#[test]
fn long_silence_misleads_neither_the_trials_nor_the_search_for_a_layout() {
    let padded = [vec![0; 700_000], mono(), vec![0; 90_000]].concat();
    let alone = size("speech", &mono());
    assert!(size("speech", &padded) * 100 < alone * 102);
    assert!(size("tight", &wav(&MONO, &padded)) * 100 < alone * 102);
}
