//! Being a well-behaved Unix daemon: detaching, signals, and telling systemd.

use std::ffi::OsStr;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::mpsc;
use std::thread::JoinHandle;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::events::Event;
use super::mounts::Mount;
use crate::error::{Context, Error, Result};

/// The child sends this to its parent, or else the text of an error.
const READY: &str = "\0";

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context("cannot start a thread")
}

pub enum Forked {
    /// This is the detached child, and its parent waits for a report.
    InChild(WaitingParent),
    /// This is the parent.
    ChildIsReady,
}

pub struct WaitingParent(PipeWriter);

impl WaitingParent {
    pub fn report_ready(mut self) {
        let _ = self.0.write_all(READY.as_bytes());
    }

    pub fn report_failure(mut self, error: &Error) {
        let _ = self.0.write_all(error.to_string().as_bytes());
    }
}

/// Returns twice: at once in the child, and in the parent with the child's report.
pub fn fork_into_background() -> Result<Forked> {
    let what = "cannot start the daemon";
    let (from_child, to_parent) = std::io::pipe().context(what)?;
    let null = std::fs::File::options().read(true).write(true).open("/dev/null").context(what)?;
    // SAFETY: the process has one thread, so the child is a complete copy.
    match unsafe { libc::fork() } {
        -1 => Err(std::io::Error::last_os_error()).context(what),
        0 => {
            let _ = rustix::process::setsid();
            let _ = rustix::stdio::dup2_stdin(&null);
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = rustix::stdio::dup2_stderr(&null);
            Ok(Forked::InChild(WaitingParent(to_parent)))
        }
        _ => {
            drop(to_parent);
            wait_for_report(from_child)
        }
    }
}

fn wait_for_report(mut from_child: PipeReader) -> Result<Forked> {
    let mut report = String::new();
    from_child.read_to_string(&mut report).context("cannot start the daemon")?;
    match report.as_str() {
        READY => Ok(Forked::ChildIsReady),
        "" => Err(Error::Failed(
            "the daemon ended while it was starting: try --foreground to see why".into(),
        )),
        _ => Err(Error::Refused(report)),
    }
}

pub fn notify_service_manager() {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = send_ready(&socket)
    {
        tracing::warn!("cannot signal readiness: {error}");
    }
}

fn send_ready(socket: &OsStr) -> std::io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &address)?;
    Ok(())
}

/// Only the first signal becomes an event. Later ones are ignored, so that none cuts the last commit short.
pub fn catch_termination_signals(events: mpsc::Sender<Event>) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])
        .context("cannot catch signals")?;
    // SAFETY: ignoring a signal installs no code. A file size limit then fails the write instead of killing us.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    spawn("signals", move || {
        for (earlier_signals, _) in signals.forever().enumerate() {
            if earlier_signals == 0 {
                let _ = events.send(Event::TerminationSignal);
            }
        }
    })?;
    Ok(())
}

/// Flushes and unmounts from a child process. A daemon that waits on its own mount cannot be killed.
pub fn detach_mount(mount: &Mount) {
    match std::process::Command::new("/proc/self/exe").args(["detach", &mount.device]).status() {
        Ok(status) if status.success() => {}
        Ok(status) => tracing::warn!("cannot unmount: the child process ended with {status}"),
        Err(error) => tracing::warn!("cannot unmount: {error}"),
    }
}
