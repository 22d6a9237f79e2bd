#![no_main]

use crimpfs::fuzzing::SCANNER;

libfuzzer_sys::fuzz_target!(
    init: SCANNER.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (SCANNER.check)(input)
);
