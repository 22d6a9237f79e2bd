//! Names: looking up, creating, linking and removing. Permissions are the caller's to check.

mod removed_trees;
mod rename;

use rustix::io::Errno;

pub(super) use removed_trees::drop_link_or_tree;
pub use rename::{RenameMode, Whiteout};

use super::protection::Effect;
use super::{Attributes, Fs, MAX_LINKS, MAX_NAME, acl};
use crate::error::Result;
use crate::meta::{Chore, Entry, Ino, Inode, Kind, Meta, Time, Txn};
use crate::store::Need;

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

/// A name in a directory.
#[derive(Debug, Clone, Copy)]
pub struct Name<'a> {
    pub directory: Ino,
    pub name: &'a [u8],
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub ino: Ino,
    pub kind: Kind,
}

impl Node {
    fn of(entry: &Entry) -> Self {
        Self { ino: entry.ino, kind: entry.kind }
    }
}

/// What the caller takes a name for that it removes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    Directory,
    NoDirectory,
}

impl NewNode {
    pub fn new(kind: Kind, mode: u32, uid: u32, gid: u32) -> Self {
        Self { kind, mode: (mode & 0o7777) as u16, umask: 0, uid, gid, rdev: 0, target: Vec::new() }
    }

    pub fn inode(&self, parent: Ino) -> Inode {
        let now = Time::now();
        Inode {
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            nlink: if self.kind == Kind::Directory { 2 } else { 1 },
            rdev: self.rdev,
            size: self.target.len() as u64,
            parent,
            atime: now,
            mtime: now,
            ctime: now,
            birth: Some(now),
            target: self.target.clone(),
            ..Inode::blank(self.kind)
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

/// Changes what one name stands for. A name that stays keeps its place in the listing.
pub(super) fn set_entry(
    txn: &mut Txn,
    at: Name,
    old: Option<&Entry>,
    new: Option<Node>,
) -> Result<()> {
    let before = live_directory(txn, at.directory)?;
    let mut after = before.clone();
    if let Some(old) = old {
        after.entries -= 1;
        if old.kind == Kind::Directory {
            after.nlink -= 1;
        }
    }
    if let Some(Node { ino, kind }) = new {
        after.entries += 1;
        if kind == Kind::Directory {
            after.nlink = after.nlink.checked_add(1).ok_or(Errno::MLINK)?;
        }
        let serial = match old {
            Some(old) => old.serial,
            None => {
                after.next_serial += 1;
                before.next_serial
            }
        };
        txn.put_entry(at.directory, &Entry { serial, name: at.name.into(), ino, kind })?;
    } else if let Some(old) = old {
        txn.remove_entry(at.directory, old)?;
    }
    after.touch();
    txn.replace_inode(at.directory, &before, Some(&after))
}

/// Counts an entry that is coming. The inode may be an orphan, if none of it has been deleted.
pub(super) fn add_link(txn: &mut Txn, ino: Ino, directory: Ino) -> Result<Inode> {
    txn.update_inode(ino, |txn, inode| {
        if inode.kind == Kind::Directory {
            return Err(Errno::PERM.into());
        }
        if inode.nlink == 0 {
            txn.remove_chore(Chore::Orphan, ino.0);
        }
        inode.nlink += 1;
        inode.parent = directory;
        inode.ctime = Time::now();
        Ok(())
    })
}

/// Takes a link from the inode of an entry that is going. Gives the inode if that leaves it an orphan.
fn drop_link(txn: &mut Txn, entry: &Entry, expected: Expected) -> Result<Option<Ino>> {
    let inode = txn.update_inode(entry.ino, |_, inode| {
        inode.nlink = match (inode.kind, expected) {
            (Kind::Directory, Expected::NoDirectory) => return Err(Errno::ISDIR.into()),
            (Kind::Directory, _) if inode.entries > 0 => return Err(Errno::NOTEMPTY.into()),
            (Kind::Directory, _) => 0,
            (_, Expected::Directory) => return Err(Errno::NOTDIR.into()),
            (_, Expected::NoDirectory) => inode.nlink - 1,
        };
        inode.ctime = Time::now();
        Ok(())
    })?;
    if inode.nlink > 0 {
        return Ok(None);
    }
    txn.add_chore(Chore::Orphan, entry.ino.0);
    Ok(Some(entry.ino))
}

/// Adds an inode that inherits from its directory, and has no name yet.
fn add_inode(txn: &mut Txn, directory: Ino, mut inode: Inode, umask: u16) -> Result<(Ino, Inode)> {
    let parent = live_directory(txn, directory)?;
    if parent.mode & SET_GID != 0 {
        inode.gid = parent.gid;
        if inode.kind == Kind::Directory {
            inode.mode |= SET_GID;
        }
    }
    let acls = acl::inherit(txn, directory, &parent, &mut inode, umask)?;
    let ino = txn.add_inode(&inode);
    for (name, value) in acls {
        txn.set_xattr(ino, name, Some(&value))?;
    }
    Ok((ino, inode))
}

fn require_free(meta: &Meta, directory: Ino, name: &[u8]) -> Result<()> {
    if find(meta, directory, name)?.is_some() { Err(Errno::EXIST.into()) } else { Ok(()) }
}

impl Fs {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        self.lookup_in(&self.meta(), directory, name)
    }

    /// As `lookup`, and holds what it finds before anything can delete it.
    pub fn lookup_and_hold(&self, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        let meta = self.meta();
        let found = self.lookup_in(&meta, directory, name)?;
        if let Some(attributes) = &found {
            self.hold(attributes.ino);
        }
        Ok(found)
    }

    /// As `lookup_and_hold`, by number. It finds only what still has a name.
    pub fn find_and_hold(&self, ino: Ino) -> Result<Option<Attributes>> {
        let meta = self.meta();
        let Some(inode) = meta.find_inode(ino)? else { return Ok(None) };
        if inode.nlink == 0 {
            return Ok(None);
        }
        let attributes = self.attributes_in(&meta, ino, inode)?;
        self.hold(ino);
        Ok(Some(attributes))
    }

    fn lookup_in(&self, meta: &Meta, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        let Some(entry) = find(meta, directory, name)? else { return Ok(None) };
        Ok(Some(self.attributes_in(meta, entry.ino, meta.inode(entry.ino)?)?))
    }

    /// With no name, makes a temporary file: an orphan that is held once.
    pub fn create(
        &self,
        directory: Ino,
        name: Option<&[u8]>,
        node: &NewNode,
    ) -> Result<Attributes> {
        if node.target.len() > MAX_TARGET {
            return Err(Errno::NAMETOOLONG.into());
        }
        self.store.change(Need::Grow, |txn| {
            self.permit(txn, directory, Effect::Adds)?;
            let mut inode = node.inode(directory);
            if name.is_none() {
                inode.nlink = 0;
            }
            let (ino, inode) = add_inode(txn, directory, inode, node.umask)?;
            if let Some(name) = name {
                require_free(txn, directory, name)?;
                let new = Node { ino, kind: node.kind };
                set_entry(txn, Name { directory, name }, None, Some(new))?;
            } else {
                txn.add_chore(Chore::Orphan, ino.0);
                self.hold(ino);
                self.delete_after_last_hold(ino);
            }
            self.attributes_in(txn, ino, inode)
        })
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.store.change(Need::Grow, |txn| {
            require_free(txn, directory, name)?;
            self.permit(txn, directory, Effect::Adds)?;
            self.permit(txn, ino, Effect::Alters)?;
            let before = txn.inode(ino)?;
            self.require_not_deleted(ino, &before)?;
            if before.nlink >= MAX_LINKS && before.kind != Kind::Directory {
                return Err(Errno::MLINK.into());
            }
            let inode = add_link(txn, ino, directory)?;
            set_entry(txn, Name { directory, name }, None, Some(Node { ino, kind: inode.kind }))?;
            self.attributes_in(txn, ino, inode)
        })
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(Name { directory, name }, Expected::NoDirectory)
    }

    pub fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(Name { directory, name }, Expected::Directory)
    }

    fn permit_removal(&self, meta: &Meta, at: Name, entry: &Entry) -> Result<()> {
        self.permit(meta, at.directory, Effect::Alters)?;
        self.permit(meta, entry.ino, Effect::Alters)
    }

    fn need_of_unlinking(&self, at: Name) -> Result<Need> {
        let meta = self.meta();
        if meta.snapshots.all().len() == 0 {
            return Ok(Need::Free);
        }
        let entry = find(&meta, at.directory, at.name)?.ok_or(Errno::NOENT)?;
        Self::need_of_deletion(&meta, entry.ino)
    }

    fn remove(&self, at: Name, expected: Expected) -> Result<()> {
        let orphan = self.store.change(self.need_of_unlinking(at)?, |txn| {
            let entry = find(txn, at.directory, at.name)?.ok_or(Errno::NOENT)?;
            self.permit_removal(txn, at, &entry)?;
            let orphan = drop_link(txn, &entry, expected)?;
            set_entry(txn, at, Some(&entry), None)?;
            Ok(orphan)
        })?;
        if let Some(ino) = orphan {
            self.delete_once_released(ino);
        }
        Ok(())
    }
}
