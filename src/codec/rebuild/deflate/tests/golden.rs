//! Frozen corrections, which every later version must rebuild to the same streams. Never regenerate them.
//!
//! Each stream is the named encoder's output for the same made-up bytes.

use super::*;

struct Golden {
    name: &'static str,
    stream: &'static [u8],
    corrections: &'static [u8],
    /// The plain bytes after which a piece ends.
    enough: usize,
}

macro_rules! golden {
    ($name:literal, $enough:expr) => {
        Golden {
            name: $name,
            stream: include_bytes!(concat!("golden/", $name, ".deflate")),
            corrections: include_bytes!(concat!("golden/", $name, ".corrections")),
            enough: $enough,
        }
    };
}

const GOLDEN: &[Golden] = &[
    golden!("7-zip-5", WHOLE),
    golden!("go-1", WHOLE),
    golden!("go-6", WHOLE),
    golden!("gzip-9", WHOLE),
    golden!("libdeflate-3", WHOLE),
    golden!("libdeflate-6", WHOLE),
    golden!("libdeflate-9", WHOLE),
    golden!("miniz-1", WHOLE),
    golden!("miniz-6", WHOLE),
    golden!("zlib-1", WHOLE),
    golden!("zlib-6", WHOLE),
    golden!("zlib-filtered", WHOLE),
    golden!("zlib-flushes", 9000),
    golden!("zlib-ng-2", WHOLE),
    golden!("zlib-ng-6", WHOLE),
    golden!("zlib-runs", WHOLE),
    golden!("zopfli", WHOLE),
];

#[test]
fn frozen_corrections_rebuild_their_streams() {
    for golden in GOLDEN {
        let pieces = Pieces::of(golden.stream, golden.enough);
        let mut reader = CorrectionReader::new(golden.corrections);
        for cut in &pieces.cuts {
            assert!(pieces.comes_back(&mut reader, cut), "{}", golden.name);
        }
    }
}

/// This also covers the encoders that the tests cannot run.
#[test]
fn new_corrections_are_about_as_small_as_the_frozen_ones() {
    for golden in GOLDEN {
        let plain = Pieces::of(golden.stream, WHOLE).plain;
        let len = round_trip(golden.stream, &plain, golden.enough).expect(golden.name);
        assert!(len <= golden.corrections.len() * 11 / 10 + 4, "{}: {len}", golden.name);
    }
}
