//! Unmounting: directly where we may, and otherwise through fusermount3.

use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::kernel::{helper, run_helper};
use crate::error::{Context, Error, Result};
use crate::text::show;

/// A `lazy` unmount succeeds even while files are open.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let name = show(path);
    let busy = || {
        Error::Refused(format!(
            "{name} is busy: close the files and leave the directories in it (fuser -m lists who), then try again"
        ))
    };
    match rustix::mount::unmount(
        path,
        if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::BUSY) => Err(busy()),
        Err(Errno::PERM | Errno::ACCESS) => run_helper(
            Command::new(helper()?).args([if lazy { "-uz" } else { "-u" }, "--"]).arg(path),
        )
        .map_err(|error| if error.to_string().ends_with("busy") { busy() } else { error }),
        result => result.context(format_args!("cannot unmount {name}")),
    }
}
