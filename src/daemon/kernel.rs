//! Mounting: directly where we may, and otherwise through fusermount3.

mod block_mount;
mod fusermount;
mod remount;
mod unmount;

use std::ffi::CString;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, mpsc};

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{getegid, geteuid};

pub use remount::remount;
pub use unmount::{unmount, unmount_lazily};

use super::mounts::{self, Mount, SNAPSHOTS_TYPE, TYPE};
use super::{Config, heap};
use crate::error::{Context, Error, Result, describe};
use crate::fs::Fs;
use crate::fuse::{Forwarded, Scheduling, Session, Settings, Shown, WriteMode};
use crate::text::show;

const DEVICE: &str = "/dev/fuse";
const READ_AHEAD_KB: &str = "1024";
const MOST_THREADS_FOR_SNAPSHOTS: usize = 16;

fn open_device() -> Result<OwnedFd> {
    let error = match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Ok(device) => return Ok(device.into()),
        Err(error) => error,
    };
    let advice = match error.kind() {
        ErrorKind::PermissionDenied => {
            "it is closed to this user; ask root to run chmod 666 /dev/fuse"
        }
        _ => "load the module with modprobe fuse, or give this container the device",
    };
    Err(Error::Refused(format!("cannot open {DEVICE} ({}): {advice}", describe(&error))))
}

/// Fails before anything has been created if mounting cannot work.
pub fn check_prerequisites() -> Result<()> {
    open_device()?;
    if !geteuid().is_root() {
        fusermount::find()?;
    }
    Ok(())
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
    heap::request_threads(config.options.cache_size)?;
    Ok(())
}

/// Gives the FUSE device of the new mount.
pub fn mount(config: &Config) -> Result<OwnedFd> {
    check_options(config)?;
    mount_as(config, TYPE)
}

fn mount_as(config: &Config, kind: &str) -> Result<OwnedFd> {
    let device = open_device()?;
    let access_options =
        if config.allow_other { "default_permissions,allow_other" } else { "default_permissions" };
    let options = format!(
        "fd={},rootmode=40000,user_id={},group_id={},{access_options}",
        device.as_raw_fd(),
        geteuid().as_raw(),
        getegid().as_raw()
    );
    let options = CString::new(options).context("cannot write the mount options")?;
    if waits_on_sync(config) {
        block_mount::mount(config, &options)?;
        return Ok(device);
    }
    match rustix::mount::mount(&config.store, &config.mountpoint, kind, config.flags, &*options) {
        Ok(()) => Ok(device),
        Err(Errno::PERM | Errno::ACCESS) => fusermount::mount(config, kind, access_options),
        Err(errno) => {
            Err(errno).context(format_args!("cannot mount on {}", show(&config.mountpoint)))
        }
    }
}

pub fn start_session(
    config: &Config,
    fs: &Arc<Fs>,
    device: OwnedFd,
    mount: &Mount,
    shown: Shown,
    forwarded: mpsc::Sender<Forwarded>,
) -> Result<Session> {
    let scheduling = if config.plain_scheduler { Scheduling::Plain } else { Scheduling::Tuned };
    let threads = match shown {
        Shown::LiveTree { .. } => heap::request_threads(config.options.cache_size)?,
        // The other session sees to the room for the cache.
        Shown::Snapshots { .. } => heap::request_threads(0)?.min(MOST_THREADS_FOR_SNAPSHOTS),
    };
    let settings = Settings {
        mountpoint: mount.point.clone(),
        shown,
        scheduling,
        write_mode: write_mode(config, fs)?,
        threads,
        waits_on_sync: waits_on_sync(config),
        allows_others: config.allow_other,
        propagates: mount.propagates,
        records_reads: mount.records_reads(),
    };
    let session = Session::start(fs, device, &settings, forwarded)?;
    raise_readahead(config, mount);
    Ok(session)
}

/// Mounts and serves the snapshots of the store that `config` has mounted. An old set-id program may have a known flaw, so
/// none works there.
pub fn mount_snapshots(
    config: &Config,
    fs: &Arc<Fs>,
    point: &Path,
    secret: &[u8],
) -> Result<Session> {
    let inherited = config.flags & (MountFlags::NOEXEC | MountFlags::NOSYMFOLLOW);
    let flags = inherited
        | MountFlags::RDONLY
        | MountFlags::NOSUID
        | MountFlags::NODEV
        | MountFlags::NOATIME;
    let config = Config { mountpoint: point.into(), flags, ..config.clone() };
    let device = mount_as(&config, SNAPSHOTS_TYPE)?;
    let shown = Shown::Snapshots { secret: secret.into() };
    // Nobody takes the calls that come through it.
    let (forward, _) = mpsc::channel();
    let started = mounts::any_holding(point).and_then(|mount| {
        let mount =
            mount.ok_or_else(|| Error::Failed("the new mount is not in the mount table".into()))?;
        start_session(&config, fs, device, &mount, shown, forward)
    });
    started.inspect_err(|_| _ = unmount_lazily(point))
}

/// The kernel's cache would take any write to a protected file, and sends an append as whole pages.
fn write_mode(config: &Config, fs: &Fs) -> Result<WriteMode> {
    if !config.writeback || config.flags.contains(MountFlags::RDONLY) {
        return Ok(WriteMode::Through);
    }
    if fs.has_protected_files()? {
        tracing::warn!(
            "--writeback is left off, since the store has immutable or append-only files"
        );
        return Ok(WriteMode::Through);
    }
    Ok(WriteMode::Back)
}

/// Only root may do this. Other users rely on our own prefetching.
fn raise_readahead(config: &Config, mount: &Mount) {
    let suffix = if waits_on_sync(config) { "-fuseblk" } else { "" };
    let setting = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mount.device);
    let _ = std::fs::write(setting, READ_AHEAD_KB);
}
