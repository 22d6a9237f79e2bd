//! `crimpfs unmount`.

use std::path::PathBuf;

use super::Status;
use super::output::complain;
use crate::daemon::mounts;
use crate::daemon::unmounting::{self, Outcome};
use crate::error::{Error, Result};
use crate::text::show;

/// Unmount, and return once everything is durable and the daemon has gone
///
/// Sandboxes that hold a copy of the mount lose it. Unmounting such a copy, or one of several bind mounts,
/// makes everything durable and leaves the daemon running.
#[derive(clap::Args)]
#[command(visible_alias = "umount", after_help = "Example:\n  crimpfs unmount mnt")]
pub struct Args {
    /// Where the store is mounted
    mountpoint: PathBuf,
    /// For umount(8), which says nothing of a filesystem's other mounts
    #[arg(long, hide = true)]
    quiet: bool,
}

impl Args {
    pub fn run(self) -> Result<Status> {
        let (name, path) = (show(&self.mountpoint), mounts::absolute(&self.mountpoint)?);
        let mount = match mounts::holding(&path)? {
            Some(mount) if mount.point == path => mount,
            Some(mount) => {
                return Err(Error::Refused(format!(
                    "{name} is not a mount point: unmount {}",
                    show(&mount.point)
                )));
            }
            None => {
                return Err(Error::Refused(format!(
                    "{name} is not a crimpfs mount: crimpfs stats lists the mounts"
                )));
            }
        };
        let outcome = unmounting::unmount_and_wait(&mount)?;
        if outcome == Outcome::StillMounted && !self.quiet {
            complain(format_args!(
                "{name} is unmounted and all is durable, but the store {} is still mounted elsewhere",
                show(&mount.store)
            ));
        }
        Ok(Status::Done)
    }
}

/// Flush and unmount every mount of a device, even if it is busy; the daemon runs this on a signal
#[derive(clap::Args)]
pub struct Detach {
    device: String,
}

impl Detach {
    pub fn run(self) -> Result<Status> {
        unmounting::detach_all(&self.device)?;
        Ok(Status::Done)
    }
}
