//! Mounting: directly where we may, and otherwise through fusermount3.

mod block_mount;

use std::ffi::{CString, OsString};
use std::io::{ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getegid, geteuid};

use super::mounts::{self, Mount, TYPE};
use super::{Config, heap};
use crate::error::{Context, Error, Result, describe};
use crate::fs::Fs;
use crate::fuse::{Session, Settings, WriteMode};
use crate::text::{escape, show};

const DEVICE: &str = "/dev/fuse";
/// Searched after PATH, which mount(8) takes away and a service manager may set to anything.
const HELPER_DIRECTORIES: [&str; 3] = ["/usr/bin", "/bin", "/usr/local/bin"];
const READ_AHEAD_KB: &str = "1024";

fn open_device() -> Result<OwnedFd> {
    std::fs::File::options().read(true).write(true).open(DEVICE).map(Into::into).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => {
                "it is closed to this user; ask root to run chmod 666 /dev/fuse"
            }
            _ => "load the module with modprobe fuse, or give this container the device",
        };
        Error::Refused(format!("cannot open {DEVICE} ({}): {advice}", describe(&error)))
    })
}

pub(super) fn helper() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        // An empty entry would mean the working directory.
        .filter(|directory| directory.is_absolute())
        .chain(HELPER_DIRECTORIES.map(PathBuf::from))
        .map(|directory| directory.join("fusermount3"))
        .find(|helper| helper.is_file());
    found.ok_or_else(|| Error::Refused("cannot find fusermount3: install the fuse3 package".into()))
}

pub(super) fn run_helper(command: &mut Command) -> Result<()> {
    let output = command.env("LC_ALL", "C").output().context("cannot run fusermount3")?;
    let complaint = output
        .stderr
        .trim_ascii()
        .split(|byte| *byte == b'\n')
        .map(escape)
        .collect::<Vec<_>>()
        .join("; ");
    match output.status {
        status if status.success() => Ok(()),
        status if complaint.is_empty() => {
            Err(Error::Refused(format!("fusermount3 failed ({status})")))
        }
        _ => Err(Error::Refused(complaint)),
    }
}

/// Fails before anything has been created if mounting cannot work.
pub fn check_prerequisites() -> Result<()> {
    open_device()?;
    if geteuid().is_root() { Ok(()) } else { helper().map(drop) }
}

/// A read-only mount has nothing to wait for, and the kernel never asks it to sync.
fn waits_on_sync(config: &Config) -> bool {
    config.wait_on_sync && !config.flags.contains(MountFlags::RDONLY)
}

/// As `check_prerequisites`, for what the options ask.
pub fn check_options(config: &Config) -> Result<()> {
    if waits_on_sync(config) {
        block_mount::open_loop_control()?;
    }
    heap::request_threads(config.options.cache_size).map(drop)
}

pub fn mount(config: &Config) -> Result<OwnedFd> {
    check_options(config)?;
    let device = open_device()?;
    let common =
        format!("default_permissions{}", if config.allow_other { ",allow_other" } else { "" });
    let (fd, uid, gid) = (device.as_raw_fd(), geteuid().as_raw(), getegid().as_raw());
    let data =
        CString::new(format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{common}"))
            .unwrap_or_default();
    if waits_on_sync(config) {
        return block_mount::mount(config, &data).map(|()| device);
    }
    match rustix::mount::mount(
        &config.store,
        &config.mountpoint,
        TYPE,
        config.flags,
        data.as_c_str(),
    ) {
        Err(Errno::PERM | Errno::ACCESS) => mount_through_helper(config, &common),
        result => result
            .map(|()| device)
            .context(format_args!("cannot mount on {}", show(&config.mountpoint))),
    }
}

fn mount_through_helper(config: &Config, common: &str) -> Result<OwnedFd> {
    // The helper would mount all the same, without what was asked for.
    if !config.flags.contains(MountFlags::NOSUID | MountFlags::NODEV) {
        return Err(Error::Refused(
            "only root may mount with suid or dev: leave those options out".into(),
        ));
    }
    let named = [
        (MountFlags::RDONLY, "ro,"),
        (MountFlags::NOEXEC, "noexec,"),
        (MountFlags::NOATIME, "noatime,"),
        (MountFlags::SYNCHRONOUS, "sync,"),
        (MountFlags::DIRSYNC, "dirsync,"),
        (MountFlags::NOSYMFOLLOW, "nosymfollow,"),
    ];
    let flags: String = named
        .iter()
        .filter(|(flag, _)| config.flags.contains(*flag))
        .map(|(_, name)| *name)
        .collect();
    let mut options = format!("{flags}{common},subtype=crimpfs,fsname=").into_bytes();
    for byte in config.store.as_os_str().as_bytes() {
        options.extend(matches!(byte, b',' | b'\\').then_some(b'\\').into_iter().chain([*byte]));
    }
    // The helper sends the device back over a socket, which it gets as its standard input.
    let what = "cannot get the device from fusermount3";
    let (ours, theirs) = UnixStream::pair().context(what)?;
    let mut command = Command::new(helper()?);
    command.arg("-o").arg(OsString::from_vec(options)).arg("--").arg(&config.mountpoint);
    run_helper(command.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs))))?;
    drop(command);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(
        &ours,
        &mut [IoSliceMut::new(&mut [0])],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )
    .context(what)?;
    let device = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    device.ok_or_else(|| Error::Failed(what.into()))
}

pub fn start_session(
    config: &Config,
    fs: &Arc<Fs>,
    device: OwnedFd,
    mount: &Mount,
) -> Result<Session> {
    let write_mode = if config.writeback { WriteMode::Back } else { WriteMode::Through };
    let number = mount.device.clone();
    let settings = Settings {
        mountpoint: mount.point.clone(),
        open_directory: Arc::new(move || mounts::open_directory(&number)),
        write_mode,
        threads: heap::request_threads(config.options.cache_size)?,
        waits_on_sync: waits_on_sync(config),
    };
    let session = Session::start(fs, device, &settings)?;
    tune(config, mount);
    Ok(session)
}

/// Raises the kernel's readahead for our mount. Only root may; others rely on our own prefetching.
fn tune(config: &Config, mount: &Mount) {
    let suffix = if waits_on_sync(config) { "-fuseblk" } else { "" };
    let setting = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mount.device);
    let _ = std::fs::write(setting, READ_AHEAD_KB);
}
