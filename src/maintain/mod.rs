//! Work on a whole tree or store: optimize, reclaim, check, repair and usage reports.

pub mod check;
pub mod cold;
mod compact;
mod drafts;
mod evacuate;
mod forecast;
mod full_disk;
mod gather;
pub mod inspect;
mod mend;
pub mod optimize;
pub mod reclaim;
pub mod repair;
mod repoint;
mod rewrite;
pub mod usage;
pub mod walk;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chunk, Entry, Extent, Ino, Inode, Reference};
use crate::segments::ChunkId;

/// The rows that are read or changed under one hold of the lock.
const PAGE: usize = 256;

/// How far a long job has come, in bytes.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
    pub saved: u64,
}

/// Called often by a long job. An error, usually `Interrupted`, stops the job at a safe point.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> Result<()>;

/// Reads rows a page at a time, with no lock held in between. `fetch` gets the last row so far.
pub fn paged<T: Clone>(
    mut fetch: impl FnMut(Option<&T>) -> Result<Vec<T>>,
) -> impl Iterator<Item = Result<T>> {
    let (mut page, mut last, mut more) = (Vec::new().into_iter(), None, true);
    std::iter::from_fn(move || {
        if page.len() == 0 && std::mem::take(&mut more) {
            match fetch(last.as_ref()) {
                Ok(rows) => {
                    (last, more, page) =
                        (rows.last().cloned(), rows.len() >= PAGE, rows.into_iter())
                }
                Err(error) => return Some(Err(error)),
            }
        }
        page.next().map(Ok)
    })
}

/// All the extents of a file, paged.
pub fn extents(fs: &Fs, ino: Ino) -> impl Iterator<Item = Result<Extent>> {
    paged(move |last| {
        fs.meta().extents(ino, last.map_or(0, Extent::end), u64::MAX).take(PAGE).collect()
    })
}

fn references(fs: &Fs, id: ChunkId) -> impl Iterator<Item = Result<Reference>> {
    paged(move |last| fs.meta().references(id, last.copied()).take(PAGE).collect())
}

fn chunks(fs: &Fs, from: u64) -> impl Iterator<Item = Result<(ChunkId, Chunk)>> {
    paged(move |last: Option<&(ChunkId, _)>| {
        fs.meta().chunks(ChunkId(last.map_or(from, |(id, _)| id.0 + 1))).take(PAGE).collect()
    })
}

fn inodes(fs: &Fs) -> impl Iterator<Item = Result<(Ino, Inode)>> {
    paged(move |last: Option<&(Ino, _)>| {
        fs.meta().inodes(Ino(last.map_or(0, |(ino, _)| ino.0 + 1))).take(PAGE).collect()
    })
}

fn entries(fs: &Fs, directory: Ino) -> impl Iterator<Item = Result<Entry>> {
    paged(move |last: Option<&Entry>| {
        fs.meta()
            .entries(directory, last.map_or(u64::MAX, |entry| entry.serial))
            .take(PAGE)
            .collect()
    })
}
