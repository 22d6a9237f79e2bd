#![no_main]

use crimpfs::fuzzing::SETTINGS;

libfuzzer_sys::fuzz_target!(
    init: SETTINGS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (SETTINGS.check)(input)
);
