//! What a file, a tree or the whole store takes, and what saved the rest.

mod rebuildable;
mod stats;

use std::collections::{BTreeMap, HashSet};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use self::rebuildable::Candidates;
pub use self::stats::{CodecStats, MountStats, Savings, Stats, StoreStats};
use super::snapshots::space::Space;
use super::walk::{Step, Visit, walk_except};
use super::{Maintenance, Progress, Watch, rows};
use crate::error::{Context, Result};
use crate::fs::{Caller, READ};
use crate::meta::{Chunk, Ino, Inode, Kind};
use crate::segments::ChunkId;
use crate::store::Store;
use crate::text::escape;

/// Sums over some files. A shared chunk counts for each file by its share, so these are fractions.
#[derive(Default)]
struct Sums {
    files: u64,
    logical: u128,
    /// Logical bytes, with shared data counted once.
    unique: f64,
    waiting: f64,
    /// Stored bytes in chunks that `tight` may shrink much further.
    nearly_raw: f64,
    unreadable_directories: u64,
    codecs: BTreeMap<String, CodecSums>,
}

#[derive(Default, Clone, Copy)]
struct CodecSums {
    logical: u64,
    stored: f64,
}

impl Sums {
    fn add(&mut self, other: &Self) {
        self.files += other.files;
        self.logical += other.logical;
        self.unique += other.unique;
        self.waiting += other.waiting;
        self.nearly_raw += other.nearly_raw;
        self.unreadable_directories += other.unreadable_directories;
        for (codec, sums) in &other.codecs {
            self.add_codec(codec.clone(), *sums);
        }
    }

    fn add_codec(&mut self, codec: String, more: CodecSums) {
        let sums = self.codecs.entry(codec).or_default();
        sums.logical += more.logical;
        sums.stored += more.stored;
    }

    fn of_file(store: &Store, ino: Ino, inode: &Inode) -> Result<Self> {
        let mut sums = Self { files: 1, logical: inode.size.into(), ..Self::default() };
        let mut last_id: Option<ChunkId> = None;
        let mut last_chunk = None;
        for extent in rows::extents(store, ino) {
            let slice = extent?.slice;
            if last_id != Some(slice.chunk) {
                last_id = Some(slice.chunk);
                last_chunk = store.meta().find_chunk(slice.chunk)?;
            }
            if let Some(chunk) = &last_chunk {
                sums.add_share_of(chunk, slice.len.into());
            }
        }
        Ok(sums)
    }

    /// Passes over a chunk that is not stored.
    fn add_share_of(&mut self, chunk: &Chunk, len: u64) {
        let (Some(stored), Some(share)) = (&chunk.stored, chunk.share(len)) else { return };
        let unique =
            len as f64 * chunk.usage().unique as f64 / chunk.referenced_bytes.max(1) as f64;
        self.add_codec(stored.codec_name(), CodecSums { logical: len, stored: share });
        self.unique += unique;
        if chunk.is_waiting() {
            self.waiting += unique;
        }
        if rebuildable::is_candidate(chunk) {
            self.nearly_raw += share;
        }
    }

    /// Keeps what `stat` shows too. Codecs and duplicates would tell of the content.
    fn sizes_only(self) -> Self {
        let mut sums = Self { files: self.files, logical: self.logical, ..Self::default() };
        for of_codec in self.codecs.into_values() {
            sums.add_codec("unknown".into(), of_codec);
            sums.unique += of_codec.logical as f64;
        }
        sums
    }

    /// From the counts that every change keeps up, less what they count for snapshots.
    fn of_store(store: &Store, of_snapshots: &Space) -> Result<Self> {
        let meta = store.meta();
        let mut sums = Self {
            files: meta.totals.files,
            logical: meta.totals.logical,
            waiting: meta.totals.waiting as f64,
            ..Self::default()
        };
        for row in meta.usage() {
            let (codec, all) = row?;
            let saved = of_snapshots.usage.get(&codec).copied().unwrap_or_default();
            let logical = all.logical.saturating_sub(saved.logical);
            if logical > 0 {
                sums.unique += all.unique.saturating_sub(saved.unique) as f64;
                let stored = all.stored.saturating_sub(saved.stored) as f64;
                sums.add_codec(codec, CodecSums { logical, stored });
            }
        }
        Ok(sums)
    }

    fn stats(&self, path: &[u8]) -> Stats {
        let mut codecs = Vec::new();
        for (codec, sums) in &self.codecs {
            codecs.push(CodecStats {
                codec: codec.clone(),
                logical_bytes: sums.logical,
                stored_bytes: (sums.stored.round() as u64).max(1),
            });
        }
        codecs.sort_by_key(|codec| std::cmp::Reverse(codec.logical_bytes));
        let mapped: u64 = codecs.iter().map(|codec| codec.logical_bytes).sum();
        let stored: u64 = codecs.iter().map(|codec| codec.stored_bytes).sum();
        let logical = u64::try_from(self.logical).unwrap_or(u64::MAX);
        let unique = mapped.min(self.unique.round() as u64);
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
            tight_saving_bytes: None,
            unreadable_directories: self.unreadable_directories,
            store: None,
        }
    }
}

/// What to give besides the total.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Detail {
    /// Directories down to this depth; with `files`, no limit if `None`.
    pub depth: Option<usize>,
    pub files: bool,
    /// Fill in `tight_saving_bytes`, for which a few chunks may be read.
    #[serde(default)]
    pub tight_saving: bool,
}

impl Detail {
    fn wants_row(self, visit: &Visit) -> bool {
        match visit.step {
            _ if visit.depth == 0 => false,
            Step::Leave => self.depth.is_some_and(|depth| visit.depth <= depth),
            // A file is listed with its directory.
            Step::Leaf => self.files && self.depth.is_none_or(|depth| visit.depth - 1 <= depth),
            Step::Enter | Step::Denied | Step::Link => false,
        }
    }
}

/// Gives each row to `emit`, a directory after its content, and returns the total. Only root sees all,
/// and so only root gets the figures of the whole store.
pub fn stats(
    maintenance: &Maintenance,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    detail: Detail,
    emit: &mut dyn FnMut(Stats) -> Result<()>,
    watch: Watch,
) -> Result<Stats> {
    let is_whole_store = root == Ino::ROOT && caller.uid == 0 && covered.is_empty();
    let store = maintenance.fs().store();
    let mut of_snapshots = Space::default();
    if is_whole_store {
        of_snapshots = maintenance.snapshot_space.get_or_measure(store, watch)?;
    }
    let wants_rows = detail.files || detail.depth.unwrap_or(0) > 0;
    let mut total = Sums::default();
    let mut candidates = Candidates::default();
    if is_whole_store && !wants_rows {
        total = Sums::of_store(store, &of_snapshots)?;
    } else {
        // The sums of the directories that the walk is in.
        let mut unfinished: Vec<Sums> = Vec::new();
        walk_except(store, caller, root, covered, |visit| {
            watch(Progress::default())?;
            let sums = match visit.step {
                Step::Enter => {
                    unfinished.push(Sums::default());
                    return Ok(());
                }
                Step::Leave => unfinished.pop().unwrap_or_default(),
                Step::Denied if visit.depth == 0 => return Err(Errno::ACCESS.into()),
                Step::Denied => Sums { unreadable_directories: 1, ..Sums::default() },
                Step::Leaf if visit.inode.kind == Kind::File => {
                    let sums = visible_sums(store, caller, &visit)?;
                    candidates.add_file(visit.ino, sums.nearly_raw);
                    sums
                }
                Step::Leaf | Step::Link => return Ok(()),
            };
            if detail.wants_row(&visit) {
                emit(sums.stats(visit.path))?;
            }
            unfinished.last_mut().unwrap_or(&mut total).add(&sums);
            Ok(())
        })?;
    }
    let mut stats = total.stats(b"");
    if detail.tight_saving {
        // With or without rows, the whole store gets the same figure.
        if is_whole_store {
            candidates = Candidates::of_store(store, stats.stored_bytes)?;
        }
        stats.tight_saving_bytes = Some(candidates.saving(store, stats.stored_bytes, watch)?);
    }
    if is_whole_store {
        stats.store = Some(store_stats(store, &of_snapshots)?);
    }
    Ok(stats)
}

/// The caller may read the file.
pub(super) fn of_file(store: &Store, ino: Ino, inode: &Inode) -> Result<Stats> {
    Ok(Sums::of_file(store, ino, inode)?.stats(b""))
}

fn visible_sums(store: &Store, caller: &Caller, file: &Visit) -> Result<Sums> {
    let sums = Sums::of_file(store, file.ino, file.inode)?;
    let may_read =
        caller.owns(file.inode) || caller.may(&store.meta(), file.ino, file.inode, READ)?;
    Ok(if may_read { sums } else { sums.sizes_only() })
}

fn store_stats(store: &Store, of_snapshots: &Space) -> Result<StoreStats> {
    let stored_bytes = Sums::of_store(store, of_snapshots)?.stats(b"").stored_bytes;
    let snapshot_bytes = of_snapshots.held;
    let snapshots = store.meta().snapshots.all().len() as u64;
    let total_bytes = store.disk().usage().context_of_read("cannot measure the store")?;
    let metadata_bytes = store.tables().size();
    let dead_bytes = total_bytes.saturating_sub(metadata_bytes + stored_bytes + snapshot_bytes);
    Ok(StoreStats {
        total_bytes,
        metadata_bytes,
        dead_bytes,
        snapshots,
        snapshot_bytes,
        mount: None,
    })
}
