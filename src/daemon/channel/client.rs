//! A command's connection to the daemon of a mount, and the ways of getting one.

use std::fs::Permissions;
use std::io::Read;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SocketFlags;
use rustix::process::{PidfdFlags, pidfd_open};

use super::{EXIT_WAIT, FIRST_MESSAGE_WAIT, IoctlChannel, Probe, RETRY, went_away};
use crate::daemon::commands::{Call, Emit, Reply, Request};
use crate::daemon::mounts::Mount;
use crate::error::{Context, Error, Result};
use crate::text::show;

/// A command that has the daemon connect to it listens in a temporary directory of its own.
pub const SOCKET_DIRECTORY_PREFIX: &str = "crimpfs-";
pub const SOCKET_DIRECTORY_MODE: u32 = 0o711;
pub const SOCKET_NAME: &str = "socket";
const MAX_REPLY: usize = 256 << 20;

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
            let Greeted { stream, greeting } = reach(mount)?;
            if !matches!(greeting, Reply::Busy) {
                return Ok(Self { daemon: open_process(&stream), stream });
            }
            if !has_warned && began.elapsed() > FIRST_MESSAGE_WAIT {
                tracing::warn!("waiting for your other commands on {} to end", show(&mount.point));
                has_warned = true;
            }
            std::thread::sleep(RETRY);
        }
    }

    /// Passes the replies along the way to `emit`, and gives the last.
    pub fn call(
        &self,
        request: &Request,
        mountpoint: Option<OwnedFd>,
        emit: Emit,
    ) -> Result<Reply> {
        self.send(request, mountpoint)?;
        loop {
            match self.receive()? {
                reply @ (Reply::Progress(_)
                | Reply::Row(_)
                | Reply::Extent(..)
                | Reply::Difference(_)) => emit(reply)?,
                last => return Ok(last),
            }
        }
    }

    /// A descriptor of the mount point shows the daemon that we can reach it.
    pub fn send(&self, request: &Request, mountpoint: Option<OwnedFd>) -> Result<()> {
        let sent = match mountpoint {
            Some(mountpoint) => {
                super::send_with_descriptor(&self.stream, request, mountpoint.as_fd())
            }
            None => super::send(&self.stream, request),
        };
        sent.context("cannot reach the daemon")
    }

    /// A reply that tells of a failure becomes an error.
    pub fn receive(&self) -> Result<Reply> {
        let reply: Reply = super::receive(&self.stream, MAX_REPLY).map_err(|_| went_away())?;
        reply.into_result()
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

fn open_process(stream: &UnixStream) -> Option<OwnedFd> {
    let pid = super::credentials(stream).ok()?.pid?;
    pidfd_open(pid, PidfdFlags::empty()).ok()
}

/// A connection, and the daemon's first message on it.
struct Greeted {
    stream: UnixStream,
    greeting: Reply,
}

fn wait_for_greeting(stream: UnixStream) -> Option<Greeted> {
    let greeting = super::greeting(&stream, FIRST_MESSAGE_WAIT)?;
    Some(Greeted { stream, greeting })
}

fn reach(mount: &Mount) -> Result<Greeted> {
    let point = show(&mount.point);
    let silent = || {
        Error::Refused(format!(
            "the daemon of {point} does not answer: if it was killed, run crimpfs mount or crimpfs unmount again"
        ))
    };
    let mut candidates = super::search(mount)?.peekable();
    if candidates.peek().is_some() {
        // A request through the mount would hang on a daemon that listens and does not greet.
        return candidates.find_map(wait_for_greeting).ok_or_else(silent);
    }
    let channel = IoctlChannel::open(mount)?;
    let name = match channel.probe() {
        Probe::Listening(name) => name,
        Probe::Dead | Probe::Silent => return Err(silent()),
        Probe::Unknown => {
            return Err(Error::Refused(format!(
                "the daemon of {point} cannot be reached from here: run this in the network namespace where it was mounted"
            )));
        }
    };
    // The search passes over a socket whose queue is full, so this one waits for a place.
    if let Ok(stream) = super::connect(&name, SocketFlags::empty())
        && super::leads_to_owner(&stream, mount)
    {
        return wait_for_greeting(stream).ok_or_else(silent);
    }
    let stream = have_daemon_connect(&channel).map_err(|error| {
        Error::Refused(format!(
            "the daemon of {point} is in another network or user namespace, and cannot connect to this one: {error}"
        ))
    })?;
    if !super::leads_to_owner(&stream, mount) {
        return Err(silent());
    }
    wait_for_greeting(stream).ok_or_else(silent)
}

/// Unlike an abstract socket, one that has a path is in reach of every network namespace.
fn have_daemon_connect(channel: &IoctlChannel) -> Result<UnixStream> {
    let what = "cannot make a socket in the temporary directory";
    let directory =
        tempfile::Builder::new().prefix(SOCKET_DIRECTORY_PREFIX).tempdir().context(what)?;
    let path = directory.path().join(SOCKET_NAME);
    let listener = UnixListener::bind(&path).context(what)?;
    // The daemon may be another user's.
    std::fs::set_permissions(&path, Permissions::from_mode(0o666)).context(what)?;
    std::fs::set_permissions(directory.path(), Permissions::from_mode(SOCKET_DIRECTORY_MODE))
        .context(what)?;
    channel.call(&Call::ConnectTo(path.as_os_str().as_bytes().to_vec()))?;
    listener.set_nonblocking(true).context(what)?;
    let (stream, _) = listener.accept().context(what)?;
    Ok(stream)
}
