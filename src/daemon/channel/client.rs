//! A command's connection to the daemon of a mount, and the ways of getting one.

use std::fs::Permissions;
use std::io::Read;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SocketFlags;
use rustix::process::{PidfdFlags, pidfd_open};

use super::{Handle, PATIENCE, Probe};
use crate::daemon::commands::{Call, Emit, Reply, Request};
use crate::daemon::mounts::Mount;
use crate::error::{Context, Error, Result};
use crate::text::show;

const MAX_REPLY: usize = 256 << 20;
/// The pause before asking a daemon again that had no room for us.
pub(super) const RETRY: Duration = Duration::from_millis(20);
/// How long a daemon that has closed its store may take to exit.
pub(super) const EXIT_WAIT: Duration = Duration::from_secs(30);

/// A connection, good for one request.
pub struct Client {
    stream: UnixStream,
    /// Becomes readable when the daemon has exited. `None` if it is outside our pid namespace.
    daemon: Option<OwnedFd>,
}

impl Client {
    /// Waits for as long as this user's other commands take up all the room that the daemon gives them.
    pub fn connect(mount: &Mount) -> Result<Self> {
        let mut has_warned = false;
        let began = std::time::Instant::now();
        loop {
            let (stream, greeting) = reach(mount)?;
            if !matches!(greeting, Reply::Busy) {
                let pid = super::credentials(&stream).ok().and_then(|peer| peer.pid);
                let daemon = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
                return Ok(Self { stream, daemon });
            }
            if !has_warned && began.elapsed() > PATIENCE {
                tracing::warn!("waiting for your other commands on {} to end", show(&mount.point));
                has_warned = true;
            }
            std::thread::sleep(RETRY);
        }
    }

    /// Passes the replies along the way to `emit`, and gives the last. `proof` is a descriptor of the
    /// mount point, which shows the daemon that we can reach it.
    pub fn call(&self, request: &Request, proof: Option<OwnedFd>, emit: Emit) -> Result<Reply> {
        match proof {
            Some(proof) => super::send_with_descriptor(&self.stream, request, proof.as_fd()),
            None => super::send(&self.stream, request),
        }
        .context("cannot reach the daemon")?;
        loop {
            match super::receive(&self.stream, MAX_REPLY).map_err(|_| went_away())? {
                reply @ (Reply::Progress(_) | Reply::Row(_) | Reply::Extent(..)) => emit(reply)?,
                reply => return reply.into_result(),
            }
        }
    }

    /// Tells a daemon that was asked to `AwaitExit` that the unmount has happened.
    pub fn report_unmounted(&self) {
        // This fails only if the daemon has ended, which the wait for its reply reports.
        let _ = self.stream.shutdown(Shutdown::Write);
    }

    pub fn wait_for_exit(&self) {
        if let Some(daemon) = &self.daemon {
            let limit = Timespec::try_from(EXIT_WAIT).ok();
            let _ = poll(&mut [PollFd::new(daemon, PollFlags::IN)], limit.as_ref());
        } else if self.stream.set_read_timeout(Some(EXIT_WAIT)).is_ok() {
            // The daemon keeps its end open until it exits.
            let _ = (&self.stream).read(&mut [0]);
        }
    }
}

pub(super) fn went_away() -> Error {
    Error::Failed("the daemon went away before it had answered".into())
}

fn greeted(stream: UnixStream) -> Option<(UnixStream, Reply)> {
    let greeting = super::greeting(&stream, PATIENCE)?;
    Some((stream, greeting))
}

/// Gives a connection and the daemon's greeting on it.
fn reach(mount: &Mount) -> Result<(UnixStream, Reply)> {
    let point = show(&mount.point);
    let silent = || {
        Error::Refused(format!(
            "the daemon of {point} does not answer: if it was killed, run crimpfs mount or crimpfs unmount again"
        ))
    };
    let mut candidates = super::search(mount)?.peekable();
    if candidates.peek().is_some() {
        // A request through the mount would hang on a daemon that listens and does not greet.
        return candidates.find_map(greeted).ok_or_else(silent);
    }
    let handle = Handle::open(mount)?;
    let name = match handle.probe() {
        Probe::Listening(name) => name,
        Probe::Dead | Probe::Silent => return Err(silent()),
        Probe::Unknown => {
            return Err(Error::Refused(format!(
                "the daemon of {point} cannot be reached from here: run this in the network namespace where it was mounted"
            )));
        }
    };
    let is_owners = |stream: &UnixStream| super::is_owners(stream, mount);
    // The search passes over a socket whose queue is full.
    let mut stream = super::dial(&name, SocketFlags::empty()).ok().filter(is_owners);
    if stream.is_none() {
        let called = have_daemon_connect(&handle).map_err(|error| {
            Error::Refused(format!(
                "the daemon of {point} is in another network or user namespace, and cannot connect to this one: {error}"
            ))
        })?;
        stream = Some(called).filter(is_owners);
    }
    stream.and_then(greeted).ok_or_else(silent)
}

/// Unlike an abstract socket, one that has a path is in reach of every network namespace.
fn have_daemon_connect(handle: &Handle) -> Result<UnixStream> {
    let what = "cannot make a socket in the temporary directory";
    let directory = tempfile::Builder::new().prefix("crimpfs-").tempdir().context(what)?;
    let path = directory.path().join("socket");
    let listener = UnixListener::bind(&path).context(what)?;
    // The daemon may be another user's.
    std::fs::set_permissions(&path, Permissions::from_mode(0o666)).context(what)?;
    std::fs::set_permissions(directory.path(), Permissions::from_mode(0o711)).context(what)?;
    handle.call(&Call::ConnectTo(path.as_os_str().as_bytes().to_vec()))?;
    listener.set_nonblocking(true).context(what)?;
    Ok(listener.accept().context(what)?.0)
}
