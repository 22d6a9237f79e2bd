//! Reads the inodes, entries and xattrs of a snapshot's tree. `view` comes here for every number that is not live.

use std::cmp::Reverse;
use std::iter::{Peekable, empty, from_fn, once};

use rustix::io::Errno;

use super::saved::{SavedEntry, SavedXattr};
use super::{SLOT_OF_LIST, Snapshot};
use crate::error::Result;
use crate::meta::{Entry, Ino, Inode, Kind, Meta, Xattr};

pub type Rows<'a, T> = Box<dyn Iterator<Item = Result<T>> + 'a>;

pub(super) fn rows_or_error<'a, T: 'a>(rows: Result<Rows<'a, T>>) -> Rows<'a, T> {
    rows.unwrap_or_else(|error| Box::new(once(Err(error))))
}

/// How an inode of a snapshot compares with the live one.
pub(super) enum Version {
    /// Its live rows count, if it has any.
    Unchanged,
    Saved(Box<Inode>),
    Absent,
}

impl Snapshot {
    fn entry(&self, live: Entry) -> Entry {
        Entry { ino: self.id.tree().ino(live.ino), ..live }
    }

    fn entry_in_list(&self) -> Entry {
        let ino = self.id.tree().root();
        Entry { serial: self.id.0, name: self.name.clone(), ino, kind: Kind::Directory }
    }
}

impl Meta {
    /// `None` for the numbers beside the snapshots.
    pub(super) fn snapshot_of(&self, ino: Ino) -> Result<Option<&Snapshot>> {
        if ino.slot() == SLOT_OF_LIST {
            return Ok(None);
        }
        Ok(Some(self.snapshots.in_slot(ino.slot()).ok_or(Errno::STALE)?))
    }

    pub(super) fn version(&self, snapshot: &Snapshot, live: Ino) -> Result<Version> {
        if !snapshot.is_newer_than(live) {
            return Ok(Version::Absent);
        }
        Ok(match self.first_saved_inode(live, snapshot.id)? {
            None => Version::Unchanged,
            Some(saved) => saved.inode.map(Box::new).map_or(Version::Absent, Version::Saved),
        })
    }

    pub(in crate::meta) fn inode_in_snapshot(&self, ino: Ino) -> Result<Option<Inode>> {
        let Some(snapshot) = self.snapshot_of(ino)? else { return self.list_inode().map(Some) };
        let live = ino.in_live_tree();
        let inode = match self.version(snapshot, live)? {
            Version::Unchanged => self.find_inode(live)?,
            Version::Saved(inode) => Some(*inode),
            Version::Absent => None,
        };
        let Some(inode) = inode else { return Ok(None) };
        let parent = if live == Ino::ROOT { Ino::SNAPSHOTS } else { ino.tree().ino(inode.parent) };
        Ok(Some(Inode { parent, ..inode }))
    }

    fn list_inode(&self) -> Result<Inode> {
        let root = self.inode(Ino::ROOT)?;
        let count = self.snapshots.all().len();
        let time = self.snapshots.all().next_back().map_or(root.mtime, |newest| newest.time);
        Ok(Inode {
            mode: 0o555,
            uid: root.uid,
            gid: root.gid,
            nlink: 2 + count as u32,
            entries: count as u64,
            next_serial: self.snapshots.end().0,
            parent: Ino::SNAPSHOTS,
            atime: time,
            mtime: time,
            ctime: time,
            ..Inode::blank(Kind::Directory)
        })
    }

    pub(in crate::meta) fn entry_in_snapshot(
        &self,
        directory: Ino,
        name: &[u8],
    ) -> Result<Option<Entry>> {
        let Some(snapshot) = self.snapshot_of(directory)? else {
            let listed = self.snapshots.named(name).filter(|_| directory == Ino::SNAPSHOTS);
            return Ok(listed.map(Snapshot::entry_in_list));
        };
        let live = directory.in_live_tree();
        let entry = match self.version(snapshot, live)? {
            Version::Unchanged => self.entry(live, name)?,
            Version::Saved(inode) => self.former_entry(snapshot, live, inode.next_serial, name)?,
            Version::Absent => None,
        };
        Ok(entry.map(|entry| snapshot.entry(entry)))
    }

    /// A serial always stands for one name, and those from `next_serial` on are younger than the snapshot.
    fn former_entry(
        &self,
        snapshot: &Snapshot,
        directory: Ino,
        next_serial: u64,
        name: &[u8],
    ) -> Result<Option<Entry>> {
        if let Some(live) = self.entry(directory, name)?
            && live.serial < next_serial
        {
            let saved = self.first_saved_entry(directory, live.serial, snapshot.id)?;
            return Ok(Some(saved.map_or(live, |saved| saved.entry)));
        }
        for serial in self.saved_serials(directory, name, next_serial) {
            if let Some(saved) = self.first_saved_entry(directory, serial?, snapshot.id)?
                && saved.entry.name == name
            {
                return Ok(Some(saved.entry));
            }
        }
        Ok(None)
    }

    pub(in crate::meta) fn entries_in_snapshot(
        &self,
        directory: Ino,
        before: u64,
    ) -> Rows<'_, Entry> {
        rows_or_error(self.try_entries_in_snapshot(directory, before))
    }

    fn try_entries_in_snapshot(&self, directory: Ino, before: u64) -> Result<Rows<'_, Entry>> {
        let Some(snapshot) = self.snapshot_of(directory)? else {
            let is_listed = move |it: &&Snapshot| directory == Ino::SNAPSHOTS && it.id.0 < before;
            let listed = self.snapshots.all().rev().filter(is_listed);
            return Ok(Box::new(listed.map(|snapshot| Ok(snapshot.entry_in_list()))));
        };
        let live = directory.in_live_tree();
        let entries: Rows<Entry> = match self.version(snapshot, live)? {
            Version::Unchanged => Box::new(self.live_entries(live, before)),
            Version::Absent => Box::new(empty()),
            Version::Saved(inode) => {
                let before = before.min(inode.next_serial);
                let live_rows = self.live_entries(live, before).map(|entry| {
                    entry.map(|entry| Keyed { key: Reverse(entry.serial), row: Some(entry) })
                });
                let saved_rows = self.saved_entries(live, before).filter_map(|saved| match saved {
                    Ok(saved) if saved.tag < snapshot.id => None,
                    Ok(SavedEntry { entry, .. }) => {
                        Some(Ok(Keyed { key: Reverse(entry.serial), row: Some(entry) }))
                    }
                    Err(error) => Some(Err(error)),
                });
                Box::new(lay_over(saved_rows, live_rows))
            }
        };
        Ok(Box::new(entries.map(|entry| Ok(snapshot.entry(entry?)))))
    }

    pub(in crate::meta) fn xattr_in_snapshot(
        &self,
        ino: Ino,
        name: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let Some(snapshot) = self.snapshot_of(ino)? else { return Ok(None) };
        match self.first_saved_xattr(ino.in_live_tree(), name, snapshot.id)? {
            Some(saved) => Ok(saved.value),
            None => self.xattr(ino.in_live_tree(), name),
        }
    }

    pub(in crate::meta) fn xattrs_in_snapshot(&self, ino: Ino) -> Rows<'_, Xattr> {
        rows_or_error(self.try_xattrs_in_snapshot(ino))
    }

    fn try_xattrs_in_snapshot(&self, ino: Ino) -> Result<Rows<'_, Xattr>> {
        let Some(snapshot) = self.snapshot_of(ino)? else { return Ok(Box::new(empty())) };
        let live = ino.in_live_tree();
        let live_rows = self
            .live_xattrs(live)
            .map(|xattr| xattr.map(|xattr| Keyed { key: xattr.name.clone(), row: Some(xattr) }));
        let saved_rows = self.saved_xattrs(live).filter_map(|saved| match saved {
            Ok(saved) if saved.tag < snapshot.id => None,
            Ok(SavedXattr { name, value, .. }) => {
                Some(Ok(Keyed { key: name.clone(), row: value.map(|value| Xattr { name, value }) }))
            }
            Err(error) => Some(Err(error)),
        });
        Ok(Box::new(lay_over(saved_rows, live_rows)))
    }
}

struct Keyed<K, T> {
    key: K,
    /// `None` hides the live row.
    row: Option<T>,
}

/// Both are sorted by key. Of the rows with one key the first saved one counts, and else the live one.
fn lay_over<K: Ord, T>(
    saved: impl Iterator<Item = Result<Keyed<K, T>>>,
    live: impl Iterator<Item = Result<Keyed<K, T>>>,
) -> impl Iterator<Item = Result<T>> {
    let mut saved = saved.peekable();
    let mut live = live.peekable();
    from_fn(move || {
        loop {
            let takes_saved = match (saved.peek(), live.peek()) {
                (Some(Ok(saved)), Some(Ok(live))) => saved.key <= live.key,
                (_, Some(Err(_))) | (None, _) => false,
                (Some(_), _) => true,
            };
            let first = match if takes_saved { saved.next()? } else { live.next()? } {
                Ok(first) => first,
                Err(error) => return Some(Err(error)),
            };
            skip_key(&mut saved, &first.key);
            skip_key(&mut live, &first.key);
            if let Some(row) = first.row {
                return Some(Ok(row));
            }
        }
    })
}

fn skip_key<K: Ord, T>(rows: &mut Peekable<impl Iterator<Item = Result<Keyed<K, T>>>>, key: &K) {
    while rows.next_if(|next| matches!(next, Ok(next) if next.key == *key)).is_some() {}
}
