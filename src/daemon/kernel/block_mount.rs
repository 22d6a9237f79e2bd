//! The mount of `--wait-on-sync`. The kernel waits for a FUSE daemon only on a `fuseblk` mount, which needs a
//! block device. An empty loop device serves, and the kernel frees it with the mount.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{CWD, FileType, MemfdFlags, Mode, OFlags, memfd_create, mknodat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{chroot, fchdir, geteuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::daemon::Config;
use crate::daemon::mounts::BLOCK_TYPE;
use crate::error::{Context, Error, Result, describe};
use crate::text::show;

const LOOP_CONTROL: &str = "/dev/loop-control";
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// How often another program may take the free device first.
const ATTEMPTS: usize = 100;

/// The kernel's `loop_config`. We leave all but two fields zero.
#[repr(C, align(8))]
struct LoopConfig {
    backing: u32,
    before_flags: [u8; 56],
    flags: u32,
    after_flags: [u8; 240],
}

pub fn open_loop_control() -> Result<File> {
    if !geteuid().is_root() {
        return Err(Error::Refused(
            "only root may mount with --wait-on-sync: leave it out, and use crimpfs sync".into(),
        ));
    }
    File::open(LOOP_CONTROL).map_err(|error| {
        Error::Refused(format!(
            "--wait-on-sync needs a loop device, but {LOOP_CONTROL} cannot be opened ({}): \
             load the module with modprobe loop, or give this container the device",
            describe(&error)
        ))
    })
}

pub fn mount(config: &Config, options: &CStr) -> Result<()> {
    let device = attach_loop_device(&open_loop_control()?)
        .context("cannot set up a loop device for --wait-on-sync")?;
    let mount = || mount_under_stores_name(config, &device, options);
    std::thread::scope(|scope| {
        let mounting = std::thread::Builder::new().spawn_scoped(scope, mount)?;
        mounting.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
    .context(format_args!("cannot mount on {} with --wait-on-sync", show(&config.mountpoint)))
}

fn attach_loop_device(control: &File) -> io::Result<File> {
    let backing = memfd_create("crimpfs", MemfdFlags::CLOEXEC)?;
    let config = LoopConfig {
        backing: backing.as_raw_fd() as u32,
        before_flags: [0; _],
        flags: LO_FLAGS_AUTOCLEAR,
        after_flags: [0; _],
    };
    for _ in 0..ATTEMPTS {
        // SAFETY: this ioctl takes no argument.
        let number = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) };
        if number < 0 {
            return Err(io::Error::last_os_error());
        }
        let device = File::options().read(true).write(true).open(format!("/dev/loop{number}"))?;
        // SAFETY: the kernel only reads `config`, which has the size and layout that it expects.
        if unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config) } == 0 {
            return Ok(device);
        }
        let error = io::Error::last_os_error();
        if error.raw_os_error() != Some(libc::EBUSY) {
            return Err(error);
        }
    }
    Err(io::Error::from_raw_os_error(libc::EBUSY))
}

/// The mount table shows the path by which the device was named, and commands, `df` and `mount -a` look for the
/// store there. So this thread moves into an empty root of its own, where the store's path is the device.
fn mount_under_stores_name(config: &Config, device: &File, options: &CStr) -> io::Result<()> {
    let mountpoint =
        rustix::fs::open(&config.mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // SAFETY: this parts only the root and working directory from the other threads', and no descriptors.
    unsafe { unshare_unsafe(UnshareFlags::FS) }?;
    let root = empty_filesystem()?;
    fchdir(&root)?;
    chroot(".")?;
    if let Some(parent) = config.store.parent() {
        std::fs::create_dir_all(parent)?;
    }
    let number = device.metadata()?.rdev();
    mknodat(CWD, &config.store, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number)?;
    fchdir(&mountpoint)?;
    Ok(rustix::mount::mount(&config.store, ".", BLOCK_TYPE, config.flags, options)?)
}

/// It is mounted nowhere, and ends with its last user.
fn empty_filesystem() -> io::Result<OwnedFd> {
    let context = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}
