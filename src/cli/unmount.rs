//! `crimpfs unmount`.

use std::path::PathBuf;

use super::Status;
use super::target::{Place, Target};
use crate::daemon::channel::Client;
use crate::daemon::commands::{Command, Request};
use crate::daemon::{self, mounts};
use crate::error::{Error, Result};
use crate::text::show;

/// Unmount, and return once everything is durable and the daemon has gone
#[derive(clap::Args)]
#[command(visible_alias = "umount", after_help = "Example:\n  crimpfs unmount mnt")]
pub struct Args {
    /// Where the store is mounted
    mountpoint: PathBuf,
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
        if mount.is_dead() || Client::connect(&mount).is_err() {
            return daemon::unmount(&path, mount.is_dead()).map(|()| Status::Done);
        }
        // A store that has failed must still unmount, so this is reported last.
        let synced = Target { name, place: Place::Mount(mount.clone(), Vec::new()) }.sync();
        if mounts::all()?.iter().filter(|other| other.device == mount.device).count() > 1 {
            // The daemon goes on for the bind mounts.
            daemon::unmount(&path, false)?;
        } else {
            let client = Client::connect(&mount)?;
            let closed = client
                .call(&Request { path: Vec::new(), command: Command::AwaitExit }, &mut |_| {
                    daemon::unmount(&path, false)
                });
            if !mount.is_on_top()? {
                client.wait_for_exit();
            }
            closed?;
        }
        synced.map(|()| Status::Done)
    }
}

/// Flush and unmount every mount of a device, even if it is busy; the daemon runs this on a signal
#[derive(clap::Args)]
pub struct Detach {
    device: String,
}

impl Detach {
    pub fn run(self) -> Result<Status> {
        for mount in mounts::all()?.into_iter().rev().filter(|mount| mount.device == self.device) {
            if mount.is_on_top()? {
                // Failed writes have been reported to their writers, and must not keep the mount.
                let _ = daemon::flush(&mount.point);
                daemon::unmount(&mount.point, true)?;
            }
        }
        Ok(Status::Done)
    }
}
