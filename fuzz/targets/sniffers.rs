#![no_main]

use crimpfs::fuzzing::SNIFFERS;

libfuzzer_sys::fuzz_target!(
    init: SNIFFERS.write_seeds(env!("CARGO_MANIFEST_DIR")),
    |input: &[u8]| (SNIFFERS.check)(input)
);
