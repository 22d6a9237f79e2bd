//! Removes files from the source in batches, each once it is durable, read back and unchanged.

use std::collections::HashSet;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use rustix::fs::{Advice, AtFlags, Mode, OFlags, fadvise, futimens, openat, unlinkat};
use rustix::io::Errno;

use super::{Folder, attributes};
use crate::error::{Context, Error, Result};
use crate::fs::Fs;
use crate::meta::{Ino, Kind};
use crate::segments::SegmentId;
use crate::transfer::content::Copier;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{Identity, Node, Status, timestamps};
use crate::transfer::source::{Event, Walk};
use crate::transfer::{Observer, join};

/// A batch is the data that takes space twice. It is also kept to a quarter of the free space.
const MAX_BYTES: u64 = 32 << 20;
const MAX_NAMES: usize = 4096;

/// One file of the source, with those of its names that are stored.
pub struct Copied {
    pub ino: Ino,
    /// From before it was read.
    pub status: Status,
    pub names: Vec<Name>,
    /// The store has all its attributes.
    pub is_complete: bool,
}

pub struct Name {
    pub folder: Rc<Folder>,
    pub name: Vec<u8>,
    /// Differs from the file's only if the store had an equal file here already.
    pub ino: Ino,
    /// This run put it in the store.
    pub is_new: bool,
}

pub struct Remover<'a> {
    fs: &'a Fs,
    store: BorrowedFd<'a>,
    source: Cursor,
    copier: Copier<'a>,
    batch: Vec<Copied>,
    /// The bytes and names that the batch still has room for.
    bytes_left: u64,
    names_left: usize,
    /// The oldest segment that the batch may have gone to.
    first_segment: SegmentId,
    /// Directories whose attributes the store lacks.
    spared: HashSet<Identity>,
    removed: u64,
}

impl<'a> Remover<'a> {
    pub fn new(fs: &'a Fs, root: &Cursor, store: BorrowedFd<'a>) -> Result<Self> {
        let mut remover = Self {
            fs,
            store,
            source: root.fork()?,
            copier: Copier::new(fs),
            batch: Vec::new(),
            bytes_left: 0,
            names_left: 0,
            first_segment: SegmentId::default(),
            spared: HashSet::new(),
            removed: 0,
        };
        remover.begin_batch()?;
        Ok(remover)
    }

    fn begin_batch(&mut self) -> Result<()> {
        let space =
            self.fs.store().disk().space().context("cannot ask the host for its free space")?;
        let share = if space.total > 0 { space.available / 4 } else { u64::MAX };
        self.bytes_left = share.min(MAX_BYTES);
        self.names_left = MAX_NAMES;
        self.first_segment =
            self.fs.store().segments().sizes().into_keys().next_back().unwrap_or_default();
        Ok(())
    }

    pub fn spare(&mut self, directory: Identity) {
        self.spared.insert(directory);
    }

    pub fn add(&mut self, copied: Copied, observer: &mut dyn Observer) -> Result<()> {
        if copied.is_complete {
            self.bytes_left = self.bytes_left.saturating_sub(copied.status.size);
            self.names_left = self.names_left.saturating_sub(copied.names.len());
            self.batch.push(copied);
        }
        if self.bytes_left == 0 || self.names_left == 0 { self.settle(observer) } else { Ok(()) }
    }

    /// Commits, then removes the files of the batch.
    pub fn settle(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let mut stamped = HashSet::new();
        for Name { folder, .. } in self.batch.iter().flat_map(|copied| &copied.names) {
            if stamped.insert(folder.ino) {
                attributes::restore_times(self.fs, folder)?;
            }
        }
        // What is read back must be what will stay.
        self.fs.store().finish_encoding();
        self.fs.commit()?;
        self.forget_cached_segments();
        for copied in std::mem::take(&mut self.batch) {
            let mut is_first = true;
            for name in &copied.names {
                match self.remove(&copied, name, is_first) {
                    Ok(()) => {
                        self.removed += 1;
                        is_first = false;
                    }
                    // Someone else has removed it, so the store has the only copy.
                    Err(Error::Posix(Errno::NOENT)) => {}
                    Err(Error::Posix(errno)) => {
                        let text = format!("it is stored, but not removed: {}", Error::from(errno));
                        observer.problem(&name.path(), &Error::Refused(text));
                    }
                    Err(error) => {
                        // A stale or bad copy would be in the way of the next run.
                        if name.is_new {
                            self.fs.unlink(name.folder.ino, &name.name)?;
                        }
                        observer.problem(&name.path(), &error);
                    }
                }
            }
        }
        self.begin_batch()
    }

    /// Makes the reading back come from the disk and not from the page cache, if the host allows.
    fn forget_cached_segments(&self) {
        for (segment, _) in self.fs.store().segments().sizes().range(self.first_segment..) {
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            let _ = openat(self.store, segment.file_name(), flags, Mode::empty())
                .and_then(|file| fadvise(file, 0, None, Advice::DontNeed));
        }
    }

    /// Removing one name of a file changes the ctime under its others, so only the first can go by that.
    fn remove(&mut self, copied: &Copied, name: &Name, is_first: bool) -> Result<()> {
        let directory = self.source.go(&name.folder.path)?;
        let changed =
            || Error::Refused("it changed after it was copied, and stays in the source".into());
        let check = || {
            let mut now = Status::at(directory, &name.name)?;
            now.ctime = if is_first { now.ctime } else { copied.status.ctime };
            if now.is_unchanged(&copied.status) { Ok(()) } else { Err(changed()) }
        };
        if is_first || name.ino != copied.ino {
            check()?;
            let node = Node::open(directory, &name.name, copied.status.kind)?;
            if !self.copier.is_same(&node, name.ino)? {
                return Err(changed());
            }
        }
        check()?;
        unlinkat(directory, &name.name[..], AtFlags::empty())?;
        // A resumed import takes the directory's times from here. Only its owner may set them.
        let Status { atime, mtime, .. } = name.folder.status;
        let _ = futimens(directory, &timestamps(atime, mtime));
        Ok(())
    }

    /// Settles the last batch and removes the directories that are now empty. Gives the count of files.
    pub fn finish(mut self, observer: &mut dyn Observer) -> Result<u64> {
        self.settle(observer)?;
        let (mut walk, mut entered) = (Walk::new(&self.source)?, Vec::new());
        while let Some(event) = walk.step()? {
            match event {
                Event::Entry(name, Kind::Directory) => {
                    let parent = entered.last().map_or(Ino::ROOT, |(ino, _, _)| *ino);
                    let twin = self.fs.lookup(parent, &name)?;
                    if let Some(twin) = twin.filter(|twin| twin.inode.kind == Kind::Directory)
                        && let Ok(status) = walk.enter(&name, |inside| Status::of(inside.fd()))
                    {
                        entered.push((twin.ino, name, status.identity));
                    }
                }
                Event::Entry(..) => {}
                Event::Left => {
                    let left =
                        entered.pop().filter(|(.., identity)| !self.spared.contains(identity));
                    let Some((_, name, _)) = left else { continue };
                    match unlinkat(walk.fd(), &name[..], AtFlags::REMOVEDIR) {
                        // What it still holds has been reported, or is new; a mount point stays.
                        Ok(()) | Err(Errno::NOTEMPTY | Errno::EXIST | Errno::BUSY) => {}
                        Err(errno) => {
                            let text = format!("it is not removed: {}", Error::from(errno));
                            observer.problem(&join(walk.path(), &name), &Error::Refused(text));
                        }
                    }
                }
            }
        }
        Ok(self.removed)
    }
}

impl Name {
    fn path(&self) -> Vec<u8> {
        join(&self.folder.path, &self.name)
    }
}
