//! Predicts the size of a store of a tree: lays its files out in chunks as each profile would, and encodes
//! a sample of those. `streams` has the files that a profile would rebuild, and `plain` all others.
//!
//! The sample depends only on the tree, so the same tree gives the same prediction.

mod coders;
mod landmarks;
mod layout;
mod pixels;
mod plain;
mod runs;
mod sample;
mod sampler;
mod streams;
mod survey;
#[cfg(test)]
mod tests;

use std::path::Path;

use super::Observer;
use super::cursor::Cursor;
use crate::codec::Profile;
use crate::error::{Context, Result};
use crate::maintain::Progress;
use crate::text::show;
use layout::Layout;
use sampler::Sampler;
use streams::Streams;
use survey::{File, Reader, Survey};

/// The size of a store that holds nothing. Most of it is the ballast and the reserve.
const EMPTY_STORE: u64 = 332 << 10;
/// The metadata of one name, with its commit records, and once `optimize` has compacted it.
const PER_NAME: [u64; 2] = [271, 151];
/// The database and its copy both have the name itself.
const PER_NAME_BYTE: u64 = 2;
/// The frame and rows of one chunk.
const PER_CHUNK: u64 = 200;
/// Optimized data has a row in the hash index, about 60 bytes, for each block of about 72 KiB.
const BYTES_PER_INDEX_BYTE: u64 = 1200;

#[derive(serde::Serialize)]
pub struct Estimate {
    /// Regular files, however many names each has, and their sizes.
    pub files: u64,
    pub logical_bytes: u64,
    /// What the tree takes where it is.
    pub disk_bytes: u64,
    pub profiles: Vec<Prediction>,
}

#[derive(serde::Serialize)]
pub struct Prediction {
    pub profile: &'static str,
    pub stored_bytes: u64,
    pub ratio: f64,
}

pub fn estimate(directory: &Path, observer: &mut dyn Observer) -> Result<Estimate> {
    let root = Cursor::open(directory)
        .context(format_args!("cannot read the directory {}", show(directory)))?;
    let mut survey = Survey::of(&root, observer)?;
    let mut reader = Reader::new(root);
    runs::find_other_formats(&mut survey.files, &mut reader);
    survey.landmarks.add_long_files(&survey.files, &mut reader);
    let distinct = || survey.files.iter().filter(|file| !file.is_duplicate);
    let has_streams = |file: &&File| file.format.is_some();
    let mut streams = Streams::new(distinct().filter(has_streams).collect());
    let mut sampler = Sampler::new(&survey, reader);
    let mut profiles = Vec::new();
    for (done, profile) in (1..).zip(Profile::ALL) {
        let is_optimized = profile > Profile::Balanced;
        let rebuilds = profile >= Profile::Tight;
        let plain_files = distinct().filter(|file| !(rebuilds && has_streams(file)));
        let layout = Layout::new(plain_files.collect(), profile);
        let mut payload = plain::predict(&layout, &mut sampler);
        if rebuilds {
            payload += streams.predict(profile, &mut sampler.reader);
        }
        let metadata = EMPTY_STORE
            + survey.names * PER_NAME[usize::from(is_optimized)]
            + survey.name_bytes * PER_NAME_BYTE
            + survey.attribute_bytes
            + layout.chunks * PER_CHUNK
            + if is_optimized { layout.bytes / BYTES_PER_INDEX_BYTE } else { 0 };
        let stored_bytes = metadata.saturating_add(payload as u64);
        let ratio = survey.logical_bytes as f64 / stored_bytes as f64;
        profiles.push(Prediction { profile: profile.name(), stored_bytes, ratio });
        let total = survey.logical_bytes;
        observer.progress(Progress {
            done: total / Profile::ALL.len() as u64 * done,
            total,
            saved: 0,
        });
    }
    let Survey { regular_files: files, logical_bytes, disk_bytes, .. } = survey;
    Ok(Estimate { files, logical_bytes, disk_bytes, profiles })
}
