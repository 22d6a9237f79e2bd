//! Walks the stored tree past whatever is damaged, and makes each name in the destination.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::attributes;
use super::protection::Protector;
use super::selection::{Listing, Selection};
use crate::error::{Damage, Error, Result};
use crate::fs::Fs;
use crate::maintain::Progress;
use crate::meta::{Entry, Ino, Inode, Kind, Time};
use crate::transfer::content::Copier;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{self, ACLS, Identity, Node, Status};
use crate::transfer::{Observer, Transferred, join};

/// Others get no access to anything until it has its own mode.
const PRIVATE_FILE: Mode = Mode::RUSR.union(Mode::WUSR);

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub fs: &'a Fs,
    pub store: Identity,
    pub selection: &'a Selection,
    pub total: u64,
    /// The destination is empty, so it may take the attributes of the store's root.
    pub is_fresh: bool,
}

struct Level {
    ino: Ino,
    /// `None` if it is damaged; its entries may still be there.
    inode: Option<Inode>,
    listing: Listing,
    /// What is made here inherits an ACL that is not the store's.
    has_acls: bool,
}

struct Extractor<'a> {
    job: Job<'a>,
    cursor: Cursor,
    /// Goes to the first names of hard links.
    linker: Cursor,
    copier: Copier<'a>,
    observer: &'a mut dyn Observer,
    /// The directory and name under which each file with several links came out.
    linked: HashMap<Ino, (Vec<u8>, Vec<u8>)>,
    /// The directories above, since damage could make a loop.
    entered: HashSet<Ino>,
    protector: Protector,
    /// The name under which a file is written.
    unfinished: String,
    progress: Progress,
    transferred: Transferred,
}

impl Job<'_> {
    pub fn run(self, cursor: Cursor, observer: &mut dyn Observer) -> Result<Transferred> {
        let mut extractor = Extractor {
            job: self,
            linker: cursor.fork()?,
            cursor,
            copier: Copier::new(self.fs),
            observer,
            linked: HashMap::new(),
            entered: HashSet::new(),
            protector: Protector::default(),
            unfinished: format!(".crimpfs-unfinished-{}-{}", std::process::id(), Time::now().nanos),
            progress: Progress { total: self.total, ..Progress::default() },
            transferred: Transferred::default(),
        };
        extractor.walk()?;
        extractor.protector.finish(&mut extractor.linker, extractor.observer);
        Ok(extractor.transferred)
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Damage::Rows("no file can have this name".into()).into());
    }
    Ok(())
}

fn conflict() -> Error {
    Error::Refused("the destination has something else under this name, which is kept".into())
}

impl Extractor<'_> {
    fn walk(&mut self) -> Result<()> {
        let mut levels = vec![self.level(self.job.selection.root, None)];
        while let Some(level) = levels.last_mut() {
            let Some(entry) = level.listing.next(self.job.fs) else {
                levels.pop().map_or(Ok(()), |level| self.leave(level))?;
                continue;
            };
            let result = check_name(&entry.name).and_then(|()| match entry.kind {
                Kind::Directory => self.enter(&entry, level).map(Some),
                _ => self.leaf(&entry, level.has_acls).map(|()| None),
            });
            match result {
                Ok(entered) => levels.extend(entered),
                Err(error @ Error::Posix(Errno::NOSPC | Errno::DQUOT | Errno::ROFS)) => {
                    return Err(error.within("cannot write to the destination"));
                }
                Err(error) => self.observer.problem(&join(self.cursor.path(), &entry.name), &error),
            }
        }
        Ok(())
    }

    fn inode(&self, ino: Ino) -> Result<Inode> {
        self.job
            .fs
            .meta()
            .find_inode(ino)?
            .ok_or_else(|| Error::from(Damage::Rows("its inode is lost".into())))
    }

    fn level(&mut self, ino: Ino, above: Option<&Level>) -> Level {
        let inode =
            self.inode(ino).inspect_err(|error| self.observer.problem(self.cursor.path(), error));
        self.entered.insert(ino);
        Level {
            ino,
            inode: inode.ok().filter(|inode| inode.kind == Kind::Directory),
            listing: self.job.selection.listing(ino, above.map(|above| &above.listing)),
            has_acls: sys::fgetxattr(self.cursor.fd(), ACLS[1], &mut [0u8; 0]).is_ok(),
        }
    }

    fn enter(&mut self, entry: &Entry, above: &Level) -> Result<Level> {
        if self.entered.contains(&entry.ino) {
            return Err(Damage::Rows("this directory lies inside itself".into()).into());
        }
        match sys::mkdirat(self.cursor.fd(), &entry.name[..], Mode::RWXU) {
            Err(Errno::EXIST) => match Status::at(self.cursor.fd(), &entry.name)? {
                found if found.kind != Kind::Directory => return Err(conflict()),
                found if found.identity == self.job.store => return Err(conflict()),
                _ => {}
            },
            result => result?,
        }
        self.cursor.descend(&entry.name)?;
        Ok(self.level(entry.ino, Some(above)))
    }

    fn leave(&mut self, level: Level) -> Result<()> {
        self.entered.remove(&level.ino);
        let path = self.cursor.path().to_vec();
        // Leave first: the directory's own mode may bar the way back.
        let left = self.cursor.ascend()?;
        let Some(inode) = level.inode else { return Ok(()) };
        if let missing @ 1.. = level.listing.missing(inode.entries) {
            let text =
                format!("{missing} of the {} names in this directory are lost", inode.entries);
            self.observer.problem(&path, &Damage::Rows(text).into());
        }
        let root = self.job.is_fresh.then(|| self.cursor.fd());
        let Some(fd) = left.as_ref().map(AsFd::as_fd).or(root) else { return Ok(()) };
        if inode.protection.is_set() && host::protection(fd, inode.kind) == inode.protection {
            // An earlier run has finished it.
            return Ok(());
        }
        if let Err(error) = attributes::restore(self.job.fs, level.ino, &inode, fd, level.has_acls)
        {
            self.observer.problem(&path, &error);
        }
        self.protector.add_directory(&path, fd, inode.protection)
    }

    fn leaf(&mut self, entry: &Entry, has_acls: bool) -> Result<()> {
        let (inode, name) = (self.inode(entry.ino)?, &entry.name[..]);
        let is_first = !self.linked.contains_key(&entry.ino);
        let bytes = if inode.kind == Kind::File && is_first { inode.size } else { 0 };
        let before = self.progress;
        self.progress.done = before.done.saturating_add(bytes);
        let mut shortfall = Ok(());
        match Status::at(self.cursor.fd(), name) {
            Ok(found) if found.kind != inode.kind => return Err(conflict()),
            Ok(found) => {
                let node = Node::open(self.cursor.fd(), name, found.kind)?;
                if !self.copier.is_same(&node, entry.ino)? {
                    return Err(conflict());
                }
                self.transferred.present += 1;
            }
            Err(Error::Posix(Errno::NOENT)) => {
                match self.link(entry) {
                    Some(Ok(())) => {}
                    linked => {
                        let restored = self.create(entry, &inode, has_acls, before)?;
                        let unlinked = |error| {
                            Error::Refused(format!("it is a copy and not a hard link: {error}"))
                        };
                        shortfall = restored.and(linked.unwrap_or(Ok(())).map_err(unlinked));
                    }
                }
                self.transferred.files += 1;
                self.transferred.bytes = self.transferred.bytes.saturating_add(bytes);
            }
            Err(error) => return Err(error),
        }
        self.protector.add_file(&self.cursor, name, inode.protection)?;
        if inode.nlink > 1 && is_first {
            self.linked.insert(entry.ino, (self.cursor.path().to_vec(), name.to_vec()));
        }
        self.observer.progress(self.progress);
        shortfall
    }

    /// `None` unless the file has already come out under another name.
    fn link(&mut self, entry: &Entry) -> Option<Result<()>> {
        let (directory, first) = self.linked.get(&entry.ino)?;
        Some(self.linker.go(directory).and_then(|from| {
            Ok(sys::linkat(from, &first[..], self.cursor.fd(), &entry.name[..], AtFlags::empty())?)
        }))
    }

    /// Builds the file under another name, and renames it when it is whole. The inner result says
    /// whether it has all its attributes.
    fn create(
        &mut self,
        entry: &Entry,
        inode: &Inode,
        has_acls: bool,
        before: Progress,
    ) -> Result<Result<()>> {
        let file = File::from(self.make(inode)?);
        let (directory, unfinished) = (self.cursor.fd(), self.unfinished.as_str());
        let mut fill = || {
            if inode.kind == Kind::File {
                self.copier.copy_out(entry.ino, inode.size, &file, &mut |offset| {
                    let done = before.done.saturating_add(offset);
                    self.observer.progress(Progress { done, ..before });
                })?;
            }
            let restored =
                attributes::restore(self.job.fs, entry.ino, inode, file.as_fd(), has_acls);
            let rename = |flags| {
                sys::renameat_with(directory, unfinished, directory, &entry.name[..], flags)
            };
            match rename(RenameFlags::NOREPLACE) {
                // The filesystem lacks the flag, and the name was free a moment ago.
                Err(Errno::INVAL) => rename(RenameFlags::empty())?,
                result => result?,
            }
            Ok(restored)
        };
        fill().inspect_err(|_| _ = sys::unlinkat(directory, unfinished, AtFlags::empty()))
    }

    fn make(&self, inode: &Inode) -> Result<OwnedFd> {
        let (directory, name) = (self.cursor.fd(), self.unfinished.as_str());
        match inode.kind {
            Kind::File => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                return Ok(sys::openat(directory, name, flags, PRIVATE_FILE)?);
            }
            Kind::Directory => {
                return Err(Damage::Rows("its entry and inode disagree".into()).into());
            }
            Kind::Symlink => sys::symlinkat(&inode.target[..], directory, name)?,
            kind => {
                let kind = FileType::from_raw_mode(kind.bits());
                sys::mknodat(directory, name, kind, PRIVATE_FILE, inode.rdev.into())?;
            }
        }
        Ok(Node::open(directory, name.as_bytes(), inode.kind)?.fd)
    }
}

#[cfg(test)]
mod tests {
    use super::check_name;

    #[test]
    fn names_that_lead_elsewhere_are_refused() {
        for name in ["", ".", "..", "../up", "/etc", "a/b", "a\0b"] {
            assert!(check_name(name.as_bytes()).is_err(), "{name:?}");
        }
        assert!(check_name(b"...\xff\\").is_ok());
    }
}
