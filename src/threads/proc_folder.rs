//! Finds a thread's folder in /proc, which may count threads otherwise than we do.
//!
//! After `unshare --pid` alone, /proc is still that of the outer namespace, and our numbers name strangers there.

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::OnceLock;

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// Linux 6.9 and later take this for a thread that is not the first of its process.
const PIDFD_THREAD: PidfdFlags = PidfdFlags::from_bits_retain(libc::O_EXCL as u32);

/// Whether /proc belongs to our own pid namespace.
pub fn proc_is_ours() -> io::Result<bool> {
    static IS_OURS: OnceLock<bool> = OnceLock::new();
    if let Some(is_ours) = IS_OURS.get() {
        return Ok(*is_ours);
    }
    // This line has our id in each namespace, from that of /proc inwards. A kernel without namespaces has none.
    let ids = line_of("/proc/self/status", "NSpid:")?.unwrap_or_default();
    Ok(*IS_OURS.get_or_init(|| ids.split_whitespace().count() <= 1))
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
