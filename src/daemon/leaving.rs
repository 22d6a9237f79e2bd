//! What `sync` and `unmount` do to be sure that all is durable, from whichever namespace they run in.

use std::path::Path;
use std::time::SystemTime;

use super::channel::{Client, Handle, Probe};
use super::commands::{Call, Command, Reply, Request};
use super::mounts::{self, Mount};
use super::{flush, unmount};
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

/// Gives the time before it began: the daemon knows of the writes that fail from then on.
pub fn flush_kernel(mount: &Mount) -> SystemTime {
    let since = SystemTime::now();
    // The program that made a write which failed earlier gets that error itself.
    if !mount.is_dead()
        && let Err(earlier) = flush(&mount.point)
    {
        tracing::warn!("{}: {earlier}", show(&mount.point));
    }
    since
}

/// Returns once everything written so far is durable. `below` is a path from the mount point, which
/// must exist.
pub fn sync(mount: &Mount, below: &Path) -> Result<()> {
    let since = flush_kernel(mount);
    let handle = Handle::open(mount)?;
    let exists = below.as_os_str().is_empty() || mount.point.join(below).symlink_metadata().is_ok();
    if exists && matches!(handle.probe(), Probe::Listening(_)) {
        return handle.call(&Call::Sync { since }).map(drop);
    }
    drop(handle);
    let request = Request::new(mount, below, Command::Sync { since });
    Client::connect(mount)?.call(&request, mount.hold(), &mut |_| Ok(())).map(drop)
}

/// Removes this one mount, and waits for the daemon to close the store if that was its last.
pub fn leave(mount: &Mount) -> Result<Outcome> {
    let probe = if mount.is_dead() { Probe::Dead } else { Handle::open(mount)?.probe() };
    match probe {
        Probe::Dead => return unmount(&mount.point, true).map(|()| Outcome::Closed),
        Probe::Silent => {
            return Err(Error::Refused(format!(
                "the daemon of {} does not answer: umount -l detaches the mount without waiting for it",
                show(&mount.point)
            )));
        }
        Probe::Listening(_) | Probe::Unknown => {}
    }
    let since = SystemTime::now();
    // A store that has failed must still unmount, so this is reported last.
    let synced = sync(mount, Path::new(""));
    let is_one_of_several =
        mounts::all()?.iter().filter(|other| other.device == mount.device).count() > 1;
    let outcome = match Client::connect(mount) {
        // A daemon of an earlier version does not tell that it goes on.
        Ok(_) if is_one_of_several && matches!(probe, Probe::Unknown) => {
            unmount(&mount.point, false).map(|()| Outcome::StillMounted)
        }
        Ok(client) => leave_with_client(mount, &client),
        Err(unreachable) => match Handle::open_copy(mount) {
            Some(copy) if matches!(probe, Probe::Listening(_)) => {
                leave_with_copy(mount, &copy, since)
            }
            _ => Err(unreachable),
        },
    }?;
    synced.map(|()| outcome)
}

fn leave_with_client(mount: &Mount, client: &Client) -> Result<Outcome> {
    let request = Request::new(mount, Path::new(""), Command::AwaitExit);
    let mut is_unmounted = false;
    let reply = client.call(&request, None, &mut |_| {
        flush_and_unmount(mount)?;
        is_unmounted = true;
        client.report_unmounted();
        Ok(())
    });
    if !is_unmounted {
        return reply.map(|_| Outcome::StillMounted);
    }
    conclude(reply, || client.wait_for_exit())
}

/// For a daemon that shares no socket with us, neither abstract nor with a path.
fn leave_with_copy(mount: &Mount, copy: &Handle, since: SystemTime) -> Result<Outcome> {
    flush_and_unmount(mount)?;
    conclude(copy.call(&Call::Unmounted { since }), || copy.wait_for_exit())
}

/// The kernel flushes by itself only if no sandbox has a copy, and one may have written during the sync.
fn flush_and_unmount(mount: &Mount) -> Result<()> {
    flush_kernel(mount);
    unmount(&mount.point, false)
}

fn conclude(reply: Result<Reply>, wait_for_exit: impl FnOnce()) -> Result<Outcome> {
    match reply {
        Ok(Reply::StillMounted { failure: None }) => Ok(Outcome::StillMounted),
        Ok(Reply::StillMounted { failure: Some(text) }) => Err(Error::Failed(text)),
        closed => {
            wait_for_exit();
            closed.map(|_| Outcome::Closed)
        }
    }
}
