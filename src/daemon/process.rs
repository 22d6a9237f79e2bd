//! Being a well-behaved Unix daemon: detaching, signals, and telling systemd.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::thread::JoinHandle;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::mounts::Mount;
use crate::error::{Context, Error, Result};

const READY: &str = "\0";

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context("cannot start a thread")
}

/// Runs `serve` in a detached child. Returns when it calls its argument, or with its error if it fails first.
pub fn in_background(serve: impl FnOnce(&mut dyn FnMut()) -> Result<()>) -> Result<()> {
    let what = "cannot start the daemon";
    let (mut from_child, to_parent) = std::io::pipe().context(what)?;
    let null = std::fs::File::options().read(true).write(true).open("/dev/null").context(what)?;
    // SAFETY: the process has one thread, so the child is a complete copy.
    match unsafe { libc::fork() } {
        -1 => Err(std::io::Error::last_os_error()).context(what),
        0 => {
            let _ = rustix::process::setsid();
            let _ = (
                rustix::stdio::dup2_stdin(&null),
                rustix::stdio::dup2_stdout(&null),
                rustix::stdio::dup2_stderr(&null),
            );
            let mut to_parent = Some(to_parent);
            let mut tell =
                |text: &str| _ = to_parent.take().map(|mut pipe| pipe.write_all(text.as_bytes()));
            let result = serve(&mut || tell(READY)).inspect_err(|error| tell(&error.to_string()));
            std::process::exit(result.is_err().into())
        }
        _ => {
            drop(to_parent);
            let mut answer = String::new();
            from_child.read_to_string(&mut answer).context(what)?;
            match answer.as_str() {
                READY => Ok(()),
                "" => Err(Error::Failed(
                    "the daemon ended while it was starting: try --foreground to see why".into(),
                )),
                _ => Err(Error::Refused(answer)),
            }
        }
    }
}

pub fn notify_service_manager() {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = name
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    if let Err(error) =
        address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &address))
    {
        tracing::warn!("cannot signal readiness: {error}");
    }
}

pub fn on_termination(then: impl FnOnce() + Send + 'static) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])
        .context("cannot catch signals")?;
    // SAFETY: ignoring a signal installs no code. A file size limit then fails the write instead of killing us.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    let mut then = Some(then);
    spawn("signals", move || {
        signals.forever().for_each(|_| then.take().into_iter().for_each(|then| then()))
    })
    .map(drop)
}

/// Flushes and unmounts from a child process. A daemon that waits on its own mount cannot be killed.
pub fn detach_mount(mount: &Mount) {
    let status =
        std::process::Command::new("/proc/self/exe").args(["detach", &mount.device]).status();
    if !status.as_ref().is_ok_and(|status| status.success()) {
        tracing::warn!("cannot unmount: {status:?}");
    }
}
