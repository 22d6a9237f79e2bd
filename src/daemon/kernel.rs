//! Mounting: directly where we may, and otherwise through fusermount3.

mod block_mount;
mod fusermount;
mod remount;
mod unmount;

use std::ffi::CString;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, mpsc};

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{getegid, geteuid};

pub use remount::remount;
pub use unmount::{unmount, unmount_lazily};

use super::mounts::{Mount, TYPE};
use super::{Config, heap};
use crate::error::{Context, Error, Result, describe};
use crate::fs::Fs;
use crate::fuse::{Forwarded, Scheduling, Session, Settings, WriteMode};
use crate::text::show;

const DEVICE: &str = "/dev/fuse";
const READ_AHEAD_KB: &str = "1024";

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
    match rustix::mount::mount(&config.store, &config.mountpoint, TYPE, config.flags, &*options) {
        Ok(()) => Ok(device),
        Err(Errno::PERM | Errno::ACCESS) => fusermount::mount(config, access_options),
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
    forwarded: mpsc::Sender<Forwarded>,
) -> Result<Session> {
    let scheduling = if config.plain_scheduler { Scheduling::Plain } else { Scheduling::Tuned };
    let settings = Settings {
        mountpoint: mount.point.clone(),
        scheduling,
        write_mode: write_mode(config, fs)?,
        threads: heap::request_threads(config.options.cache_size)?,
        waits_on_sync: waits_on_sync(config),
        allows_others: config.allow_other,
        propagates: mount.propagates,
        records_reads: mount.records_reads(),
    };
    let session = Session::start(fs, device, &settings, forwarded)?;
    raise_readahead(config, mount);
    Ok(session)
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
