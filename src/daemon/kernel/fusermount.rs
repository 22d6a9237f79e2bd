//! Mounts and unmounts through fusermount3, for users who may not do so themselves.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::mount::{MountFlags, UnmountFlags};

use crate::daemon::{Config, channel};
use crate::error::{Context, Error, Result};
use crate::text::escape;

/// Searched after PATH, which mount(8) takes away and a service manager may set to anything.
const USUAL_DIRECTORIES: [&str; 3] = ["/usr/bin", "/bin", "/usr/local/bin"];
/// It does not know `nodiratime`.
const FLAG_NAMES: [(MountFlags, &str); 6] = [
    (MountFlags::RDONLY, "ro"),
    (MountFlags::NOEXEC, "noexec"),
    (MountFlags::NOATIME, "noatime"),
    (MountFlags::SYNCHRONOUS, "sync"),
    (MountFlags::DIRSYNC, "dirsync"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow"),
];

pub fn find() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    for directory in std::env::split_paths(&path).chain(USUAL_DIRECTORIES.map(PathBuf::from)) {
        let program = directory.join("fusermount3");
        // An empty entry would mean the working directory.
        if directory.is_absolute() && program.is_file() {
            return Ok(program);
        }
    }
    Err(Error::Refused("cannot find fusermount3: install the fuse3 package".into()))
}

/// Gives the FUSE device. `access_options` say who may use the mount.
pub fn mount(config: &Config, kind: &str, access_options: &str) -> Result<OwnedFd> {
    // fusermount3 would mount all the same, without what was asked for.
    if !config.flags.contains(MountFlags::NOSUID | MountFlags::NODEV) {
        return Err(Error::Refused(
            "only root may mount with suid or dev: leave those options out".into(),
        ));
    }
    // It sends the device back over a socket, which it gets as its standard input.
    let what = "cannot get the device from fusermount3";
    let (ours, theirs) = UnixStream::pair().context(what)?;
    let mut command = Command::new(find()?);
    command.arg("-o").arg(options(config, kind, access_options)).arg("--").arg(&config.mountpoint);
    command.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs)));
    run(command)?;
    let received = channel::receive_first_byte(&ours).context(what)?;
    received.descriptor.ok_or_else(|| Error::Failed(what.into()))
}

fn options(config: &Config, kind: &str, access_options: &str) -> OsString {
    let mut options = Vec::new();
    for (flag, name) in FLAG_NAMES {
        if config.flags.contains(flag) {
            options.extend(name.bytes());
            options.push(b',');
        }
    }
    let subtype = kind.trim_start_matches("fuse.");
    options.extend(format!("{access_options},subtype={subtype},fsname=").bytes());
    for &byte in config.store.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            options.push(b'\\');
        }
        options.push(byte);
    }
    OsString::from_vec(options)
}

/// `program` is what `find` gave.
pub fn unmount(program: &Path, mountpoint: &Path, flags: UnmountFlags) -> Result<()> {
    let mut command = Command::new(program);
    command.arg(if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" });
    command.arg("--").arg(mountpoint);
    run(command)
}

fn run(mut command: Command) -> Result<()> {
    let output = command.env("LC_ALL", "C").output().context("cannot run fusermount3")?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = output.stderr.trim_ascii();
    if complaint.is_empty() {
        return Err(Error::Refused(format!("fusermount3 failed ({})", output.status)));
    }
    let lines: Vec<_> = complaint.split(|byte| *byte == b'\n').map(escape).collect();
    Err(Error::Refused(lines.join("; ")))
}
