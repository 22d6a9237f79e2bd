#![no_main]

use crimpfs::fuzzing::ROWS;

libfuzzer_sys::fuzz_target!(
    init: ROWS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (ROWS.check)(input)
);
