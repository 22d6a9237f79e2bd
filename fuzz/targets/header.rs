#![no_main]

use crimpfs::fuzzing::HEADER;

libfuzzer_sys::fuzz_target!(
    init: HEADER.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (HEADER.check)(input)
);
