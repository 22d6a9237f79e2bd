//! Gets what the kernel still holds of a mount to its daemon.

use std::path::Path;

use rustix::fs::{Mode, OFlags};

use crate::error::{Error, Result};

/// Makes the kernel send the dirty pages of the mount that holds `path`. An error may be about any
/// write that has failed since the last call.
pub fn flush(path: &Path) -> Result<()> {
    let open = |path: &Path| {
        rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
    };
    // Root is shut out of a user's mount like anyone else, but may still flush everything.
    let Ok(directory) = open(path) else {
        rustix::fs::sync();
        return Ok(());
    };
    rustix::fs::syncfs(directory)
        .map_err(|errno| Error::from(errno).within("an earlier write failed"))
}
