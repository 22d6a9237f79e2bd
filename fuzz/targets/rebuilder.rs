#![no_main]

use crimpfs::fuzzing::REBUILDER;

libfuzzer_sys::fuzz_target!(
    init: REBUILDER.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (REBUILDER.check)(input)
);
