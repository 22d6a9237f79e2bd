//! Runs a restore, and tells the kernel what it has changed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, StatxFlags};

use super::{Job, RestoreReport, explain_if_deleted};
use crate::daemon::commands::{Output, Reply};
use crate::daemon::{mounts, process};
use crate::error::Result;
use crate::fs::{Restore, Restored};
use crate::fuse::{self, WriteMode};
use crate::maintain::Progress;
use crate::text::escape;

impl Job<'_> {
    pub(super) fn restore(&self, name: &[u8], output: &Output) -> Result<Reply> {
        let fs = self.maintenance.fs();
        let snapshot = fs.find_snapshot(name)?;
        let path = self.names_on_path()?;
        let mut request = Restore::new(&snapshot, &path);
        let fetch_dirty_pages = || self.fetch_dirty_pages();
        let mount_points;
        if let Some(mounted) = &self.mounted {
            fetch_dirty_pages()?;
            mount_points = mount_points_in(mounted.device)?;
            request.mount_points = &mount_points;
            request.fetch_dirty_pages = &fetch_dirty_pages;
            request.heeds_protection = true;
            request.kernel_caches_writes = mounted.connection.write_mode == WriteMode::Back;
        }
        let mut keep_going = || output.send_progress(Progress::default());
        let restored =
            fs.restore(&request, &mut keep_going, |restored| self.announce_restore(restored));
        let Restored { before, parted_links, .. } = restored.map_err(explain_if_deleted)?;
        Ok(Reply::Restored(RestoreReport { replaced_in: escape(&before.name), parted_links }))
    }

    fn announce_restore(&self, restored: &Restored) {
        let Some(mounted) = &self.mounted else { return };
        for ino in &restored.inodes {
            mounted.connection.drop_cached_inode(*ino);
        }
        for (directory, name) in &restored.names {
            mounted.connection.drop_cached_name(*directory, name);
        }
        if !restored.resized.is_empty() {
            show_sizes_to_kernel(mounted.device.to_owned(), restored.resized.clone());
        }
        self.announce(std::slice::from_ref(&restored.before.name));
    }
}

/// The kernel goes on using the size that it knows for appends and mappings, and only a `stat` updates that.
fn show_sizes_to_kernel(device: String, paths: Vec<Vec<u8>>) {
    let thread = process::spawn("stat", move || {
        fuse::close_descriptors_of_this_thread();
        let Some(root) = mounts::open_root(&device) else { return };
        for path in paths {
            let below = OsStr::from_bytes(path.get(1..).unwrap_or_default());
            let _ = rustix::fs::statx(&root, below, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::SIZE);
        }
    });
    if let Ok(thread) = thread {
        let _ = thread.join();
    }
}

/// The paths, from the root of the filesystem on a device, on which our namespace has something mounted.
fn mount_points_in(device: &str) -> Result<Vec<Vec<u8>>> {
    let table = mounts::table()?;
    let ours = table.iter().filter(|mount| mount.device == device);
    Ok(ours.flat_map(|mount| mount.covered_paths(&table)).collect())
}
