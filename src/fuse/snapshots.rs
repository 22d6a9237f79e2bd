//! The way from `.snapshots` to the snapshots, which a second, read-only session shows.
//!
//! The kernel never asks us before it opens a file. On a writable mount it would let root open a snapshot's file for
//! writing, and change what everyone reads through the page cache. So `.snapshots` is a symbolic link to another mount.
//!
//! Anyone may be able to reach that mount. So its root lists nothing, and has the snapshots under a secret name, which
//! only those learn who may look into the first mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::INodeNo;

use super::{Connection, Handler};
use crate::error::Result;
use crate::fs::{Attributes, SNAPSHOTS_NAME};
use crate::meta::{Ino, Inode, Kind};

const LINK: Ino = Ino::beside_snapshots(1);
const ROOT_OF_SECOND_MOUNT: Ino = Ino::beside_snapshots(2);
/// No inode has this number.
const NOTHING: Ino = Ino(0);

/// What a session shows.
#[derive(Clone)]
pub enum Shown {
    /// With the target of `.snapshots`, once there is one.
    LiveTree {
        link: Arc<OnceLock<Vec<u8>>>,
    },
    Snapshots {
        secret: Vec<u8>,
    },
}

impl Handler {
    /// A file handle can name any number, and must not lead into the other session's trees.
    pub fn ino(&self, node: INodeNo) -> Ino {
        let ino = Ino(node.0);
        match self.settings.shown {
            Shown::LiveTree { .. } if ino.is_live() || ino == LINK => ino,
            Shown::Snapshots { .. } if ino == Ino::ROOT => ROOT_OF_SECOND_MOUNT,
            Shown::Snapshots { .. } if !ino.is_live() => ino,
            _ => NOTHING,
        }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        let attributes = self.fs.attributes(ino)?;
        match self.link_target(ino) {
            Some(target) => {
                let size = target.len() as u64;
                let inode =
                    Inode { kind: Kind::Symlink, mode: 0o777, nlink: 1, size, ..attributes.inode };
                Ok(Attributes { inode, ..attributes })
            }
            None => Ok(attributes),
        }
    }

    /// `None` for any inode but `.snapshots`.
    pub fn link_target(&self, ino: Ino) -> Option<&Vec<u8>> {
        match &self.settings.shown {
            Shown::LiveTree { link } if ino == LINK => link.get(),
            _ => None,
        }
    }

    /// For a name that no entry has.
    pub fn look_up_unlisted(&self, directory: Ino, name: &[u8]) -> Result<Option<Attributes>> {
        let ino = match &self.settings.shown {
            Shown::LiveTree { .. } if directory == Ino::ROOT && name == SNAPSHOTS_NAME => {
                self.link_target(LINK).map(|_| LINK)
            }
            Shown::Snapshots { secret } if directory == ROOT_OF_SECOND_MOUNT && name == secret => {
                Some(Ino::SNAPSHOTS)
            }
            _ => None,
        };
        ino.map(|ino| self.attributes(ino)).transpose()
    }
}

/// A request thread must not call these, since the kernel waits for the requests that hold the inode's lock or pages.
/// Each notice fails if the kernel has nothing cached.
impl Connection {
    pub fn drop_cached_name(&self, directory: Ino, name: &[u8]) {
        let _ = self.notifier.wait().inval_entry(INodeNo(directory.0), OsStr::from_bytes(name));
    }

    /// Its attributes, its ACLs, and its pages or its listing.
    pub fn drop_cached_inode(&self, ino: Ino) {
        let _ = self.notifier.wait().inval_inode(INodeNo(ino.0), 0, 0);
    }
}
