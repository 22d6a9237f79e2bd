#![no_main]

use crimpfs::fuzzing::RECORDS;

libfuzzer_sys::fuzz_target!(
    init: RECORDS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (RECORDS.check)(input)
);
