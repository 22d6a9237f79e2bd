//! How one file is stored: its extents, their chunks, and why each codec was chosen.

use std::collections::HashSet;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::extents;
use super::usage::{self, Detail, Stats};
use crate::codec::chooser::{Explanation, explain};
use crate::error::{Error, Result};
use crate::fs::{Caller, Fs, READ};
use crate::meta::{Ino, Kind};

/// A chunk is described again if more than this many others came in between.
const MAX_SEEN: usize = 1 << 18;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileReport {
    #[serde(flatten)]
    pub stats: Stats,
    pub inode: u64,
    pub policy: String,
    /// It is often read at random, so optimize keeps its chunks small.
    pub random_reads: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ExtentReport {
    pub offset: u64,
    pub length: u32,
    pub chunk: u64,
    pub chunk_offset: u32,
    pub codec: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChunkReport {
    pub id: u64,
    pub codec: String,
    pub logical_bytes: u32,
    pub stored_bytes: u32,
    pub segment: String,
    pub segment_offset: u64,
    /// The policy that it was encoded under.
    pub policy: String,
    pub optimized: bool,
    pub lost: bool,
    #[serde(flatten)]
    pub explanation: Explanation,
}

/// Gives each extent to `emit`, with its chunk the first time that it occurs.
pub fn inspect(
    fs: &Fs,
    caller: &Caller,
    ino: Ino,
    emit: &mut dyn FnMut(ExtentReport, Option<ChunkReport>) -> Result<()>,
) -> Result<FileReport> {
    let inode = fs.meta().inode(ino)?;
    if inode.kind != Kind::File {
        return Err(Error::Refused("not a regular file; crimpfs stats shows a directory".into()));
    }
    if !caller.owns(&inode) && !caller.may(&fs.meta(), ino, &inode, READ)? {
        return Err(Errno::ACCESS.into());
    }
    let mut seen = HashSet::new();
    for extent in extents(fs, ino) {
        let (offset, slice) = extent.map(|extent| (extent.start, extent.slice))?;
        let chunk = fs.meta().find_chunk(slice.chunk)?.unwrap_or_default();
        let codec = chunk
            .stored
            .as_ref()
            .map_or(if chunk.lost { "lost" } else { "buffered" }, |stored| &stored.codec)
            .to_owned();
        if seen.len() >= MAX_SEEN {
            seen.clear();
        }
        let report = chunk.stored.filter(|_| seen.insert(slice.chunk)).map(|stored| ChunkReport {
            id: slice.chunk.0,
            codec: stored.codec,
            logical_bytes: stored.len,
            stored_bytes: stored.place.size,
            segment: stored.place.segment.file_name(),
            segment_offset: stored.place.offset,
            policy: chunk.policy,
            optimized: chunk.optimized,
            lost: chunk.lost,
            explanation: explain(&stored.reason),
        });
        emit(
            ExtentReport {
                offset,
                length: slice.len,
                chunk: slice.chunk.0,
                chunk_offset: slice.offset.0,
                codec,
            },
            report,
        )?;
    }
    let stats = usage::stats(
        fs,
        caller,
        ino,
        &HashSet::new(),
        Detail::default(),
        &mut |_| Ok(()),
        &mut |_| Ok(()),
    )?;
    Ok(FileReport {
        stats,
        inode: ino.0,
        policy: fs.policy(ino)?.0.to_string(),
        random_reads: inode.random_reads,
    })
}
