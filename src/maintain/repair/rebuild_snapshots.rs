//! Derives the indexes of the saved rows again. Where rows are missing, so that a snapshot would show a file with bytes
//! that it never had, that file is taken out of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::step;
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::rows;
use crate::meta::{
    Changed, Ino, Inode, Key, Kind, Origin, Saved, SavedRange, Snapshot, SnapshotId, Table, Time,
    Txn, cut_into_regions,
};
use crate::store::Store;
use crate::text::escape;

struct Rebuilder<'a> {
    fs: &'a Fs,
    store: &'a Store,
    tags: BTreeSet<SnapshotId>,
    /// The files that cannot be trusted, in the snapshots up to a tag.
    unsound: BTreeMap<Ino, SnapshotId>,
    losses: Vec<String>,
}

/// Gives what was lost, in words.
pub(super) fn rebuild_snapshots(fs: &Fs) -> Result<Vec<String>> {
    let store = fs.store();
    let mut rebuilder = Rebuilder {
        fs,
        store,
        tags: BTreeSet::new(),
        unsound: BTreeMap::new(),
        losses: Vec::new(),
    };
    rebuilder.list_shadows()?;
    for table in Saved::TABLES {
        for row in rows::saved(store, table) {
            let (key, row) = row?;
            rebuilder.index(key, row)?;
        }
    }
    rebuilder.account_for_tags()?;
    rebuilder.cover_shadows()?;
    rebuilder.require_saved_inodes()?;
    rebuilder.drop_unsound_files()?;
    Ok(rebuilder.losses)
}

impl Rebuilder<'_> {
    fn distrust(&mut self, Origin { ino, tag }: Origin) {
        let last = self.unsound.entry(ino).or_insert(tag);
        *last = tag.max(*last);
    }

    /// A second shadow of one file and tag is from an older state, and becomes an orphan.
    fn list_shadows(&mut self) -> Result<()> {
        for row in rows::inodes(self.store) {
            let (shadow, inode) = row?;
            let Some(Origin { ino, tag }) = inode.shadow_of else { continue };
            self.tags.insert(tag);
            step(self.store, |txn| {
                match txn.find_changed(tag, ino)?.and_then(|changed| changed.shadow) {
                    Some(_) => {
                        let orphan = Inode { shadow_of: None, ..inode.clone() };
                        txn.write_inode(shadow, Some(&inode), Some(&orphan));
                    }
                    None => txn.put_changed(Changed { tag, ino, shadow: Some(shadow) }),
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn index(&mut self, key: Key, row: Saved) -> Result<()> {
        let (ino, tag) = (key.inode()?, row.tag());
        self.tags.insert(tag);
        let has_lost_its_shadow = step(self.store, |txn| {
            txn.note_changed(tag, ino)?;
            let shadow = txn.find_changed(tag, ino)?.and_then(|changed| changed.shadow);
            match row {
                Saved::Entry(saved) => txn.put_saved_name(ino, &saved.entry),
                Saved::Range(saved) if saved.shadow.is_some() && saved.shadow != shadow => {
                    txn.delete_row(key);
                    return Ok(true);
                }
                _ => {}
            }
            Ok(false)
        })?;
        if has_lost_its_shadow {
            self.distrust(Origin { ino, tag });
        }
        Ok(())
    }

    /// Each tag without a snapshot gets a deleted one, so that reclaim prunes whatever nobody reads.
    fn account_for_tags(&self) -> Result<()> {
        step(self.store, |txn| {
            for id in &self.tags {
                if txn.snapshots.get(*id).is_none() {
                    txn.put_snapshot(Snapshot {
                        id: *id,
                        name: Vec::new(),
                        time: Time::default(),
                        next_ino: 0,
                        is_automatic: false,
                        is_deleted: true,
                    });
                }
            }
            let newest = txn.snapshots.all().next_back().map_or(0, |newest| newest.next_ino);
            txn.totals_mut().next_ino = txn.totals.next_ino.max(newest);
            Ok(())
        })
    }

    fn cover_shadows(&mut self) -> Result<()> {
        for row in rows::inodes(self.store) {
            let (shadow, inode) = row?;
            let Some(origin) = inode.shadow_of else { continue };
            for extent in rows::extents(self.store, shadow) {
                let extent = extent?;
                let has_no_place = self.store.meta().chunk(extent.slice.chunk)?.stored.is_none();
                let range = extent.start..extent.end();
                if has_no_place && !self.store.meta().is_saved_in(shadow, origin, range.clone())? {
                    // `rebuild_indexes` has filled every gap of a shadow that had lost extents.
                    step(self.store, |txn| txn.unmap_all_of_shadow(shadow, range))?;
                    self.distrust(origin);
                    continue;
                }
                for part in cut_into_regions(range) {
                    step(self.store, |txn| cover(txn, shadow, origin, part))?;
                }
            }
        }
        Ok(())
    }

    /// A directory whose saved inode is lost makes do with the live one.
    fn require_saved_inodes(&mut self) -> Result<()> {
        for changed in rows::changed(self.store, SnapshotId(0)..SnapshotId(u64::MAX)) {
            let Changed { tag, ino, .. } = changed?;
            let meta = self.store.meta();
            let Some(reader) = meta.snapshots.last_reader(ino, tag) else { continue };
            if meta.first_saved_inode(ino, reader)?.is_some() {
                continue;
            }
            let directory = meta.find_inode(ino)?.filter(|inode| inode.kind == Kind::Directory);
            drop(meta);
            match directory {
                Some(inode) => {
                    step(self.store, |txn| txn.put_saved_inode(ino, reader, Some(&inode)))?
                }
                None => self.distrust(Origin { ino, tag }),
            }
        }
        Ok(())
    }

    fn drop_unsound_files(&mut self) -> Result<()> {
        for (ino, last_tag) in std::mem::take(&mut self.unsound) {
            let mut latest = last_tag;
            while let Some(reader) = self.last_reader(ino, latest) {
                self.drop_file(ino, reader)?;
                latest = SnapshotId(reader.0 - 1);
            }
        }
        for row in rows::saved(self.store, Table::SavedInodes) {
            let (key, Saved::Inode(saved)) = row? else { continue };
            let ino = key.inode()?;
            if let Some(reader) = self.last_reader(ino, saved.tag)
                && !self.has_its_data(reader.tree().ino(ino))?
            {
                self.note_loss(ino, reader);
                step(self.store, |txn| txn.put_saved_inode(ino, saved.tag, None))?;
            }
        }
        Ok(())
    }

    fn last_reader(&self, ino: Ino, tag: SnapshotId) -> Option<SnapshotId> {
        self.store.meta().snapshots.last_reader(ino, tag)
    }

    /// Whether as much of it is mapped as its inode says. What stands for lost data may cover holes too.
    fn has_its_data(&self, ino: Ino) -> Result<bool> {
        let inode = self.store.meta().find_inode(ino)?;
        let Some(inode) = inode.filter(|inode| inode.nlink > 0 && !inode.is_trimming) else {
            return Ok(true);
        };
        let mut mapped = 0;
        let mut has_lost_data = false;
        for extent in rows::extents(self.store, ino) {
            let slice = extent?.slice;
            mapped += u64::from(slice.len);
            has_lost_data |= self.store.meta().chunk(slice.chunk)?.stored.is_none();
        }
        Ok(mapped == inode.mapped || (has_lost_data && mapped > inode.mapped))
    }

    fn drop_file(&mut self, ino: Ino, snapshot: SnapshotId) -> Result<()> {
        self.note_loss(ino, snapshot);
        step(self.store, |txn| txn.put_saved_inode(ino, snapshot, None))
    }

    fn note_loss(&mut self, ino: Ino, snapshot: SnapshotId) {
        let path = self.fs.describe(snapshot.tree().ino(ino));
        if path.starts_with('/') {
            self.losses.push(format!("lost {path}"));
        } else if let Some(snapshot) = self.store.meta().snapshots.get(snapshot) {
            let name = escape(&snapshot.name);
            self.losses.push(format!("lost inode {} of the snapshot {name}", ino.0));
        }
    }
}

/// Has saved ranges lead to a part of a shadow's extent, within one region.
fn cover(txn: &mut Txn, shadow: Ino, origin: Origin, part: Range<u64>) -> Result<()> {
    let Origin { ino, tag } = origin;
    let saved = txn.saved_parts(ino, tag..tag.next(), part.clone())?;
    for range in saved.covered.gaps(&part) {
        txn.add_saved_range(ino, SavedRange { tag, range, shadow: Some(shadow) });
    }
    for hole in saved.parts.into_iter().filter(|range| range.shadow.is_none()) {
        txn.unmap_all_of_shadow(shadow, hole.range)?;
    }
    Ok(())
}
