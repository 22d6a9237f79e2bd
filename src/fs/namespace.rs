//! Names: looking up, creating, linking, removing and renaming. Permissions are the caller's to check.

use rustix::io::Errno;

use super::{Attributes, Fs, MAX_LINKS, MAX_NAME, Need, acl};
use crate::error::Result;
use crate::meta::{Chore, Entry, Ino, Inode, Kind, Meta, Time, Txn};
use crate::text::escape;

const MAX_TARGET: usize = 4095;
const SET_GID: u16 = 0o2000;

#[derive(Debug, Clone)]
pub struct NewNode {
    pub kind: Kind,
    pub mode: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub target: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl NewNode {
    pub fn new(kind: Kind, mode: u32, uid: u32, gid: u32) -> Self {
        Self { kind, mode: (mode & 0o7777) as u16, umask: 0, uid, gid, rdev: 0, target: Vec::new() }
    }

    pub fn inode(&self, parent: Ino) -> Inode {
        let now = Time::now();
        Inode {
            kind: self.kind,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            nlink: if self.kind == Kind::Directory { 2 } else { 1 },
            rdev: self.rdev,
            size: self.target.len() as u64,
            mapped: 0,
            entries: 0,
            next_serial: 0,
            parent,
            atime: now,
            mtime: now,
            ctime: now,
            has_xattrs: false,
            random_reads: false,
            is_trimming: false,
            target: self.target.clone(),
            policy: String::new(),
        }
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > MAX_NAME => Err(Errno::NAMETOOLONG.into()),
        b"" | b"." | b".." => Err(Errno::INVAL.into()),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL.into()),
        _ => Ok(()),
    }
}

fn find(meta: &Meta, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
    check_name(name)?;
    meta.entry(directory, name)
}

fn live_directory(meta: &Meta, ino: Ino) -> Result<Inode> {
    match meta.inode(ino)? {
        inode if inode.kind != Kind::Directory => Err(Errno::NOTDIR.into()),
        inode if inode.nlink == 0 => Err(Errno::NOENT.into()),
        inode => Ok(inode),
    }
}

/// Changes what one name in a directory stands for. A name that stays keeps its place in the listing.
fn set_entry(
    txn: &mut Txn,
    directory: Ino,
    name: &[u8],
    old: Option<&Entry>,
    new: Option<(Ino, Kind)>,
) -> Result<()> {
    let before = live_directory(txn, directory)?;
    let mut after = before.clone();
    if let Some(old) = old {
        after.entries -= 1;
        after.nlink -= u32::from(old.kind == Kind::Directory);
    }
    if let Some((ino, kind)) = new {
        after.entries += 1;
        after.nlink =
            after.nlink.checked_add(u32::from(kind == Kind::Directory)).ok_or(Errno::MLINK)?;
        after.next_serial += u64::from(old.is_none());
        txn.put_entry(
            directory,
            &Entry {
                serial: old.map_or(before.next_serial, |old| old.serial),
                name: name.into(),
                ino,
                kind,
            },
        );
    } else if let Some(old) = old {
        txn.remove_entry(directory, old);
    }
    after.mtime = Time::now();
    after.ctime = after.mtime;
    txn.replace_inode(directory, Some(&before), Some(&after));
    Ok(())
}

/// Takes a link from the inode of an entry that is going; true if it was the last.
fn drop_link(txn: &mut Txn, entry: &Entry, as_directory: bool) -> Result<bool> {
    let inode = txn.update_inode(entry.ino, |_, inode| {
        inode.nlink = match (inode.kind == Kind::Directory, as_directory) {
            (true, false) => Err(Errno::ISDIR)?,
            (false, true) => Err(Errno::NOTDIR)?,
            (true, true) if inode.entries > 0 => Err(Errno::NOTEMPTY)?,
            (true, true) => 0,
            (false, false) => inode.nlink - 1,
        };
        inode.ctime = Time::now();
        Ok(())
    })?;
    if inode.nlink == 0 {
        txn.add_chore(Chore::Orphan, entry.ino.0);
    }
    Ok(inode.nlink == 0)
}

/// Gives an entry's inode a new parent, unless that would put a directory inside itself.
fn reparent(txn: &mut Txn, entry: &Entry, parent: Ino) -> Result<()> {
    let mut above = parent;
    let is_moving_directory =
        entry.kind == Kind::Directory && txn.inode(entry.ino)?.parent != parent;
    while is_moving_directory && above != Ino::ROOT {
        if above == entry.ino {
            return Err(Errno::INVAL.into());
        }
        above = txn.inode(above)?.parent;
    }
    txn.update_inode(entry.ino, |_, inode| {
        (inode.parent, inode.ctime) = (parent, Time::now());
        Ok(())
    })
    .map(drop)
}

impl Fs {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        let meta = self.meta();
        find(&meta, directory, name)?
            .map(|entry| self.attributes_in(&meta, entry.ino, meta.inode(entry.ino)?))
            .transpose()
    }

    /// As `lookup`, and holds what it finds before anything can delete it.
    pub fn lookup_and_hold(&self, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        let meta = self.meta();
        let Some(entry) = find(&meta, directory, name)? else { return Ok(None) };
        let attributes = self.attributes_in(&meta, entry.ino, meta.inode(entry.ino)?)?;
        self.hold(entry.ino);
        Ok(Some(attributes))
    }

    /// With no name, makes a temporary file: unlinked, and held once.
    pub fn create(
        &self,
        directory: Ino,
        name: Option<&[u8]>,
        node: &NewNode,
    ) -> Result<Attributes> {
        if node.target.len() > MAX_TARGET {
            return Err(Errno::NAMETOOLONG.into());
        }
        let attributes = self.change(Need::Grow, |txn| {
            let parent = live_directory(txn, directory)?;
            let mut inode = node.inode(directory);
            if parent.mode & SET_GID != 0 {
                inode.gid = parent.gid;
                inode.mode |= if node.kind == Kind::Directory { SET_GID } else { 0 };
            }
            inode.nlink = if name.is_some() { inode.nlink } else { 0 };
            let acls = acl::inherit(txn, directory, &parent, &mut inode, node.umask)?;
            let ino = txn.add_inode(&inode);
            acls.iter().for_each(|(name, value)| txn.set_xattr(ino, name, Some(value)));
            match name {
                Some(name) if find(txn, directory, name)?.is_some() => {
                    return Err(Errno::EXIST.into());
                }
                Some(name) => set_entry(txn, directory, name, None, Some((ino, node.kind)))?,
                None => {
                    txn.add_chore(Chore::Orphan, ino.0);
                    self.hold(ino);
                    self.orphaned(ino);
                }
            }
            self.attributes_in(txn, ino, inode)
        })?;
        Ok(attributes)
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.change(Need::Grow, |txn| {
            if find(txn, directory, name)?.is_some() {
                return Err(Errno::EXIST.into());
            }
            let inode = txn.update_inode(ino, |txn, inode| {
                self.require_whole(ino, inode)?;
                match inode.nlink {
                    _ if inode.kind == Kind::Directory => Err(Errno::PERM)?,
                    MAX_LINKS.. => Err(Errno::MLINK)?,
                    0 => txn.remove_chore(Chore::Orphan, ino.0),
                    _ => {}
                }
                (inode.nlink, inode.parent, inode.ctime) =
                    (inode.nlink + 1, directory, Time::now());
                Ok(())
            })?;
            set_entry(txn, directory, name, None, Some((ino, inode.kind)))?;
            self.attributes_in(txn, ino, inode)
        })
    }

    /// `unlink`, or `rmdir` if `as_directory`.
    pub fn remove(&self, directory: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let orphan = self.change(Need::Free, |txn| {
            let entry = find(txn, directory, name)?.ok_or(Errno::NOENT)?;
            let was_last = drop_link(txn, &entry, as_directory)?;
            set_entry(txn, directory, name, Some(&entry), None)?;
            Ok(was_last.then_some(entry.ino))
        })?;
        orphan.inspect(|ino| self.orphaned(*ino));
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let orphan = self.change(Need::Keep, |txn| {
            let source = find(txn, from.0, from.1)?.ok_or(Errno::NOENT)?;
            let target = find(txn, to.0, to.1)?;
            let (mut orphan, mut left_behind) = (None, None);
            match (&target, mode) {
                (Some(_), RenameMode::NoReplace) => Err(Errno::EXIST)?,
                (None, RenameMode::Exchange) => Err(Errno::NOENT)?,
                (Some(target), _) if target.ino == source.ino => return Ok(None),
                _ => reparent(txn, &source, to.0)?,
            }
            if let Some(target) = &target {
                if mode == RenameMode::Exchange {
                    reparent(txn, target, from.0)?;
                    left_behind = Some((target.ino, target.kind));
                } else if drop_link(txn, target, source.kind == Kind::Directory)? {
                    orphan = Some(target.ino);
                }
            }
            set_entry(txn, from.0, from.1, Some(&source), left_behind)?;
            set_entry(txn, to.0, to.1, target.as_ref(), Some((source.ino, source.kind)))?;
            if from.0 != to.0
                && [Some(&source), target.as_ref()]
                    .iter()
                    .flatten()
                    .any(|entry| entry.kind == Kind::Directory)
            {
                self.inherited.clear();
            }
            Ok(orphan)
        })?;
        orphan.inspect(|ino| self.orphaned(*ino));
        Ok(())
    }

    /// A path from the root, escaped, for messages. It searches each directory on the way, so it is slow.
    pub fn describe(&self, ino: Ino) -> String {
        let (mut names, mut child) = (Vec::new(), ino);
        while child != Ino::ROOT {
            let Ok(Some((parent, name))) = self.name_of(child) else {
                return format!("inode {}", ino.0);
            };
            names.push(escape(&name));
            child = parent;
        }
        names.reverse();
        format!("/{}", names.join("/"))
    }

    fn name_of(&self, ino: Ino) -> Result<Option<(Ino, Vec<u8>)>> {
        let parent = self.meta().inode(ino)?.parent;
        let mut before = u64::MAX;
        loop {
            let batch: Vec<_> =
                self.meta().entries(parent, before).take(1024).collect::<Result<_>>()?;
            let Some(last) = batch.last() else { return Ok(None) };
            before = last.serial;
            if let Some(entry) = batch.into_iter().find(|entry| entry.ino == ino) {
                return Ok(Some((parent, entry.name)));
            }
        }
    }
}
