//! Finds a thread's folder in /proc, which may count threads otherwise than we do.
//!
//! After `unshare --pid` alone, /proc is still that of the outer namespace, and our numbers name strangers there.

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// Linux 6.9 and later take this for a thread that is not the first of its process.
const PIDFD_THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL as u32);

/// Whether /proc belongs to our own pid namespace.
pub fn proc_is_ours() -> io::Result<bool> {
    // The process that has found it so. A child that is forked from it may be in another namespace.
    static KNOWN_TO: AtomicU32 = AtomicU32::new(0);
    let process = std::process::id();
    if KNOWN_TO.load(Relaxed) == process {
        return Ok(true);
    }
    // This line has our id in each namespace, from that of /proc inwards. A kernel without namespaces has none.
    let ids = line_of("/proc/self/status", "NSpid:")?.unwrap_or_default();
    let is_ours = ids.split_whitespace().count() <= 1;
    if is_ours {
        KNOWN_TO.store(process, Relaxed);
    }
    Ok(is_ours)
}

/// `thread` is an id in our pid namespace.
pub fn proc_folder(thread: u32) -> io::Result<PathBuf> {
    let name = if proc_is_ours()? { thread.to_string() } else { id_in_outer_proc(thread)? };
    Ok(PathBuf::from("/proc").join(name))
}

fn id_in_outer_proc(thread: u32) -> io::Result<String> {
    let pid = i32::try_from(thread).ok().and_then(Pid::from_raw).ok_or(Errno::SRCH)?;
    let descriptor =
        pidfd_open(pid, PIDFD_THREAD).or_else(|_| pidfd_open(pid, PidfdFlags::empty()))?;
    let id = line_of(&format!("/proc/self/fdinfo/{}", descriptor.as_raw_fd()), "Pid:")?;
    Ok(id.ok_or(Errno::SRCH)?)
}

/// What follows `label` in the first line that begins with it.
fn line_of(path: &str, label: &str) -> io::Result<Option<String>> {
    let text = std::fs::read(path)?;
    let text = String::from_utf8_lossy(&text);
    Ok(text.lines().find_map(|line| line.strip_prefix(label)).map(|rest| rest.trim().to_owned()))
}
