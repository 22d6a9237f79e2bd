//! Changes the rows of the snapshots themselves, and their list in memory.

use std::sync::Arc;

use super::Txn;
use crate::meta::encoding::Row;
use crate::meta::snapshots::{last_id_key, snapshot_key};
use crate::meta::{Snapshot, SnapshotId, Snapshots};

impl Txn<'_> {
    fn snapshots_mut(&mut self) -> &mut Snapshots {
        self.meta.last_saved = None;
        self.snapshots_before.get_or_insert_with(|| Arc::clone(&self.meta.snapshots));
        Arc::make_mut(&mut self.meta.snapshots)
    }

    /// Takes a snapshot, or marks one as deleted.
    pub fn put_snapshot(&mut self, snapshot: Snapshot) {
        self.put_row(snapshot_key(snapshot.id), snapshot.encode());
        self.snapshots_mut().insert(snapshot);
        self.put_row(last_id_key(), self.snapshots.last_id.encode());
    }

    /// For a deleted one that has been pruned.
    pub fn forget_snapshot(&mut self, id: SnapshotId) {
        if self.snapshots_mut().deleted.remove(&id) {
            self.put_row(last_id_key(), self.snapshots.last_id.encode());
            self.delete_row(snapshot_key(id));
        }
    }
}
