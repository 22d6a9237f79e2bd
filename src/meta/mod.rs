//! The metadata: ordered tables of rows, changed in memory and written to SQLite in batches.
//!
//! `view` reads and `txn` changes typed rows. Both go through `overlay`, the changes that the
//! database has not seen, to `tables`, which keeps the database and its second copy.

mod batch;
mod copy;
mod counts;
mod encoding;
mod fingerprints;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod key;
mod layer;
mod overlay;
mod rows;
mod sketches;
mod snapshots;
mod sql;
mod tables;
mod txn;
mod vfs;
mod view;
mod volume;

pub use batch::{FAST_LEVEL, encode_record};
pub use fingerprints::{ChunkByte, Fingerprint};
pub use key::{BelongsTo, Key, Role, Table};
pub use layer::Layer;
pub use overlay::Meta;
pub use rows::{
    Chore, Chunk, Entry, Extent, Ino, Inode, Kind, Origin, Protection, Reference, Stored, Time,
    Totals, Usage, Xattr,
};
pub use sketches::{SketchKey, Sketched};
pub use snapshots::saved::{Changed, REGION, Saved, SavedEntry, SavedRange, cut_into_regions};
pub use snapshots::{Snapshot, SnapshotId, Snapshots, Tree};
pub use tables::{FILES, Opened, Tables};
pub use txn::{Pruning, Txn};
pub use view::Hash;
