//! Taking, finding and deleting snapshots. Their files are read as any others are, by the numbers of their `Tree`.

mod names;

use std::sync::Arc;

use super::Fs;
use crate::disk::headers::Feature;
use crate::error::{Error, Result};
use crate::meta::{Ino, Meta, Snapshot, Snapshots, Time, Txn};
use crate::store::Need;
use crate::text::escape;

pub use names::{SnapshotName, format_time};

const MAX_SNAPSHOTS: usize = 4096;
/// Deleting a file counts as freeing space if it frees this much, and a byte for so many that a snapshot keeps. That is
/// more than saving those takes.
const MIN_FREED: u64 = 256 << 10;
const KEPT_PER_FREED_BYTE: u64 = 64;
/// The name in the root that leads to the snapshots, unless the root has an entry of that name.
pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";

pub(super) fn require_room_for_snapshot(meta: &Meta) -> Result<()> {
    if meta.snapshots.all().len() >= MAX_SNAPSHOTS {
        return Err(Error::Refused(format!(
            "a store can have at most {MAX_SNAPSHOTS} snapshots: delete some first"
        )));
    }
    if meta.totals.next_ino > Ino::BEYOND_SNAPSHOTS.0 {
        return Err(Error::Refused(format!(
            "a store that has made more than {} files can take no snapshots",
            Ino::BEYOND_SNAPSHOTS.0
        )));
    }
    Ok(())
}

/// Inodes from `next_ino` on are left out of it.
pub(super) fn add_snapshot(txn: &mut Txn, name: SnapshotName, next_ino: u64) -> Result<Snapshot> {
    require_room_for_snapshot(txn)?;
    let time = Time::now();
    let snapshot = Snapshot {
        id: txn.snapshots.free_id(),
        name: name.choose(&txn.snapshots, time)?,
        time,
        next_ino,
        is_automatic: matches!(name, SnapshotName::Automatic),
        is_deleted: false,
    };
    txn.put_snapshot(snapshot.clone());
    Ok(snapshot)
}

fn find<'a>(snapshots: &'a Snapshots, name: &[u8]) -> Result<&'a Snapshot> {
    snapshots.named(name).ok_or_else(|| {
        Error::Refused(format!(
            "there is no snapshot named \"{}\": crimpfs snapshot list shows those that exist",
            escape(name)
        ))
    })
}

impl Fs {
    pub fn check_new_snapshot(&self, name: SnapshotName) -> Result<()> {
        let meta = self.meta();
        name.choose(&meta.snapshots, Time::now())?;
        require_room_for_snapshot(&meta)
    }

    pub fn has_most_snapshots(&self) -> bool {
        self.meta().snapshots.all().len() >= MAX_SNAPSHOTS
    }

    /// Holds every change so far. It is durable after the next commit.
    pub fn create_snapshot(&self, name: SnapshotName) -> Result<Snapshot> {
        // A refused name must not give the store a feature that older builds refuse.
        self.check_new_snapshot(name)?;
        self.store.add_feature(Feature::Snapshots)?;
        self.store.change(Need::Grow, |txn| add_snapshot(txn, name, txn.totals.next_ino))
    }

    pub fn find_snapshot(&self, name: &[u8]) -> Result<Snapshot> {
        find(&self.meta().snapshots, name).cloned()
    }

    /// Deletes all of them or none. Reclaim then frees what only they held.
    pub fn delete_snapshots(&self, names: &[Vec<u8>]) -> Result<()> {
        self.delete_chosen_snapshots(|all| names.iter().map(|name| find(all, name)).collect())?;
        Ok(())
    }

    /// The same for those that `choose` picks, in the same transaction. Gives their names.
    pub fn delete_chosen_snapshots(
        &self,
        choose: impl FnOnce(&Snapshots) -> Result<Vec<&Snapshot>>,
    ) -> Result<Vec<Vec<u8>>> {
        let names = self.store.change(Need::Free, |txn| {
            let snapshots = Arc::clone(&txn.snapshots);
            let mut names = Vec::new();
            for snapshot in choose(&snapshots)? {
                names.push(snapshot.name.clone());
                txn.put_snapshot(Snapshot { is_deleted: true, ..snapshot.clone() });
            }
            Ok(names)
        })?;
        self.store.request_maintenance();
        Ok(names)
    }

    /// What truncating or deleting an inode needs. One that a snapshot keeps may still have gained much data since.
    pub(super) fn need_of_deletion(meta: &Meta, ino: Ino) -> Result<Need> {
        let Some(newest) = meta.last_snapshot_with_name_of(ino)? else { return Ok(Need::Free) };
        let Some(saved) = meta.first_saved_inode(ino, newest)? else { return Ok(Need::Save) };
        let mapped = |ino| Ok::<_, Error>(meta.find_inode(ino)?.map_or(0, |inode| inode.mapped));
        let shadow = meta.find_changed(saved.tag, ino)?.and_then(|changed| changed.shadow);
        let in_shadow = shadow.map_or(Ok(0), mapped)?;
        let kept = saved.inode.map_or(0, |inode| inode.mapped).saturating_sub(in_shadow);
        let freed = mapped(ino)?.saturating_sub(kept);
        Ok(if freed >= MIN_FREED + kept / KEPT_PER_FREED_BYTE { Need::Free } else { Need::Save })
    }

    /// What taking some part away from an inode needs. If a snapshot keeps that, nothing is freed.
    pub(super) fn need_of_removal(meta: &Meta, ino: Ino) -> Need {
        if meta.snapshots.may_hold(ino) { Need::Save } else { Need::Free }
    }

    /// A chore that frees nothing may wait for room, and must not hold up those that make some.
    pub(super) fn unless_kept_for_snapshots(&self, ino: Ino, result: Result<()>) -> Result<()> {
        match result {
            Err(Error::NoSpace) if self.meta().snapshots.may_hold(ino) => Ok(()),
            result => result,
        }
    }
}
