//! INIT: what we ask of the kernel. We pass it to fuser and its answer back, to set what fuser cannot.
//!
//! The kernel's flusher skips every file while the queue of page writes is at the congestion threshold, and on
//! recent kernels `syncfs` is only a pass of that flusher. fuser caps the threshold at the few requests that
//! may be at the device together.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use fuser::{Config, InitFlags, KernelConfig, Session, SessionACL, Version};
use rustix::io::{read, retry_on_intr, write};
use rustix::net::{
    AddressFamily, RecvFlags, Shutdown, SocketFlags, SocketType, recv, shutdown, socketpair,
};

use super::{Handler, Settings, Shown, WriteMode, callers};
use crate::fs::MAX_WRITE;

/// The version of its protocol.
const LINUX_5_14: Version = Version(7, 34);
/// The newest kernel that is known to keep a FUSE file in single pages. With larger folios, a read that
/// must not fail could look like readahead.
const LAST_WITH_SINGLE_PAGES: [u32; 2] = [7, 3];
/// How many large page writes another request can find queued before it.
const MAX_BACKGROUND: usize = 8;
/// The kernel refuses a read of less than 8 KiB.
const BUFFER_LEN: usize = 64 << 10;
/// The field `congestion_threshold` of `fuse_init_out`, counted from the start of the answer's header.
const THRESHOLD_FIELD: std::ops::Range<usize> = 34..36;
const USER_LIMIT: &str = "/sys/module/fuse/parameters/max_user_congthresh";
/// That limit on a machine with 200 MiB of memory.
const SMALL_USER_LIMIT: u64 = 64;

/// The threshold is at least this. The kernel lowers it that far for a daemon that is not root.
pub fn lowest_congestion_threshold() -> u64 {
    let limit = std::fs::read_to_string(USER_LIMIT).unwrap_or_default();
    limit.trim().parse().unwrap_or(SMALL_USER_LIMIT)
}

/// What differs between the kernels that we support.
#[derive(Default)]
pub struct Agreed {
    /// The kernel checks the caller of the ioctls that set a file's flags.
    pub checks_flag_setters: bool,
    /// A read of several pages into the cache is readahead. If it fails, each page is asked for again when it is needed.
    pub retries_readahead_by_page: bool,
}

/// The first two numbers of the kernel's version.
fn kernel_release() -> Option<[u32; 2]> {
    let name = rustix::system::uname();
    let mut numbers = name.release().to_str().ok()?.split(|c: char| !c.is_ascii_digit());
    Some([numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?])
}

pub fn configure(config: &mut KernelConfig, settings: &Settings) -> io::Result<Agreed> {
    let mut needed = InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_NO_OPEN_SUPPORT
        | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
    if let Shown::LiveTree { .. } = settings.shown {
        needed |= InitFlags::FUSE_EXPORT_SUPPORT;
    }
    if settings.write_mode == WriteMode::Back {
        needed |= InitFlags::FUSE_WRITEBACK_CACHE;
    }
    if let Err(missing) = config.add_capabilities(needed) {
        return Err(io::Error::other(format!(
            "the kernel lacks {missing:?}: Linux 5.11 or later is needed"
        )));
    }
    // With this, Linux 6.12 and later name no user in any request. Only a mount for several users needs it.
    if settings.allows_others && callers::can_identify_by_thread(settings) {
        let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
    }
    let _ = config.set_max_write(MAX_WRITE as u32);
    // Page writes that have to wait must never occupy all the threads.
    let _ = config.set_max_background(MAX_BACKGROUND.min(settings.threads / 2) as u16);
    Ok(Agreed {
        checks_flag_setters: config.kernel_abi() >= LINUX_5_14,
        retries_readahead_by_page: kernel_release()
            .is_some_and(|release| release <= LAST_WITH_SINGLE_PAGES),
    })
}

/// fuser reads INIT from a socket and answers into it. The device then takes that socket's place.
pub fn perform(handler: Handler, device: OwnedFd, config: Config) -> io::Result<Session<Handler>> {
    let (ours, fusers) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    let mut buffer = vec![0; BUFFER_LEN];
    let len = retry_on_intr(|| read(&device, &mut buffer[..]))?;
    write(&ours, &buffer[..len])?;
    shutdown(&ours, Shutdown::Write)?;
    // The kernel decides who may use the mount. fuser's own check would refuse the kernel's writeback.
    let session = Session::from_fd(handler, fusers, SessionACL::All, config)?;
    // fuser only logs an answer that it cannot send, and a wait for that one would never end.
    let (len, _) = recv(&ours, &mut buffer[..], RecvFlags::DONTWAIT)?;
    buffer[THRESHOLD_FIELD].copy_from_slice(&u16::MAX.to_ne_bytes());
    write(&device, &buffer[..len])?;
    // SAFETY: both descriptors are open, and the session still owns one of that number afterwards.
    if unsafe { libc::dup3(device.as_raw_fd(), session.as_fd().as_raw_fd(), libc::O_CLOEXEC) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(session)
}
