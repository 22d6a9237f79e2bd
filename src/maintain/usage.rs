//! What a file, a tree or the whole store takes, and what saved the rest.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::walk::{Step, walk_except};
use super::{Progress, Watch, extents};
use crate::error::{Context, Result};
use crate::fs::{Caller, Fs, READ};
use crate::meta::{Chunk, Ino, Inode, Kind};
use crate::segments::ChunkId;
use crate::text::escape;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Stats {
    pub path: String,
    pub files: u64,
    /// Stops at the largest value, which only sparse files of exabytes reach.
    pub logical_bytes: u64,
    pub stored_bytes: u64,
    /// Logical over stored; 1 when both are zero.
    pub ratio: f64,
    pub codecs: Vec<CodecStats>,
    pub saved: Savings,
    /// Logical bytes that the background pass has yet to optimize.
    pub waiting_bytes: u64,
    /// Left out because the caller may not read them.
    pub unreadable_directories: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store: Option<StoreStats>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CodecStats {
    pub codec: String,
    pub logical_bytes: u64,
    pub stored_bytes: u64,
}

/// These add up to logical less stored. Compression is negative where headers outweigh it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Savings {
    pub compression_bytes: i64,
    pub deduplication_bytes: u64,
    pub hole_bytes: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct StoreStats {
    /// As `du` counts the store: stored, metadata and dead bytes together.
    pub total_bytes: u64,
    pub metadata_bytes: u64,
    /// Deleted data that is not yet reclaimed, commit records, and space held in reserve.
    pub dead_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mount: Option<MountStats>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct MountStats {
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_bytes: u64,
    /// In write buffers when the request came.
    pub dirty_bytes: u64,
    /// What is running in the background, if anything.
    pub background: Option<Progress>,
    /// Why the mount has turned read-only, if it has.
    pub failure: Option<String>,
}

#[derive(Default)]
struct Tally {
    files: u64,
    logical: u128,
    unique: f64,
    waiting: f64,
    unreadable: u64,
    /// Logical and stored bytes.
    codecs: BTreeMap<String, (u64, f64)>,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.files += other.files;
        self.logical += other.logical;
        self.unique += other.unique;
        self.waiting += other.waiting;
        self.unreadable += other.unreadable;
        for (codec, (logical, stored)) in &other.codecs {
            self.add_codec(codec.clone(), *logical, *stored);
        }
    }

    fn add_codec(&mut self, codec: String, logical: u64, stored: f64) {
        let sums = self.codecs.entry(codec).or_default();
        *sums = (sums.0 + logical, sums.1 + stored);
    }

    fn of_file(fs: &Fs, ino: Ino, inode: &Inode) -> Result<Self> {
        let mut tally = Self { files: 1, logical: inode.size.into(), ..Self::default() };
        let mut last: Option<(ChunkId, Option<Chunk>)> = None;
        for extent in extents(fs, ino) {
            let slice = extent?.slice;
            if last.as_ref().is_none_or(|(id, _)| *id != slice.chunk) {
                last = Some((slice.chunk, fs.meta().find_chunk(slice.chunk)?));
            }
            let Some((_, Some(chunk))) = &last else { continue };
            let len = u64::from(slice.len);
            let (Some(stored), Some(share)) = (&chunk.stored, chunk.share(len)) else { continue };
            let unique = len as f64 * chunk.usage().unique as f64 / chunk.refs.max(1) as f64;
            tally.add_codec(stored.codec_name(), len, share);
            tally.unique += unique;
            tally.waiting += if chunk.is_waiting() { unique } else { 0.0 };
        }
        Ok(tally)
    }

    /// Keeps what `stat` shows too. Codecs and duplicates would tell of the content.
    fn sizes_only(self) -> Self {
        let mut tally = Self { files: self.files, logical: self.logical, ..Self::default() };
        for (logical, stored) in self.codecs.into_values() {
            tally.add_codec("unknown".into(), logical, stored);
            tally.unique += logical as f64;
        }
        tally
    }

    /// From the counts that every change keeps up.
    fn of_store(fs: &Fs) -> Result<Self> {
        let meta = fs.meta();
        let totals = meta.totals;
        let mut tally = Self {
            files: totals.files,
            logical: totals.logical,
            waiting: totals.waiting as f64,
            ..Self::default()
        };
        for row in meta.usage() {
            let (codec, usage) = row?;
            tally.unique += usage.unique as f64;
            tally.add_codec(codec, usage.logical, usage.stored as f64);
        }
        Ok(tally)
    }

    fn stats(&self, path: &[u8]) -> Stats {
        let row = |(codec, (logical, stored)): (&String, &(u64, f64))| CodecStats {
            codec: codec.clone(),
            logical_bytes: *logical,
            stored_bytes: (stored.round() as u64).max(1),
        };
        let mut codecs: Vec<_> = self.codecs.iter().map(row).collect();
        codecs.sort_by_key(|codec| std::cmp::Reverse(codec.logical_bytes));
        let mapped: u64 = codecs.iter().map(|codec| codec.logical_bytes).sum();
        let stored: u64 = codecs.iter().map(|codec| codec.stored_bytes).sum();
        let (logical, unique) = (
            u64::try_from(self.logical).unwrap_or(u64::MAX),
            mapped.min(self.unique.round() as u64),
        );
        Stats {
            path: escape(path),
            files: self.files,
            logical_bytes: logical,
            stored_bytes: stored,
            ratio: logical.max(1) as f64 / stored.max(1) as f64,
            codecs,
            saved: Savings {
                compression_bytes: unique as i64 - stored as i64,
                deduplication_bytes: mapped - unique,
                hole_bytes: logical.saturating_sub(mapped),
            },
            waiting_bytes: self.waiting.round() as u64,
            unreadable_directories: self.unreadable,
            store: None,
        }
    }
}

/// Which rows to give besides the total.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Detail {
    /// Directories down to this depth; with `files`, no limit if `None`.
    pub depth: Option<usize>,
    pub files: bool,
}

/// Gives each row to `emit`, a directory after its content, and returns the total. Only root sees all,
/// and so only root gets the figures of the whole store.
pub fn stats(
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    detail: Detail,
    emit: &mut dyn FnMut(Stats) -> Result<()>,
    watch: Watch,
) -> Result<Stats> {
    let whole = root == Ino::ROOT && caller.uid == 0 && covered.is_empty();
    let mut tallies = vec![Tally::default()];
    if whole && !detail.files && detail.depth.unwrap_or(0) == 0 {
        tallies[0] = Tally::of_store(fs)?;
    } else {
        walk_except(fs, caller, root, covered, |visit| {
            watch(Progress::default())?;
            let (tally, wanted) = match visit.step {
                Step::Enter => {
                    tallies.push(Tally::default());
                    return Ok(());
                }
                Step::Leave => (tallies.pop().unwrap_or_default(), detail.depth.is_some()),
                Step::Denied if visit.depth == 0 => return Err(rustix::io::Errno::ACCESS.into()),
                Step::Denied => (Tally { unreadable: 1, ..Tally::default() }, false),
                Step::Leaf if visit.inode.kind == Kind::File => {
                    let tally = Tally::of_file(fs, visit.ino, visit.inode)?;
                    let may_read = caller.owns(visit.inode)
                        || caller.may(&fs.meta(), visit.ino, visit.inode, READ)?;
                    (if may_read { tally } else { tally.sizes_only() }, detail.files)
                }
                Step::Leaf | Step::Link => return Ok(()),
            };
            if wanted
                && visit.depth > 0
                && detail.depth.is_none_or(|depth| {
                    visit.depth <= depth + usize::from(visit.step == Step::Leaf)
                })
            {
                emit(tally.stats(visit.path))?;
            }
            tallies.last_mut().into_iter().for_each(|parent| parent.add(&tally));
            Ok(())
        })?;
    }
    let mut total = tallies[0].stats(b"");
    if whole {
        let (total_bytes, metadata_bytes) =
            (fs.disk.usage().context("cannot measure the store")?, fs.tables.size());
        let dead_bytes = total_bytes.saturating_sub(metadata_bytes + total.stored_bytes);
        total.store = Some(StoreStats { total_bytes, metadata_bytes, dead_bytes, mount: None });
    }
    Ok(total)
}
