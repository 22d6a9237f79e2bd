//! Walks the source, and gives each of its names a twin in the store.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use super::removal::{Copied, Name, Remover};
use super::{Folder, Owners, attributes};
use crate::error::{Error, Result};
use crate::fs::{Fs, MAX_WRITE, NewNode};
use crate::maintain::Progress;
use crate::meta::{Ino, Kind, Protection};
use crate::transfer::content::Copier;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{self, Identity, Node, Status};
use crate::transfer::source::{Event, Walk};
use crate::transfer::{Observer, Transferred, join};

struct Importer<'a> {
    fs: &'a Fs,
    store: Identity,
    owners: &'a Owners,
    copier: Copier<'a>,
    observer: &'a mut dyn Observer,
    /// Only when moving.
    remover: Option<Remover<'a>>,
    /// Files with names still to come. None of their names leaves the source before all are stored, or
    /// a resumed import could not tell that they belong together.
    linked: HashMap<Identity, Copied>,
    /// Protection comes last, since it forbids links and new names.
    to_protect: HashMap<Ino, Protection>,
    progress: Progress,
    transferred: Transferred,
}

pub fn tree(
    fs: &Fs,
    root: &Cursor,
    store: &Cursor,
    owners: &Owners,
    is_move: bool,
    progress: Progress,
    observer: &mut dyn Observer,
) -> Result<Transferred> {
    let mut importer = Importer {
        fs,
        store: Status::of(store.fd())?.identity,
        owners,
        copier: Copier::new(fs),
        observer,
        remover: is_move.then(|| Remover::new(fs, root, store.fd())).transpose()?,
        linked: HashMap::new(),
        to_protect: HashMap::new(),
        progress,
        transferred: Transferred::default(),
    };
    importer.walk(root)?;
    let Importer { remover, linked, to_protect, observer, mut transferred, .. } = importer;
    if let Some(mut remover) = remover {
        // Their other names lie outside the source.
        let mut rest: Vec<_> = linked.into_values().collect();
        rest.sort_by_key(|copied| copied.ino);
        rest.into_iter().try_for_each(|copied| remover.add(copied, observer))?;
        transferred.removed = remover.finish(observer)?;
    }
    for (ino, protection) in to_protect {
        // `--move` takes a copy out again if its source has changed.
        let stored = fs.meta().find_inode(ino)?;
        if stored.is_some_and(|inode| inode.nlink > 0 && !inode.protection.is_set()) {
            fs.set_protection(ino, protection)?;
        }
    }
    Ok(transferred)
}

fn conflict() -> Error {
    Error::Refused("the store has something else under this name; both are left as they are".into())
}

impl Importer<'_> {
    fn walk(&mut self, root: &Cursor) -> Result<()> {
        let mut folders = vec![self.adopt(root, Ino::ROOT)?];
        let mut walk = Walk::new(root)?;
        while let (Some(event), Some(folder)) = (walk.step()?, folders.last().cloned()) {
            let Event::Entry(name, kind) = event else {
                attributes::restore_times(self.fs, &folder)?;
                folders.pop();
                continue;
            };
            let mut attempt = |importer: &mut Self| match kind {
                Kind::Directory => walk
                    .enter(&name, |inside| importer.directory(inside, folder.ino, &name))
                    .map(|entered| folders.push(entered)),
                _ => importer.leaf(walk.fd(), &folder, &name, kind),
            };
            let mut result = attempt(self);
            if let (Err(Error::NoSpace), Some(remover)) = (&result, &mut self.remover) {
                remover.settle(self.observer)?;
                result = attempt(self);
            }
            // A large file may fit once the others have moved.
            let may_fit_later = || {
                let is_large = |status: Status| status.size > MAX_WRITE as u64;
                self.remover.is_some() && Status::at(walk.fd(), &name).is_ok_and(is_large)
            };
            match result {
                Ok(()) => {}
                Err(Error::NoSpace) if !may_fit_later() => return Err(Error::NoSpace),
                Err(error) => match self.fs.store().failure() {
                    Some(why) => return Err(Error::Failed(why.to_string())),
                    None => self.observer.problem(&join(&folder.path, &name), &error),
                },
            }
        }
        Ok(())
    }

    /// Only root's import keeps protection, since nobody else could take it off again.
    fn note_protection(&mut self, source: BorrowedFd, kind: Kind, ino: Ino) {
        let protection = host::protection(source, kind);
        if protection.is_set() && rustix::process::geteuid().is_root() {
            self.to_protect.insert(ino, protection);
        }
    }

    fn directory(&mut self, inside: &Cursor, parent: Ino, name: &[u8]) -> Result<Rc<Folder>> {
        let status = self.owners.of_copy(&Status::of(inside.fd())?);
        if status.identity == self.store {
            return Err(Error::Refused("it is the store itself".into()));
        }
        let node = NewNode::new(Kind::Directory, status.mode, status.uid, status.gid);
        let twin = match self.fs.lookup(parent, name)? {
            Some(found) if found.inode.kind != Kind::Directory => return Err(conflict()),
            Some(found) => found,
            None => self.fs.create(parent, Some(name), &node)?,
        };
        self.adopt(inside, twin.ino)
    }

    fn adopt(&mut self, inside: &Cursor, ino: Ino) -> Result<Rc<Folder>> {
        let (mut status, twin) = (Status::of(inside.fd())?, self.fs.meta().inode(ino)?);
        if self.remover.is_some() && twin.entries > 0 {
            // Adding names advances the twin's time, and removing them the source's. Each is put back
            // before the other is disturbed, so after a kill the earlier one is the true one.
            status.mtime = status.mtime.min(twin.mtime);
        }
        let shortfall = attributes::copy(self.fs, inside.fd(), &status, self.owners, ino)?;
        if let Some(error) = shortfall {
            self.observer.problem(inside.path(), &error);
            self.remover.iter_mut().for_each(|remover| remover.spare(status.identity));
        }
        self.note_protection(inside.fd(), Kind::Directory, ino);
        Ok(Rc::new(Folder { path: inside.path().to_vec(), ino, status }))
    }

    fn leaf(&mut self, at: BorrowedFd, folder: &Rc<Folder>, name: &[u8], kind: Kind) -> Result<()> {
        let node = Node::open(at, name, kind)?;
        let (status, known) = (node.status, self.linked.get(&node.status.identity));
        let (known, existing) = (known.map(|copied| copied.ino), self.fs.lookup(folder.ino, name)?);
        let (ino, shortfall) = match (&existing, known) {
            (Some(found), Some(ino)) if found.ino == ino => (ino, None),
            (None, Some(ino)) => (self.fs.link(ino, folder.ino, name)?.ino, None),
            (Some(found), _) if self.copier.is_same(&node, found.ino)? => {
                self.relink(&status, found.ino)?;
                (
                    found.ino,
                    attributes::copy(self.fs, node.fd.as_fd(), &status, self.owners, found.ino)?,
                )
            }
            (Some(_), _) => return Err(conflict()),
            (None, None) => self.create(&node, folder.ino, name)?,
        };
        self.note_protection(node.fd.as_fd(), kind, ino);
        let is_new = existing.is_none();
        let bytes = if kind == Kind::File && known.is_none() { status.size } else { 0 };
        if is_new {
            self.transferred.files += 1;
            self.transferred.bytes = self.transferred.bytes.saturating_add(bytes);
        } else {
            self.transferred.present += 1;
        }
        self.progress.done = self.progress.done.saturating_add(bytes);
        self.observer.progress(self.progress);
        let earlier = self.linked.remove(&status.identity);
        let mut copied =
            earlier.unwrap_or(Copied { ino, status, names: Vec::new(), is_complete: true });
        copied.is_complete &= shortfall.is_none();
        copied.names.push(Name { folder: Rc::clone(folder), name: name.to_vec(), ino, is_new });
        if (copied.names.len() as u64) < status.links {
            self.linked.insert(status.identity, copied);
        } else if let Some(remover) = &mut self.remover {
            remover.add(copied, self.observer)?;
        }
        shortfall.map_or(Ok(()), Err)
    }

    /// If a file was copied anew under its first names, and a later one turns out to be stored already,
    /// makes them links to that.
    fn relink(&mut self, status: &Status, ino: Ino) -> Result<()> {
        let is_fresh = |copied: &&mut Copied| {
            copied.status.is_unchanged(status) && copied.names.iter().all(|name| name.is_new)
        };
        let Some(copied) = self.linked.get_mut(&status.identity).filter(is_fresh) else {
            return Ok(());
        };
        for name in &mut copied.names {
            self.fs.unlink(name.folder.ino, &name.name)?;
            // Until the link is made, the store lacks a name that must not leave the source.
            let is_complete = std::mem::take(&mut copied.is_complete);
            self.fs.link(ino, name.folder.ino, &name.name)?;
            attributes::restore_times(self.fs, &name.folder)?;
            name.ino = ino;
            copied.is_complete = is_complete;
        }
        copied.ino = ino;
        Ok(())
    }

    /// Builds the file without a name, and names it when it is whole.
    fn create(&mut self, node: &Node, directory: Ino, name: &[u8]) -> Result<(Ino, Option<Error>)> {
        let (fs, status) = (self.fs, &node.status);
        let copy = self.owners.of_copy(status);
        let new = NewNode {
            rdev: status.rdev,
            target: node.target()?,
            ..NewNode::new(copy.kind, copy.mode, copy.uid, copy.gid)
        };
        let ino = fs.create(directory, None, &new)?.ino;
        let mut fill = || {
            if status.kind == Kind::File {
                let before = self.progress;
                self.copier.copy_in(node, ino, &mut |offset| {
                    let done = before.done.saturating_add(offset);
                    self.observer.progress(Progress { done, ..before });
                })?;
            }
            let shortfall = attributes::copy(fs, node.fd.as_fd(), status, self.owners, ino)?;
            if !Status::of(&node.fd)?.is_unchanged(status) {
                return Err(host::changed());
            }
            fs.link(ino, directory, name).map(|_| (ino, shortfall))
        };
        let result = fill();
        // If an unnamed file cannot be deleted now, its chore remains.
        let _ = fs.release(ino, 1);
        result
    }
}
