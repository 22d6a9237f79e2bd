//! Changes the flags of a mount.

use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::daemon::mounts::Mount;
use crate::error::{Context, Error, Result};
use crate::text::show;

pub fn remount(mount: &Mount, mut flags: MountFlags) -> Result<()> {
    // Told nothing about access times, the kernel would keep what it has.
    flags.set(MountFlags::RELATIME, !flags.contains(MountFlags::NOATIME));
    let point = show(&mount.point);
    // The kernel would report success, and keep this one as it is.
    if flags.contains(MountFlags::DIRSYNC) != mount.flags.contains(MountFlags::DIRSYNC) {
        return Err(Error::Refused(
            "a remount cannot change dirsync: unmount, and mount again".into(),
        ));
    }
    match mount_remount(&mount.point, flags, "") {
        Err(Errno::PERM) => Err(Error::Refused(format!(
            "only root may remount {point}: unmount it, and mount it again"
        ))),
        Err(Errno::BUSY) => Err(Error::Refused(format!(
            "{point} is busy: a file is open for writing, or is deleted and still open"
        ))),
        result => result.context(format_args!("cannot remount {point}")),
    }
}
