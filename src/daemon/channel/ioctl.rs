//! Calls a daemon through its own mount, with an ioctl. That works in every namespace that has the mount.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use super::{EXIT_WAIT, FIRST_MESSAGE_WAIT, RETRY, encode, receive, went_away};
use crate::daemon::commands::{Call, Reply};
use crate::daemon::mounts::Mount;
use crate::daemon::process;
use crate::error::{Context, Result};
use crate::fuse::{CALL, CALL_LEN};
use crate::text::show;

pub struct IoctlChannel {
    root: Arc<OwnedFd>,
    owner: Uid,
    group: Gid,
}

/// What a call through the mount shows of its daemon.
pub enum Probe {
    /// With the name of its socket.
    Listening(String),
    Dead,
    /// It is another user's, and did not answer in time.
    Silent,
    /// It is of a version that takes no calls, or we may not open the mount's root.
    Unknown,
}

impl IoctlChannel {
    /// The mount is busy for as long as the channel lives.
    pub fn open(mount: &Mount) -> Result<Self> {
        let root = rustix::fs::open(&mount.point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        Ok(Self::new(mount, root.context(show(&mount.point))?))
    }

    /// Holds a copy of the mount that is attached nowhere, and so outlasts an unmount. It takes root.
    pub fn open_on_copy(mount: &Mount) -> Option<Self> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        Some(Self::new(mount, open_tree(CWD, &mount.point, flags).ok()?))
    }

    fn new(mount: &Mount, root: OwnedFd) -> Self {
        let owner = Uid::from_raw_unchecked(mount.uid);
        Self { root: Arc::new(root), owner, group: Gid::from_raw_unchecked(mount.gid) }
    }

    pub fn probe(&self) -> Probe {
        match self.exchange(&Call::Hello, 2 * FIRST_MESSAGE_WAIT) {
            Ok(Reply::Listening(name)) => Probe::Listening(name),
            Err(Errno::NOTCONN | Errno::CONNABORTED) => Probe::Dead,
            Err(Errno::TIMEDOUT) => Probe::Silent,
            _ => Probe::Unknown,
        }
    }

    pub fn call(&self, call: &Call) -> Result<Reply> {
        loop {
            match self.exchange(call, Duration::MAX) {
                Ok(Reply::Busy) => std::thread::sleep(RETRY),
                Ok(reply) => return reply.into_result(),
                Err(Errno::NOTCONN | Errno::CONNABORTED) => return Err(went_away()),
                Err(errno) => return Err(errno).context("cannot reach the daemon"),
            }
        }
    }

    pub fn wait_for_exit(&self) {
        let began = Instant::now();
        while matches!(self.probe(), Probe::Listening(_)) && began.elapsed() < EXIT_WAIT {
            std::thread::sleep(RETRY);
        }
    }

    /// The kernel keeps even root out of a user's mount, so root calls from a thread that has become that
    /// user, and waits at most `limit` for it.
    fn exchange(&self, call: &Call, limit: Duration) -> rustix::io::Result<Reply> {
        let message = encode(call).map_err(|_| Errno::INVAL)?;
        match ioctl(&self.root, &message) {
            Err(Errno::ACCESS) if rustix::process::geteuid().is_root() => {}
            result => return result,
        }
        let root = Arc::clone(&self.root);
        let Self { owner, group, .. } = *self;
        let (sender, receiver) = mpsc::channel();
        let as_owner = move || {
            let result = become_user(owner, group).and_then(|()| ioctl(&root, &message));
            drop(root);
            let _ = sender.send(result);
        };
        process::spawn("owner", as_owner).map_err(|_| Errno::AGAIN)?;
        receiver.recv_timeout(limit).map_err(|_| Errno::TIMEDOUT)?
    }
}

/// Changes this thread alone, for good.
fn become_user(user: Uid, group: Gid) -> rustix::io::Result<()> {
    set_thread_groups(&[])?;
    set_thread_res_gid(group, group, group)?;
    set_thread_res_uid(user, user, user)
}

fn ioctl(root: &OwnedFd, message: &[u8]) -> rustix::io::Result<Reply> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = rustix::fs::openat(root, ".", flags, Mode::empty())?;
    let mut buffer = [0; CALL_LEN];
    buffer.get_mut(..message.len()).ok_or(Errno::NAMETOOLONG)?.copy_from_slice(message);
    // SAFETY: the code says that the kernel reads and writes `CALL_LEN` bytes, which the buffer has.
    if unsafe { libc::ioctl(directory.as_raw_fd(), CALL as _, buffer.as_mut_ptr()) } != 0 {
        return Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO));
    }
    receive(&buffer[..], CALL_LEN).map_err(|_| Errno::BADMSG)
}
