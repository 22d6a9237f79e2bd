#![no_main]

use crimpfs::fuzzing::FRAMES;

libfuzzer_sys::fuzz_target!(
    init: FRAMES.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (FRAMES.check)(input)
);
