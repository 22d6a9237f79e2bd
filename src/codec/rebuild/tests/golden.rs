//! Frozen payloads with every kind of step still give the bytes that they were made from.
//!
//! A file is the chunk's length and then the body, which begins with the checksum of those bytes.

use std::fs;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::super::encode::encode_body;
use super::super::examples::*;
use super::super::recipe::{put_number, take_number};
use super::*;

const NAMES: [&str; 10] = [
    "zip",
    "streamed-zip",
    "nested",
    "pieces",
    "drawing",
    "photo",
    "long-photo",
    "long-drawing",
    "jpeg",
    "progressive-jpeg",
];

fn path(name: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join(file!()).with_extension("");
    directory.join(format!("{name}.bin"))
}

#[test]
fn every_golden_payload_is_rebuilt() {
    for name in NAMES {
        let file = fs::read(path(name)).unwrap();
        let mut body = &file[..];
        let len = take_number(&mut body).unwrap();
        let sections = Sections::read(body, len).unwrap();
        assert!(!steps(&sections).is_empty(), "{name}");
        let data = assemble(&sections, len).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert_eq!(xxh3_64(&data).to_le_bytes(), body[..8], "{name}");
    }
}

#[test]
#[ignore = "writes the payloads that are missing; a released one is never replaced"]
fn freeze_golden_payloads() {
    let text = prose(3000, 1);
    let files = [
        zip(&[("a", &text), ("b", &text[500..])]),
        zip_with(Packing::Streamed, &[("a", &text)]),
        gzip(&[&text[..], &zip(&[("a", &[&text[..], &jpeg(48, 32, 1)].concat())])].concat()),
        zlib_in_blocks(&text.repeat(20), 5001),
        png_of(60, 40, &zlib(&png_rows(60, 40, 1)), 500),
        png_of(50, 40, &zlib(&photo_rows(50, 40, 1)), 8192),
        png_of(90, 70, &zlib_in_blocks(&photo_rows(90, 70, 1), 3001), 8192),
        png_of(90, 70, &zlib_in_blocks(&png_rows(90, 70, 1), 3001), 8192),
        with_exif(&jpeg(64, 48, 1), b"block"),
        progressive_jpeg(64, 48, 1),
    ];
    for (name, data) in NAMES.into_iter().zip(files).filter(|(name, _)| !path(name).exists()) {
        let mut file = Vec::new();
        put_number(&mut file, data.len());
        file.extend(encode_body(Profile::Archive, &data, &scan_with(SMALL_LIMITS, &data)).unwrap());
        fs::write(path(name), file).unwrap();
    }
}
