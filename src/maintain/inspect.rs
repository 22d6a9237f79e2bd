//! How one file is stored: its extents, their chunks, and why each codec was chosen.

use std::collections::HashSet;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::rows;
use super::usage::{self, Stats};
use crate::codec::chooser::{Explanation, explain};
use crate::error::{Error, Result};
use crate::fs::{Caller, Fs, READ};
use crate::meta::{Chunk, Ino, Kind};
use crate::segments::ChunkId;

/// A chunk is described again if more than this many others came in between.
const MAX_SEEN: usize = 1 << 18;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileReport {
    #[serde(flatten)]
    pub stats: Stats,
    pub inode: u64,
    pub policy: String,
    /// It is often read or overwritten at random, so optimize keeps its chunks small.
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
    /// The chunk that it is coded against.
    #[serde(default)]
    pub base: Option<u64>,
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
    for extent in rows::extents(fs.store(), ino) {
        let extent = extent?;
        let id = extent.slice.chunk;
        let chunk = fs.meta().find_chunk(id)?.unwrap_or_default();
        let codec = match &chunk.stored {
            Some(stored) => stored.codec.clone(),
            None if chunk.lost => "lost".into(),
            None => "buffered".into(),
        };
        if seen.len() >= MAX_SEEN {
            seen.clear();
        }
        let report = ExtentReport {
            offset: extent.start,
            length: extent.slice.len,
            chunk: id.0,
            chunk_offset: extent.slice.offset.0,
            codec,
        };
        let is_first_time = chunk.stored.is_some() && seen.insert(id);
        emit(report, if is_first_time { describe_chunk(id, chunk) } else { None })?;
    }
    let stats = usage::of_file(fs.store(), ino, &inode)?;
    let policy = fs.policy(ino)?.policy.to_string();
    Ok(FileReport { stats, inode: ino.0, policy, random_reads: inode.random_reads })
}

fn describe_chunk(id: ChunkId, chunk: Chunk) -> Option<ChunkReport> {
    let stored = chunk.stored?;
    Some(ChunkReport {
        id: id.0,
        codec: stored.codec,
        logical_bytes: stored.len,
        stored_bytes: stored.place.size,
        segment: stored.place.segment.file_name(),
        segment_offset: stored.place.offset,
        policy: chunk.policy,
        optimized: chunk.optimized,
        lost: chunk.lost,
        base: stored.base.map(|base| base.0),
        explanation: explain(&stored.reason),
    })
}
