//! The figures that `stats` reports. The names of the fields are the keys of its JSON.

use serde::{Deserialize, Serialize};

use crate::maintain::Progress;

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
    /// Logical bytes that the background pass has yet to optimize for the first time.
    pub waiting_bytes: u64,
    /// A rough figure for what `tight` would save by rebuilding compressed streams; zero unless that is much.
    /// Only a total has it, and only if `Detail` asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tight_saving_bytes: Option<u64>,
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
    /// As `du` counts the store: stored, snapshot, metadata and dead bytes together.
    pub total_bytes: u64,
    pub metadata_bytes: u64,
    /// Deleted data that is not yet reclaimed, commit records, and space held in reserve.
    pub dead_bytes: u64,
    #[serde(default)]
    pub snapshots: u64,
    /// Stored data that snapshots hold, and no live file does. It is no part of `stored_bytes`.
    #[serde(default)]
    pub snapshot_bytes: u64,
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
