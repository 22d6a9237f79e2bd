//! Unmounting: directly where we may, and otherwise through fusermount3.

use std::path::Path;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::fusermount;
use crate::error::{Context, Error, Result};
use crate::text::show;

const ADVICE_IF_BUSY: &str =
    "close the files and leave the directories in it (fuser -m lists who), then try again";

pub fn unmount(path: &Path) -> Result<()> {
    let name = show(path);
    match rustix::mount::unmount(path, UnmountFlags::empty()) {
        Err(Errno::BUSY) => Err(Error::Refused(format!("{name} is busy: {ADVICE_IF_BUSY}"))),
        // fusermount3 gives its reason only in words, which are passed on.
        Err(Errno::PERM | Errno::ACCESS) => {
            fusermount::unmount(&fusermount::find()?, path, UnmountFlags::empty()).map_err(
                |error| Error::Refused(format!("{error}; if the mount is busy, {ADVICE_IF_BUSY}")),
            )
        }
        result => result.context(format_args!("cannot unmount {name}")),
    }
}

/// Succeeds even while files are open.
pub fn unmount_lazily(path: &Path) -> Result<()> {
    match rustix::mount::unmount(path, UnmountFlags::DETACH) {
        Err(Errno::PERM | Errno::ACCESS) => {
            fusermount::unmount(&fusermount::find()?, path, UnmountFlags::DETACH)
        }
        result => result.context(format_args!("cannot unmount {}", show(path))),
    }
}
