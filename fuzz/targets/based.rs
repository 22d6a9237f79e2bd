#![no_main]

use crimpfs::fuzzing::BASED;

libfuzzer_sys::fuzz_target!(
    init: BASED.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (BASED.check)(input)
);
