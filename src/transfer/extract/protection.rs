//! Makes extracted files immutable or append-only. That comes last, since it forbids links and new names.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::meta::Protection;
use crate::transfer::cursor::Cursor;
use crate::transfer::host::{self, Identity, Status};
use crate::transfer::{Observer, join};

struct Pending {
    directory: Vec<u8>,
    /// `None` for the directory itself.
    name: Option<Vec<u8>>,
    /// Its owner could put another file under the name meanwhile.
    identity: Identity,
    protection: Protection,
}

#[derive(Default)]
pub struct Protector(Vec<Pending>);

impl Protector {
    pub fn add_file(&mut self, at: &Cursor, name: &[u8], protection: Protection) -> Result<()> {
        if protection.is_set() {
            let identity = Status::at(at.fd(), name)?.identity;
            let directory = at.path().to_vec();
            self.0.push(Pending { directory, name: Some(name.to_vec()), identity, protection });
        }
        Ok(())
    }

    pub fn add_directory(
        &mut self,
        path: &[u8],
        fd: BorrowedFd,
        protection: Protection,
    ) -> Result<()> {
        if protection.is_set() {
            let identity = Status::of(fd)?.identity;
            self.0.push(Pending { directory: path.to_vec(), name: None, identity, protection });
        }
        Ok(())
    }

    /// Only root may set these flags, and for others they are passed over.
    pub fn finish(self, cursor: &mut Cursor, observer: &mut dyn Observer) {
        if !rustix::process::geteuid().is_root() {
            return;
        }
        for pending in self.0 {
            match pending.protect(cursor) {
                Ok(()) | Err(Error::Posix(Errno::PERM)) => {}
                Err(error) => {
                    let text = format!("cannot make it immutable or append-only: {error}");
                    observer.problem(&pending.path(), &Error::Refused(text));
                }
            }
        }
    }
}

impl Pending {
    fn protect(&self, cursor: &mut Cursor) -> Result<()> {
        let flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let name = self.name.as_deref().unwrap_or(b".");
        let file = openat(cursor.go(&self.directory)?, name, flags, Mode::empty())?;
        if Status::of(&file)?.identity != self.identity {
            return Err(Error::Refused("something else has taken its name".into()));
        }
        Ok(host::add_protection(file.as_fd(), self.protection)?)
    }

    fn path(&self) -> Vec<u8> {
        match &self.name {
            Some(name) => join(&self.directory, name),
            None => self.directory.clone(),
        }
    }
}
