#![no_main]

use crimpfs::fuzzing::CORRECTIONS;

libfuzzer_sys::fuzz_target!(
    init: CORRECTIONS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (CORRECTIONS.check)(input)
);
