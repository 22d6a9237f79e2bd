#![no_main]

use crimpfs::fuzzing::DECODERS;

libfuzzer_sys::fuzz_target!(
    init: DECODERS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (DECODERS.check)(input)
);
