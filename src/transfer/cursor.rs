//! A position in a tree of the host, at any depth, with few open descriptors. It never follows a symlink.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{Mode, OFlags, fstat, open, openat};

use super::host::Identity;
use super::names;
use crate::error::{Error, Result};

/// How many of the deepest directories stay open. The others are found again through `..`.
const KEPT_OPEN: usize = 8;
const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

struct Ancestor {
    fd: Option<OwnedFd>,
    identity: Identity,
    path_len: usize,
}

pub struct Cursor {
    root: OwnedFd,
    /// `None` at the root.
    current: Option<OwnedFd>,
    /// Between the root and the current directory, without either.
    ancestors: Vec<Ancestor>,
    path: Vec<u8>,
}

impl Cursor {
    /// The root itself may be reached through symlinks, since the user named it.
    pub fn open(root: &Path) -> std::io::Result<Self> {
        Ok(Self::at(open(root, DIRECTORY, Mode::empty())?))
    }

    fn at(root: OwnedFd) -> Self {
        Self { root, current: None, ancestors: Vec::new(), path: Vec::new() }
    }

    /// Another cursor, at the same root.
    pub fn fork(&self) -> Result<Self> {
        Ok(Self::at(rustix::io::fcntl_dupfd_cloexec(&self.root, 0)?))
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.current.as_ref().unwrap_or(&self.root).as_fd()
    }

    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// `name` is one component, and not `..`.
    pub fn descend(&mut self, name: &[u8]) -> Result<()> {
        let child = openat(self.fd(), name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?;
        let identity = Identity::of(&fstat(self.fd())?);
        if let Some(fd) = self.current.replace(child) {
            self.ancestors.push(Ancestor { fd: Some(fd), identity, path_len: self.path.len() });
        }
        if let Some(far) = self.ancestors.iter_mut().nth_back(KEPT_OPEN) {
            far.fd = None;
        }
        self.path.push(b'/');
        self.path.extend_from_slice(name);
        Ok(())
    }

    /// Gives the directory that was left, or `None` at the root. After an error the cursor is at the root.
    pub fn ascend(&mut self) -> Result<Option<OwnedFd>> {
        let Some(child) = self.current.take() else { return Ok(None) };
        let Some(Ancestor { fd, identity, path_len }) = self.ancestors.pop() else {
            self.path.clear();
            return Ok(Some(child));
        };
        let reopen = || {
            let fd = openat(&child, "..", DIRECTORY, Mode::empty()).ok()?;
            (Identity::of(&fstat(&fd).ok()?) == identity).then_some(fd)
        };
        self.current = fd.or_else(reopen);
        if self.current.is_none() {
            self.ancestors.clear();
            self.path.clear();
            return Err(Error::Refused("a directory was moved while it was in use".into()));
        }
        self.path.truncate(path_len);
        Ok(Some(child))
    }

    /// Moves by the shortest way to a path that `path` once gave.
    pub fn go(&mut self, path: &[u8]) -> Result<BorrowedFd<'_>> {
        let leads_there = |from: &[u8]| {
            path.strip_prefix(from).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
        };
        // A failure leaves the cursor at the root, which is as good a start.
        while !leads_there(&self.path) && matches!(self.ascend(), Ok(Some(_))) {}
        names(&path[self.path.len()..]).try_for_each(|name| self.descend(name))?;
        Ok(self.fd())
    }
}
