//! Runs a restore, and tells the kernel what it has changed.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags, ResolveFlags, fstat, ftruncate, open, openat2};

use super::{Job, RestoreReport, explain_if_deleted};
use crate::daemon::commands::{Output, Reply};
use crate::daemon::{mounts, process};
use crate::error::Result;
use crate::fs::{Restore, Restored};
use crate::fuse::{self, WriteMode};
use crate::maintain::Progress;
use crate::meta::Ino;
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
        // An append may have been cached at the old end.
        for (ino, _) in &restored.resized {
            mounted.connection.drop_cached_inode(*ino);
        }
        self.announce(std::slice::from_ref(&restored.before.name));
    }
}

fn show_sizes_to_kernel(device: String, files: Vec<(Ino, Vec<u8>)>) {
    let thread = process::spawn("resize", move || {
        fuse::close_descriptors_of_this_thread();
        let Some(root) = mounts::open_root(&device) else { return };
        for (ino, path) in files {
            // It may have been moved meanwhile, and then the next `stat` of anyone's has to do.
            let _ = show_size_to_kernel(&root, ino, path.get(1..).unwrap_or_default());
        }
    });
    if let Ok(thread) = thread {
        let _ = thread.join();
    }
}

/// The kernel goes on using the size that it knows. It takes a new one from a `stat` unless the file is being appended to,
/// and always from a truncation, which the daemon answers for itself without doing it.
fn show_size_to_kernel(root: &OwnedFd, ino: Ino, path: &[u8]) -> rustix::io::Result<()> {
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let held = openat2(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), confined)?;
    let status = fstat(&held)?;
    if status.st_ino != ino.0 {
        return Ok(());
    }
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = open(format!("/proc/thread-self/fd/{}", held.as_raw_fd()), flags, Mode::empty())?;
    ftruncate(file, status.st_size as u64)
}

/// The paths, from the root of the filesystem on a device, on which our namespace has something mounted.
fn mount_points_in(device: &str) -> Result<Vec<Vec<u8>>> {
    let table = mounts::table()?;
    let ours = table.iter().filter(|mount| mount.device == device);
    Ok(ours.flat_map(|mount| mount.covered_paths(&table)).collect())
}
