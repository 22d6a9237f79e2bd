//! What a command does to unmount with nothing lost, from whichever namespace it runs in.

use std::path::Path;
use std::time::SystemTime;

use super::channel::{Client, IoctlChannel, Probe};
use super::commands::{Call, Command, Reply, Request};
use super::mounts::{self, Mount};
use super::{kernel, snapshot_mount, syncing};
use crate::error::{Error, Result};
use crate::text::show;

/// How an unmount ended that left nothing to lose.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The daemon has gone, and the store is free.
    Closed,
    /// The daemon goes on for another mount.
    StillMounted,
}

/// Removes this one mount, and waits for the daemon to close the store if that was its last.
pub fn unmount_and_wait(mount: &Mount) -> Result<Outcome> {
    let probe = if mount.is_dead() { Probe::Dead } else { IoctlChannel::open(mount)?.probe() };
    let takes_calls = match probe {
        Probe::Listening(_) => true,
        Probe::Unknown => false,
        Probe::Dead => {
            kernel::unmount_lazily(&mount.point)?;
            snapshot_mount::remove_dead(&mount.store);
            return Ok(Outcome::Closed);
        }
        Probe::Silent => {
            return Err(Error::Refused(format!(
                "the daemon of {} does not answer: umount -l detaches the mount without waiting for it",
                show(&mount.point)
            )));
        }
    };
    let since = SystemTime::now();
    // A store that has failed must still unmount, so this is reported last.
    let synced = syncing::sync(mount, Path::new(""));
    let mounts_of_store =
        mounts::all()?.iter().filter(|other| other.device == mount.device).count();
    let outcome = match Client::connect(mount) {
        // A daemon of an earlier version does not tell that it goes on.
        Ok(_) if mounts_of_store > 1 && !takes_calls => {
            kernel::unmount(&mount.point)?;
            Outcome::StillMounted
        }
        Ok(client) => unmount_with_client(mount, &client)?,
        Err(unreachable) => match IoctlChannel::open_on_copy(mount) {
            Some(copy) if takes_calls => unmount_with_copy(mount, &copy, since)?,
            _ => return Err(unreachable),
        },
    };
    synced?;
    Ok(outcome)
}

/// Flushes and unmounts every mount of a device, even one that is busy. It does not wait for the daemon.
pub fn detach_all(device: &str) -> Result<()> {
    for mount in mounts::all()?.into_iter().rev() {
        if mount.device == device && mount.is_on_top()? {
            // Failed writes have been reported to their writers, and must not keep the mount.
            let _ = syncing::syncfs(&mount.point);
            kernel::unmount_lazily(&mount.point)?;
        }
    }
    Ok(())
}

fn unmount_with_client(mount: &Mount, client: &Client) -> Result<Outcome> {
    client.send(&Request::new(mount, Path::new(""), Command::AwaitExit), None)?;
    // The daemon says with `Progress` that it is ready for the unmount.
    if !matches!(client.receive()?, Reply::Progress(_)) {
        return Ok(Outcome::StillMounted);
    }
    flush_and_unmount(mount)?;
    client.report_unmounted();
    let reply = client.receive();
    if !is_still_mounted(&reply) {
        client.wait_for_exit();
    }
    outcome_of(reply?)
}

/// For a daemon that shares no socket with us, neither abstract nor with a path.
fn unmount_with_copy(mount: &Mount, copy: &IoctlChannel, since: SystemTime) -> Result<Outcome> {
    flush_and_unmount(mount)?;
    let reply = copy.call(&Call::Unmounted { since });
    if !is_still_mounted(&reply) {
        copy.wait_for_exit();
    }
    outcome_of(reply?)
}

/// The kernel flushes by itself only if no sandbox has a copy, and one may have written during the sync.
fn flush_and_unmount(mount: &Mount) -> Result<()> {
    syncing::flush_kernel(mount);
    kernel::unmount(&mount.point)
}

fn is_still_mounted(reply: &Result<Reply>) -> bool {
    matches!(reply, Ok(Reply::StillMounted { .. }))
}

fn outcome_of(reply: Reply) -> Result<Outcome> {
    match reply {
        Reply::StillMounted { failure: None } => Ok(Outcome::StillMounted),
        Reply::StillMounted { failure: Some(text) } => Err(Error::Failed(text)),
        _ => Ok(Outcome::Closed),
    }
}
