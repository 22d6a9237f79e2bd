//! Predicts the size of a store of a tree: lays its files out in chunks as each profile would, and encodes
//! a sample of those. The sample depends only on the tree, so the same tree gives the same prediction.

mod layout;
mod rate;
mod survey;

use std::path::Path;

use super::Observer;
use super::cursor::Cursor;
use crate::codec::Profile;
use crate::error::{Context, Result};
use crate::maintain::Progress;
use crate::text::show;
use layout::{Layout, Reader};
use survey::Survey;

/// The size of a store that holds nothing. Most of it is the ballast and the reserve.
const EMPTY_STORE: u64 = 332 << 10;
/// The metadata of one name, with its commit records, and once `optimize` has compacted it.
const PER_NAME: [u64; 2] = [295, 175];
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
    let survey = Survey::of(&root, observer)?;
    let (mut reader, mut profiles) = (Reader::new(root), Vec::new());
    for (done, profile) in (1..).zip(Profile::ALL) {
        let (layout, is_optimized) = (Layout::new(&survey, profile), profile > Profile::Balanced);
        let payload = rate::predict(&layout, &mut reader) * layout.bytes as f64;
        let metadata = EMPTY_STORE
            + survey.names * PER_NAME[usize::from(is_optimized)]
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
