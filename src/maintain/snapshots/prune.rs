//! Frees what only deleted snapshots read. It can stop after any step, and begins again from their rows.

use std::collections::HashMap;
use std::ops::Range;

use rangemap::RangeSet;

use crate::error::Result;
use crate::maintain::{Progress, Watch, rows};
use crate::meta::{Changed, Ino, Pruning, SnapshotId};
use crate::store::{Need, Store};

/// An inode that is left with more rows than this is gone through once, however many of its tags are freed.
const FEW_ROWS: usize = 8;
const MAX_REMEMBERED: usize = 1 << 16;

pub fn prune(store: &Store, watch: Watch) -> Result<()> {
    let snapshots = store.meta().snapshots.clone();
    if snapshots.deleted().is_empty() {
        return Ok(());
    }
    let freed: RangeSet<u64> = snapshots
        .deleted()
        .iter()
        .map(|id| snapshots.tags_freed_by(*id))
        .map(|tags| tags.start.0..tags.end.0)
        .collect();
    let mut finished = HashMap::new();
    for Range { start, end } in freed {
        for changed in rows::changed(store, SnapshotId(start)..SnapshotId(end)) {
            prune_inode(store, changed?, &mut finished, watch)?;
        }
    }
    store.change(Need::Free, |txn| {
        for id in snapshots.deleted() {
            txn.forget_snapshot(*id);
        }
        Ok(())
    })
}

fn prune_inode(
    store: &Store,
    Changed { tag, ino, .. }: Changed,
    finished: &mut HashMap<Ino, Pruning>,
    watch: Watch,
) -> Result<()> {
    let mut pruning = finished.remove(&ino).unwrap_or_else(|| Pruning::new(ino));
    loop {
        watch(Progress::default())?;
        if store.change(Need::Free, |txn| txn.prune_step(&mut pruning, tag))? {
            break;
        }
    }
    if pruning.rows_kept > FEW_ROWS && finished.len() < MAX_REMEMBERED {
        finished.insert(ino, pruning);
    }
    Ok(())
}
