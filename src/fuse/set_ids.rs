//! Which set-id bits a change of content or owner clears. The kernel leaves that to us.
//!
//! It says with a write or a truncation whether the bits must go. But an overlay passes those on with the rights
//! of whoever mounted it, so then it never says so, and the calling thread's own rights decide.

use std::sync::atomic::Ordering::SeqCst;

use fuser::Request;

use super::Handler;
use super::callers::{self, Capability, has_capability};
use crate::error::Result;
use crate::fs::Changes;
use crate::meta::{Ino, Kind};

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";

/// The kernel takes a file's capabilities off just before some changes, in the thread that makes them.
#[derive(PartialEq, Eq)]
pub struct CapabilityRemoval {
    thread: u32,
    ino: Ino,
}

fn may_keep_set_ids(request: &Request) -> bool {
    has_capability(request, Capability::KeepSetIds)
}

impl Handler {
    /// The bits that go when the kernel asks for privileges to be dropped.
    pub fn set_ids_to_drop(&self, request: &Request, ino: Ino) -> Result<u16> {
        let inode = self.fs.meta().inode(ino)?;
        let bits = inode.mode & (SET_UID | SET_GID);
        if inode.kind == Kind::Directory {
            return Ok(0);
        }
        // Without group execute, set-gid is no privilege, and stays for those who could set it again.
        let keeps_set_gid = inode.mode & (SET_GID | GROUP_EXECUTE) == SET_GID
            && (callers::identify(request).groups.contains(&inode.gid)
                || may_keep_set_ids(request));
        Ok(if keeps_set_gid { bits & !SET_GID } else { bits })
    }

    pub fn drop_set_ids_for_write(&self, request: &Request, ino: Ino) -> Result<()> {
        let clear_mode = self.set_ids_to_drop(request, ino)?;
        if clear_mode != 0 {
            self.fs.set_attributes(ino, &Changes { clear_mode, ..Changes::default() })?;
            // The answer to a write carries no attributes, and the kernel would go on running the file set-id.
            self.connection.drop_cached_attributes(ino);
        }
        Ok(())
    }

    /// For fallocate and copies, which unlike writes do not say whether the bits must go.
    pub fn drop_set_ids_unless_privileged(&self, request: &Request, ino: Ino) -> Result<()> {
        if self.has_set_ids_to_lose(request, ino)? {
            self.drop_set_ids_for_write(request, ino)?;
        }
        Ok(())
    }

    pub fn has_set_ids_to_lose(&self, request: &Request, ino: Ino) -> Result<bool> {
        let has_set_ids = self.fs.meta().inode(ino)?.mode & (SET_UID | SET_GID) != 0;
        Ok(has_set_ids && !may_keep_set_ids(request))
    }

    pub fn note_removed_xattr(&self, request: &Request, ino: Ino, name: &[u8]) {
        if name == CAPABILITIES {
            *self.last_capability_removal.lock() =
                Some(CapabilityRemoval { thread: request.pid(), ino });
        }
    }

    /// The kernel sends a SETATTR that names nothing for `chown(-1, -1)`, and before a write, fallocate or copy
    /// into a file that has privileges. It spares set-id bits only if it came for the file's capabilities.
    ///
    /// It lets anyone send this. So for others than the owner the bits go only with the change that follows.
    pub fn empty_change_drops_set_ids(&self, request: &Request, ino: Ino) -> bool {
        let expected = CapabilityRemoval { thread: request.pid(), ino };
        let removal = self.last_capability_removal.lock().take_if(|last| *last == expected);
        let Ok(inode) = self.fs.meta().inode(ino) else { return false };
        if inode.mode & (SET_UID | SET_GID) == 0 {
            return false;
        }
        if callers::uid(request) != inode.uid && !has_capability(request, Capability::ActAsOwner) {
            self.has_put_off_set_ids.store(true, SeqCst);
            return false;
        }
        let came_for_capabilities = removal.is_some() && may_keep_set_ids(request);
        !came_for_capabilities
    }
}
