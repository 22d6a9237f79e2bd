//! Recognises the mount of a daemon that was killed, and finishes off one that could not die.

use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::Pid;

use super::channel;
use super::mounts::{self, Mount};
use crate::threads::proc_folder;

/// How long a daemon that looks killed gets to show that it is not.
const LAST_CHANCE: Duration = Duration::from_millis(200);
const MINOR_BITS: u32 = 20;

fn is_zombie(pid: Pid) -> bool {
    let Ok(folder) = proc_folder(pid.as_raw_pid().unsigned_abs()) else { return false };
    let status = std::fs::read(folder.join("status")).unwrap_or_default();
    status.split(|byte| *byte == b'\n').any(|line| line.starts_with(b"State:\tZ"))
}

impl Mount {
    /// The kernel names a connection by its own form of the device number.
    fn connection(&self) -> u32 {
        let (major, minor) = self.device.split_once(':').unwrap_or_default();
        let number = |text: &str| text.parse::<u32>().unwrap_or(0);
        number(major) << MINOR_BITS | number(minor)
    }

    /// Whether its daemon has gone. Attributes may be cached, but `statfs` always asks.
    pub fn is_dead(&self) -> bool {
        self.release_if_stuck()
            || matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// An earlier daemon that is just exiting may have had the same device number. So none may answer, and the
    /// killed one must still be there afterwards.
    fn is_stuck(&self) -> bool {
        self.has_killed_listener() && !self.has_answering_listener() && self.has_killed_listener()
    }

    fn has_killed_listener(&self) -> bool {
        channel::listeners(self).iter().any(|listener| is_zombie(listener.pid))
    }

    fn has_answering_listener(&self) -> bool {
        channel::listeners(self)
            .iter()
            .any(|listener| channel::greets(&listener.stream, LAST_CHANCE))
    }

    /// A daemon that is killed while it fetches a file's dirty pages from the kernel goes on waiting, for
    /// writes that only it could serve. It keeps the store locked and the mount hanging until the kernel's
    /// connection is cut, which this does. True if the daemon was in that state.
    pub fn release_if_stuck(&self) -> bool {
        if !self.is_stuck() {
            return false;
        }
        self.cut_connection();
        // The daemon may have been waiting for a request to its other mount instead.
        for other in mounts::table().unwrap_or_default() {
            if other.shows_snapshots && other.store == self.store && !self.filesystem_is_read_only {
                other.cut_connection();
            }
        }
        true
    }

    fn cut_connection(&self) {
        let abort_file = format!("/sys/fs/fuse/connections/{}/abort", self.connection());
        if std::fs::write(abort_file, "1").is_err() && self.is_on_top().unwrap_or(false) {
            // Root can do without those files: a forced unmount cuts it even if the mount is busy and stays.
            let _busy = self.hold();
            let _ = rustix::mount::unmount(&self.point, UnmountFlags::FORCE);
        }
    }
}
