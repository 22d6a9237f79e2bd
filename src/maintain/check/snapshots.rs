//! Compares the rows that are saved for snapshots with each other, and names the snapshots' damaged files.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::recount::{Compared, ensure};
use crate::error::Result;
use crate::fs::SNAPSHOTS_NAME;
use crate::maintain::{Watch, paths, rows};
use crate::meta::{Changed, Ino, Meta, Origin, Saved, Snapshot};
use crate::segments::ChunkId;
use crate::store::Store;
use crate::text::escape;

pub(super) fn check_saved_row(meta: &Meta, ino: Ino, row: &Saved) -> Compared {
    let changed = meta.find_changed(row.tag(), ino)?;
    ensure(changed.is_some(), "it is not listed as changed")?;
    if let Some(reader) = meta.snapshots.last_reader(ino, row.tag()) {
        ensure(meta.first_saved_inode(ino, reader)?.is_some(), "its inode is not saved")?;
    }
    match row {
        Saved::Entry(saved) => {
            ensure(meta.has_saved_name(ino, &saved.entry)?, "an entry is not indexed")
        }
        Saved::Range(saved) => {
            let own_shadow = changed.and_then(|changed| changed.shadow);
            ensure(saved.shadow.is_none() || saved.shadow == own_shadow, "a range has no shadow")
        }
        Saved::Inode(_) | Saved::Xattr(_) => Ok(()),
    }
}

pub(super) fn check_changed(meta: &Meta, changed: Changed) -> Compared {
    let Changed { tag, ino, shadow } = changed;
    let snapshots = &meta.snapshots;
    let is_due_for_pruning = snapshots.deleted().range(..=tag).next().is_some();
    let is_wanted = snapshots.last_reader(ino, tag).is_some() || is_due_for_pruning;
    ensure(is_wanted && tag < snapshots.end(), "it is saved for no snapshot")?;
    let Some(shadow) = shadow else { return Ok(()) };
    let origin = meta.find_inode(shadow)?.and_then(|inode| inode.shadow_of);
    ensure(origin == Some(Origin { ino, tag }), "its shadow is missing")
}

pub(super) fn check_shadow(store: &Store, shadow: Ino, origin: Origin) -> Compared {
    let Origin { ino, tag } = origin;
    let listed = store.meta().find_changed(tag, ino)?.and_then(|changed| changed.shadow);
    ensure(listed == Some(shadow), "it is the shadow of no file")?;
    for extent in rows::extents(store, shadow) {
        let extent = extent?;
        let is_saved = store.meta().is_saved_in(shadow, origin, extent.start..extent.end())?;
        ensure(is_saved, "an extent of a shadow is in no saved range")?;
    }
    Ok(())
}

/// The data that cannot be read, and the files that have had some of it.
#[derive(Default)]
pub(super) struct Unreadables {
    chunks: HashSet<ChunkId>,
    /// With a range that takes in all of it.
    files: HashMap<Ino, Range<u64>>,
}

impl Unreadables {
    /// `ino` is a live file or a shadow.
    pub fn add(&mut self, meta: &Meta, id: ChunkId, ino: Ino, range: Range<u64>) -> Result<()> {
        if !meta.snapshots.has_ever_had_any() {
            return Ok(());
        }
        self.chunks.insert(id);
        let origin = meta.find_inode(ino)?.and_then(|inode| inode.shadow_of);
        let known = self.files.entry(origin.map_or(ino, |it| it.ino)).or_insert(range.clone());
        *known = known.start.min(range.start)..known.end.max(range.end);
        Ok(())
    }

    /// Escaped, as they are reached from the root of a mount.
    pub fn paths_in(
        &self,
        store: &Store,
        snapshot: &Snapshot,
        watch: Watch,
    ) -> Result<Vec<String>> {
        let tree = snapshot.id.tree();
        let mut inodes = HashSet::new();
        for (live, range) in &self.files {
            if self.is_in(store, tree.ino(*live), range)? {
                inodes.insert(tree.ino(*live));
            }
        }
        let top = [b"/", SNAPSHOTS_NAME, b"/", &snapshot.name].concat();
        let paths = paths::find(store, tree, &inodes, watch)?.into_values();
        let mut paths: Vec<_> = paths.map(|path| escape(&[&top[..], &path].concat())).collect();
        paths.sort();
        Ok(paths)
    }

    fn is_in(&self, store: &Store, ino: Ino, range: &Range<u64>) -> Result<bool> {
        for extent in rows::extents_in(store, ino, range.clone()) {
            if self.chunks.contains(&extent?.slice.chunk) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
