//! Who has made a request.
//!
//! A request names the calling thread, and its user and primary group. On a mount that can be ID-mapped it
//! names only the thread. The rest comes from /proc, where it cannot change while the thread waits for us.

use fuser::Request;

use super::Settings;
use crate::fs::Caller;
use crate::threads::{proc_folder, proc_is_ours};

/// The user of a caller that the daemon cannot see. It owns nothing.
pub const UNKNOWN_USER: u32 = u32::MAX;
/// The `Uid` and `Gid` lines have the real, effective, saved and filesystem ids.
const FILESYSTEM_ID: usize = 3;
/// The inode number that Linux gives that namespace.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// A thread's `status` file. It is empty if that is hidden from us.
struct Status(String);

impl Status {
    /// A thread of the kernel, such as an NFS server's, shows as root whoever it acts for.
    fn of_caller(request: &Request) -> Self {
        let text = read_callers_file(request, "status").unwrap_or_default();
        let status = Self(String::from_utf8_lossy(&text).into_owned());
        if status.words("Kthread").eq(["1"]) { Self(String::new()) } else { status }
    }

    fn words(&self, field: &str) -> impl Iterator<Item = &str> {
        let value = self.0.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().split_whitespace()
    }

    fn id(&self, field: &str) -> Option<u32> {
        self.words(field).nth(FILESYSTEM_ID)?.parse().ok()
    }
}

fn read_callers_file(request: &Request, name: &str) -> Option<Vec<u8>> {
    std::fs::read(proc_folder(request.pid()).ok()?.join(name)).ok()
}

/// Whether /proc shows the daemon the threads that call. From any pid namespace but the first some are hidden, so
/// there the mount must stay in its container, where those have to go out of their way to reach it.
pub fn can_identify_by_thread(settings: &Settings) -> bool {
    let namespace = rustix::fs::stat("/proc/self/ns/pid");
    let is_in_first = namespace.is_ok_and(|namespace| namespace.st_ino == FIRST_PID_NAMESPACE);
    let stays_in_container = proc_is_ours().unwrap_or(false) && !settings.propagates;
    rustix::process::geteuid().is_root() && (is_in_first || stays_in_container)
}

/// Whether the daemon itself has made the call.
pub fn is_own_thread(request: &Request) -> bool {
    // SAFETY: the call takes plain integers, and signal 0 is not sent.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), request.pid(), 0) == 0 }
}

pub fn uid(request: &Request) -> u32 {
    request.uid().or_else(|| Status::of_caller(request).id("Uid")).unwrap_or(UNKNOWN_USER)
}

/// The user, with all of their groups.
pub fn identify(request: &Request) -> Caller {
    let status = Status::of_caller(request);
    let mut groups: Vec<u32> =
        status.words("Groups").filter_map(|group| group.parse().ok()).collect();
    groups.extend(request.gid().or_else(|| status.id("Gid")));
    Caller { uid: request.uid().or_else(|| status.id("Uid")).unwrap_or(UNKNOWN_USER), groups }
}

/// The values are the kernel's numbers.
#[derive(Clone, Copy)]
pub enum Capability {
    ActAsOwner = 3,
    KeepSetIds = 4,
    SetProtection = 9,
}

pub fn has_capability(request: &Request, capability: Capability) -> bool {
    let status = Status::of_caller(request);
    if let Some(effective) = status.words("CapEff").next()
        && let Ok(bits) = u64::from_str_radix(effective, 16)
    {
        return bits & (1 << capability as u32) != 0 && is_in_our_user_namespace(request);
    }
    request.uid() == Some(0)
}

/// Anyone can have every capability in a namespace of their own.
fn is_in_our_user_namespace(request: &Request) -> bool {
    match std::fs::read("/proc/self/uid_map") {
        Ok(ours) => read_callers_file(request, "uid_map") == Some(ours),
        // A kernel without user namespaces has no such file.
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    }
}
