//! The part of the filesystem that a caller's own mount shows, which is all that its requests may touch.

use std::collections::HashSet;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, StatxFlags};
use rustix::process::Pid;

use super::mounts::{self, Mount};
use crate::error::{Error, Result};
use crate::fs::{Caller, Fs};
use crate::maintain::walk;
use crate::meta::Ino;

pub struct View {
    /// Where the request's path begins.
    pub root: Ino,
    /// What other mounts hide from the caller.
    pub covered: HashSet<Ino>,
    pub is_read_only: bool,
    /// The caller may learn about the whole store.
    pub shows_all: bool,
}

impl View {
    pub fn whole() -> Self {
        Self { root: Ino::ROOT, covered: HashSet::new(), is_read_only: false, shows_all: true }
    }

    /// The view from a descriptor that the caller has opened in the filesystem on `device`.
    pub fn from_descriptor(
        fs: &Fs,
        device: &str,
        caller: &Caller,
        pid: Option<Pid>,
        mountpoint: OwnedFd,
    ) -> Result<Self> {
        // These flags make the kernel answer from what it has, without a request to us.
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found =
            rustix::fs::statx(&mountpoint, "", flags, StatxFlags::INO | StatxFlags::MNT_ID)?;
        drop(mountpoint);
        if mounts::device_of(&found) != device {
            return Err(not_shown());
        }
        let root = Ino(found.stx_ino);
        let is_callers = |mount: &Mount| mount.id == found.stx_mnt_id;
        let our_table = mounts::table()?;
        let is_in_our_namespace = our_table.iter().any(is_callers);
        // The owner is confined only in a sandbox, and none lies outside our pid namespace.
        if caller.uid == 0 && (is_in_our_namespace || pid.is_none()) {
            let is_read_only = our_table
                .iter()
                .any(|mount| mount.device == device && mount.filesystem_is_read_only);
            return Ok(Self { root, is_read_only, ..Self::whole() });
        }
        let table = if is_in_our_namespace {
            our_table
        } else {
            mounts::table_of(pid.ok_or_else(not_shown)?.as_raw_pid())?
        };
        let mount = table.iter().find(|mount| is_callers(mount)).ok_or_else(not_shown)?;
        // The daemon would compare the caller with owners that this mount does not show.
        if mount.is_id_mapped && caller.uid != 0 {
            return Err(Error::Refused(
                "permission denied: only root may run this command on an ID-mapped mount".into(),
            ));
        }
        Ok(Self::of_mount(fs, &table, mount, root))
    }

    /// The view of a caller that sent no descriptor, as earlier versions do. It must be the owner, and
    /// have the filesystem's root mounted.
    pub fn without_descriptor(
        fs: &Fs,
        device: &str,
        caller: &Caller,
        pid: Option<Pid>,
    ) -> Result<Self> {
        if caller.uid != 0 {
            return Err(not_shown());
        }
        let Some(pid) = pid else { return Ok(Self::whole()) };
        let table = mounts::table_of(pid.as_raw_pid())?;
        let shows_root = |mount: &&Mount| mount.device == device && mount.root == Path::new("/");
        let mount = table.iter().find(shows_root).ok_or_else(not_shown)?;
        Ok(Self::of_mount(fs, &table, mount, Ino::ROOT))
    }

    fn of_mount(fs: &Fs, table: &[Mount], mount: &Mount, root: Ino) -> Self {
        let mut covered = HashSet::new();
        for path in mount.covered_paths(table) {
            covered.extend(walk::resolve(
                fs.store(),
                &Caller::default(),
                Ino::ROOT,
                &HashSet::new(),
                &path,
            ));
        }
        let shows_all = root == Ino::ROOT && covered.is_empty();
        Self { root, covered, is_read_only: mount.is_read_only(), shows_all }
    }
}

fn not_shown() -> Error {
    Error::Refused("permission denied: the daemon cannot tell that you can reach this mount".into())
}
