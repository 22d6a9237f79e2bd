//! The one transaction in which a restore takes its snapshot and changes the tree.

use std::collections::{BTreeSet, HashSet};

use super::copies::{Copies, share};
use super::steps::{Action, Step};
use super::{Restore, Restored};
use crate::error::Result;
use crate::fs::namespace::{Node, add_link, drop_link_or_tree, set_entry};
use crate::fs::snapshots::add_snapshot;
use crate::fs::{Fs, Name, SnapshotName};
use crate::meta::{Chore, Ino, Inode, Kind, REGION, SnapshotId, Time, Txn, Xattr};

impl Fs {
    pub(super) fn switch(
        &self,
        txn: &mut Txn,
        request: &Restore,
        plan: &[Step],
        copies: &Copies,
    ) -> Result<Restored> {
        // The snapshot may have been deleted meanwhile.
        txn.inode(request.snapshot.id.tree().root())?;
        let linked = copies.late_links.iter().map(|link| link.entry.ino);
        for ino in linked.chain(copies.tops.values().copied()) {
            copies.require_linkable(txn, ino)?;
        }
        let next_ino = first_left_out(txn, copies);
        let before = add_snapshot(txn, SnapshotName::BeforeRestore, next_ino)?;
        let mut done = Restored {
            before,
            names: Vec::new(),
            inodes: BTreeSet::new(),
            parted_links: 0,
            resized: Vec::new(),
            orphans: Vec::new(),
        };
        for link in &copies.late_links {
            link.make(txn)?;
            done.inodes.insert(link.entry.ino);
        }
        // Names go first, since they change their directories' times.
        for (index, step) in plan.iter().enumerate() {
            if let Action::Set { directory, name, .. } = &step.action
                && has_a_name(txn, *directory)?
            {
                let at = Name { directory: *directory, name };
                set_name(txn, at, copies.tops.get(&index).copied(), copies, &mut done)?;
            }
        }
        let mut seen = HashSet::new();
        for step in plan {
            if let Action::Reset { ino, source } = step.action
                && has_a_name(txn, ino)?
                && seen.insert(ino)
            {
                let size_before = txn.inode(ino)?.size;
                let since = request.snapshot.id;
                let after =
                    txn.update_inode(ino, |txn, inode| reset(txn, ino, inode, source, since))?;
                if after.size != size_before {
                    self.note_resized_behind_kernel(ino);
                    done.resized.push((ino, step.path.clone()));
                }
                done.inodes.insert(ino);
            }
        }
        self.note_changed_policies(txn);
        Ok(done)
    }
}

/// A snapshot that took the copies in would hold their data, although no name leads to them there. It can leave them
/// out unless other inodes have been made among them.
fn first_left_out(txn: &Txn, copies: &Copies) -> u64 {
    let next_ino = txn.totals.next_ino;
    let least = txn.snapshots.all().next_back().map_or(0, |newest| newest.next_ino);
    copies.first_if_last_made(next_ino).map_or(next_ino, |first| first.0.max(least))
}

fn has_a_name(txn: &Txn, ino: Ino) -> Result<bool> {
    Ok(txn.find_inode(ino)?.is_some_and(|inode| inode.nlink > 0))
}

fn set_name(
    txn: &mut Txn,
    at: Name,
    new: Option<Ino>,
    copies: &Copies,
    done: &mut Restored,
) -> Result<()> {
    let old = txn.entry(at.directory, at.name)?;
    let mut node = None;
    if let Some(ino) = new {
        let kind = txn.inode(ino)?.kind;
        if kind == Kind::Directory {
            txn.remove_chore(Chore::Orphan, ino.0);
            txn.update_inode(ino, |_, inode| {
                inode.nlink = 2 + copies.subdirectories.get(&ino).copied().unwrap_or(0);
                Ok(())
            })?;
        } else {
            add_link(txn, ino, at.directory)?;
        }
        done.inodes.insert(ino);
        node = Some(Node { ino, kind });
    }
    if let Some(old) = &old {
        match drop_link_or_tree(txn, old)? {
            Some(orphan) => done.orphans.push(orphan),
            None => _ = done.inodes.insert(old.ino),
        }
    }
    set_entry(txn, at, old.as_ref(), node)?;
    done.inodes.insert(at.directory);
    done.names.push((at.directory, at.name.to_vec()));
    Ok(())
}

fn reset(txn: &mut Txn, ino: Ino, inode: &mut Inode, source: Ino, since: SnapshotId) -> Result<()> {
    let former = txn.inode(source)?;
    if former.uid != inode.uid && inode.mapped > 0 {
        txn.add_chore(Chore::NewOwner, ino.0);
    }
    inode.uid = former.uid;
    if inode.kind == Kind::File {
        inode.finish_trim(txn, ino)?;
        let mut from = 0;
        while let Some(start) = txn.next_changed_region(ino, since, from)? {
            from = start + REGION;
            let wanted = start..from.min(former.size).max(start);
            let extents = txn.extents_within(source, wanted, usize::MAX)?;
            inode.unmap_all(txn, ino, start, from)?;
            share(txn, ino, inode, &extents)?;
        }
    }
    if inode.has_xattrs || former.has_xattrs {
        reset_xattrs(txn, ino, source)?;
    }
    *inode = Inode {
        nlink: inode.nlink,
        mapped: inode.mapped,
        entries: inode.entries,
        next_serial: inode.next_serial,
        parent: inode.parent,
        ctime: Time::now(),
        birth: inode.birth,
        is_trimming: false,
        ..former
    };
    Ok(())
}

fn reset_xattrs(txn: &mut Txn, ino: Ino, source: Ino) -> Result<()> {
    let formers: Vec<Xattr> = txn.xattrs(source).collect::<Result<_>>()?;
    for Xattr { name, .. } in txn.xattrs(ino).collect::<Result<Vec<_>>>()? {
        if formers.binary_search_by(|former| former.name.cmp(&name)).is_err() {
            txn.set_xattr(ino, &name, None)?;
        }
    }
    for Xattr { name, value } in formers {
        txn.set_xattr(ino, &name, Some(&value))?;
    }
    Ok(())
}
