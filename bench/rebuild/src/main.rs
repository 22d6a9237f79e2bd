//! Measures how crimpfs rebuilds streams, beside preflate-rs and lepton_jpeg, in CPU time on one thread.
//!
//! Usage: `cargo run --release --manifest-path bench/rebuild/Cargo.toml -- FOLDER...`

// crimpfs has no public interface to its codecs, so their sources are compiled in.
#[allow(dead_code, unused_imports)]
#[path = "../../../src/codec/rebuild/deflate/mod.rs"]
mod deflate;
#[path = "../../../src/codec/rebuild/lepton.rs"]
mod lepton;
#[allow(dead_code)]
#[path = "../../../src/codec/range.rs"]
mod range;

mod deflate_row;
mod jpeg_row;
mod measure;
mod streams;

use std::path::PathBuf;
use std::process::ExitCode;

/// What those sources need from the rest of crimpfs.
mod codec {
    pub(crate) use crate::range;

    pub const MAX_CHUNK: usize = 16 << 20;

    #[derive(Debug, PartialEq, Eq)]
    pub enum Error {
        Corrupt(&'static str),
        Unsupported(String),
    }

    pub type Result<T> = std::result::Result<T, Error>;
}

mod jpeg {
    pub const START_OF_IMAGE: [u8; 2] = [0xff, 0xd8];
    pub const MAX_SIDE: usize = 16384;
}

fn main() -> ExitCode {
    let folders: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    if folders.is_empty() {
        eprintln!("usage: crimpfs-bench-rebuild FOLDER...");
        return ExitCode::FAILURE;
    }
    println!("Each pair is crimpfs / its peer. Speeds count the bytes of the original streams.\n");
    println!("{}", measure::HEADING);
    for folder in folders {
        let files = match measure::read_files(&folder) {
            Ok(files) => files,
            Err(error) => {
                eprintln!("cannot read {}: {error}", folder.display());
                return ExitCode::FAILURE;
            }
        };
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let (photos, others): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|file| file.starts_with(&jpeg::START_OF_IMAGE));
        for row in [deflate_row::measure(&others), jpeg_row::measure(&photos)] {
            if row.streams > 0 {
                println!("| {name} {row}");
            }
        }
    }
    ExitCode::SUCCESS
}
