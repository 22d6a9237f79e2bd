//! The targets that `cargo fuzz` runs from `fuzz/`. Each check lies beside the parser that it tests.

use std::path::Path;

use crate::{cli, codec, disk, meta, segments};

pub struct Target {
    name: &'static str,
    /// Takes any bytes, and panics if the parser breaks a promise on them.
    pub check: fn(&[u8]),
    /// Sound inputs for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub static DECODERS: Target = Target {
    name: "decoders",
    check: codec::fuzzing::check_decoders,
    seeds: codec::fuzzing::seeds_for_decoders,
};
pub static SNIFFERS: Target = Target {
    name: "sniffers",
    check: codec::chooser::fuzzing::check_sniffers,
    seeds: codec::chooser::fuzzing::seeds_for_sniffers,
};
pub static SCANNER: Target = Target {
    name: "scanner",
    check: codec::rebuild::fuzzing::check_scanner,
    seeds: codec::rebuild::fuzzing::seeds_for_scanner,
};
pub static REBUILDER: Target = Target {
    name: "rebuilder",
    check: codec::rebuild::fuzzing::check_rebuilder,
    seeds: codec::rebuild::fuzzing::seeds_for_rebuilder,
};
pub static CORRECTIONS: Target = Target {
    name: "corrections",
    check: codec::rebuild::deflate::fuzzing::check,
    seeds: codec::rebuild::deflate::fuzzing::seeds,
};
pub static BASED: Target = Target {
    name: "based",
    check: codec::similar::based::fuzzing::check,
    seeds: codec::similar::based::fuzzing::seeds,
};
pub static SETTINGS: Target = Target {
    name: "settings",
    check: cli::fuzzing::check_settings,
    seeds: cli::fuzzing::seeds_for_settings,
};
pub static HEADER: Target = Target {
    name: "header",
    check: disk::fuzzing::check_header,
    seeds: disk::fuzzing::seeds_for_header,
};
pub static FRAMES: Target = Target {
    name: "frames",
    check: segments::fuzzing::check_frames,
    seeds: segments::fuzzing::seeds_for_frames,
};
pub static RECORDS: Target = Target {
    name: "records",
    check: meta::fuzzing::check_records,
    seeds: meta::fuzzing::seeds_for_records,
};
pub static ROWS: Target =
    Target { name: "rows", check: meta::fuzzing::check_rows, seeds: meta::fuzzing::seeds_for_rows };

impl Target {
    /// Puts the seeds into the corpus that `cargo fuzz` keeps below `fuzz_folder`.
    pub fn write_seeds(&self, fuzz_folder: &str) {
        let corpus = Path::new(fuzz_folder).join("corpus").join(self.name);
        std::fs::create_dir_all(&corpus).expect("cannot create the corpus");
        for (index, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{index}")), seed)
                .expect("cannot write a seed");
        }
    }
}

#[test]
fn every_check_passes_on_its_seeds() {
    for target in [
        &DECODERS,
        &SNIFFERS,
        &SCANNER,
        &REBUILDER,
        &CORRECTIONS,
        &BASED,
        &SETTINGS,
        &HEADER,
        &FRAMES,
        &RECORDS,
        &ROWS,
    ] {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{} has no seeds", target.name);
        for seed in seeds {
            (target.check)(&seed);
        }
    }
}
