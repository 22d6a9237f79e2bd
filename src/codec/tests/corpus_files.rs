//! The benchmark corpus, which lies outside the repository: in `CRIMPFS_CORPUS`, or else in
//! `../shared/corpus` beside the crate.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::codec::{Pipeline, decode};

pub(crate) const CALGARY: [&str; 14] = [
    "bib", "book1", "book2", "geo", "news", "obj1", "obj2", "paper1", "paper2", "pic", "progc",
    "progl", "progp", "trans",
];

/// One file, such as `calgary/pic` or `samples/bible.txt`.
pub(crate) fn read(path: &str) -> Vec<u8> {
    let beside_crate = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/corpus");
    let path = env::var_os("CRIMPFS_CORPUS").map_or_else(beside_crate, PathBuf::from).join(path);
    fs::read(&path).unwrap_or_else(|error| {
        panic!("cannot read {}: {error}; set CRIMPFS_CORPUS to the corpus", path.display())
    })
}

/// The length of the payload, once it has decoded to `data` again.
pub(crate) fn encoded_len(spec: &str, data: &[u8]) -> usize {
    let payload = spec.parse::<Pipeline>().unwrap().encode(data).unwrap();
    assert!(decode(&payload, data.len()).unwrap() == data, "{spec} decodes to other bytes");
    payload.len()
}

pub(crate) fn bits_per_byte(spec: &str, data: &[u8]) -> f64 {
    8.0 * encoded_len(spec, data) as f64 / data.len() as f64
}

/// The plain mean of the bits per byte over the Calgary files, each coded as one chunk.
pub(crate) fn calgary_mean(spec: &str) -> f64 {
    let each = CALGARY.map(|name| bits_per_byte(spec, &read(&format!("calgary/{name}"))));
    each.iter().sum::<f64>() / each.len() as f64
}
