//! What a command does to be sure that all is durable, from whichever namespace it runs in.

use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{Mode, OFlags};

use super::channel::{Client, IoctlChannel, Probe};
use super::commands::{Call, Command, Request};
use super::mounts::Mount;
use crate::error::{Error, Result};
use crate::text::show;

/// Returns once everything written so far is durable. `below` is a path from the mount point, which
/// must exist.
pub fn sync(mount: &Mount, below: &Path) -> Result<()> {
    // The daemon reports the page writes that fail from this time on.
    let since = SystemTime::now();
    flush_kernel(mount);
    let channel = IoctlChannel::open(mount)?;
    let exists = below.as_os_str().is_empty() || mount.point.join(below).symlink_metadata().is_ok();
    if exists && matches!(channel.probe(), Probe::Listening(_)) {
        channel.call(&Call::Sync { since })?;
        return Ok(());
    }
    drop(channel);
    let request = Request::new(mount, below, Command::Sync { since });
    Client::connect(mount)?.call(&request, mount.hold(), &mut |_| Ok(()))?;
    Ok(())
}

/// Makes the kernel send the mount's dirty pages to its daemon. A write that failed earlier is only warned
/// of, since the program that made it gets the error itself.
pub fn flush_kernel(mount: &Mount) {
    if !mount.is_dead()
        && let Err(earlier) = syncfs(&mount.point)
    {
        tracing::warn!("{}: {earlier}", show(&mount.point));
    }
}

/// An error may be about any write that has failed since the last call.
pub(super) fn syncfs(mountpoint: &Path) -> Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    // Root is shut out of a user's mount like anyone else, but may still flush everything.
    let Ok(directory) = rustix::fs::open(mountpoint, flags, Mode::empty()) else {
        rustix::fs::sync();
        return Ok(());
    };
    rustix::fs::syncfs(directory)
        .map_err(|errno| Error::from(errno).within("an earlier write failed"))
}
