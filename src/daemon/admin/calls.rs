//! Answers the calls and the syncs that come through the mount itself.

use std::ffi::OsStr;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use rustix::fs::{Mode, OFlags};

use super::{Admin, catch_panic, not_yours};
use crate::daemon::channel::{SOCKET_DIRECTORY_MODE, SOCKET_DIRECTORY_PREFIX, SOCKET_NAME};
use crate::daemon::commands::{Call, Reply};
use crate::daemon::mounts::{self, Mount};
use crate::daemon::{channel, process};
use crate::error::{Context, Error, Result};
use crate::fuse::{CALL_LEN, Forwarded, IncomingCall, PendingSync, UNKNOWN_USER};
use crate::threads::Pool;

/// JSON takes at most six bytes for a character, and the rest of a reply is short.
const MAX_TEXT: usize = CALL_LEN / 7;
const UNSEEN: &str = "it does not see our temporary directory";

impl Admin {
    /// One thread takes them all in, so whatever may wait runs on another.
    pub fn serve_forwarded(self: &Arc<Self>, forwarded: mpsc::Receiver<Forwarded>) -> Result<()> {
        let admin = Arc::clone(self);
        let syncs = Pool::new("sync", 1, || {})?;
        process::spawn("forwarded", move || {
            for request in forwarded {
                let admin = Arc::clone(&admin);
                match request {
                    Forwarded::Call(incoming) => admin.receive_call(incoming),
                    Forwarded::Sync(pending) => syncs.submit(move || admin.answer_sync(pending)),
                }
            }
        })?;
        Ok(())
    }

    fn answer_sync(&self, pending: PendingSync) {
        pending.answer(|| {
            let flushed = self.flusher.flush_while_kernel_waits();
            // What has arrived is committed even if the flush failed.
            let committed = self.fs.commit();
            flushed.and(committed)
        });
    }

    fn receive_call(self: Arc<Self>, incoming: IncomingCall) {
        let uid = incoming.uid;
        let call = match channel::receive(&incoming.message[..], CALL_LEN) {
            Ok(Call::Hello) => return send(incoming, self.run_call(uid, Call::Hello)),
            Ok(call) => call,
            Err(error) => return send(incoming, Err(Error::Refused(format!("bad call: {error}")))),
        };
        let Some(slot) = self.calls.take(uid, None) else { return send(incoming, Ok(Reply::Busy)) };
        let awaits_exit = matches!(call, Call::Unmounted { .. }) && !self.calls.is_guest(uid);
        // If no thread can be had, dropping the call gives the caller EIO.
        let _ = process::spawn("call", move || {
            let waiter = if awaits_exit { Some(self.exit.waiter()) } else { None };
            send(incoming, catch_panic(|| self.run_call(uid, call)));
            drop(waiter);
            drop(slot);
        });
    }

    fn run_call(self: &Arc<Self>, uid: u32, call: Call) -> Result<Reply> {
        match call {
            Call::Hello => Ok(Reply::Listening(self.socket_name.clone())),
            Call::Sync { since } => self.sync(since).map(|()| Reply::Done),
            // A guest can only have removed a copy, in a namespace of their own.
            Call::Unmounted { since } if self.calls.is_guest(uid) => Ok(self.sync_and_stay(since)),
            Call::ConnectTo(path) if uid == UNKNOWN_USER => self.connect_to_owners_command(&path),
            Call::ConnectTo(_) if self.calls.is_guest(uid) => Err(not_yours()),
            Call::CheckRemount(_) if self.calls.is_guest(uid) && uid != UNKNOWN_USER => {
                Err(not_yours())
            }
            Call::CheckRemount(demands) => demands.check(&self.config).map(|()| Reply::Done),
            Call::Remounted => self.follow_mount_table().map(|()| Reply::Done),
            Call::Unmounted { since } => self.after_unmount(since),
            Call::ConnectTo(path) => self.connect_to(Path::new(OsStr::from_bytes(&path))),
        }
    }

    /// Anyone may ask for this, since it takes nothing from the caller.
    fn follow_mount_table(&self) -> Result<()> {
        let mut own_mounts = mounts::all()?;
        own_mounts.retain(|mount| mount.device == self.device);
        self.connection.records_reads.store(own_mounts.iter().any(Mount::records_reads), SeqCst);
        Ok(())
    }

    fn connect_to(self: &Arc<Self>, socket: &Path) -> Result<Reply> {
        UnixStream::connect(socket).and_then(|stream| self.accept(stream)).context(UNSEEN)?;
        Ok(Reply::Done)
    }

    /// For a caller outside our pid namespace, whom a mount that can be ID-mapped does not name. The socket must
    /// be one that a command of root or of the mount's owner has made for us.
    fn connect_to_owners_command(self: &Arc<Self>, path: &[u8]) -> Result<Reply> {
        let parent = Path::new(OsStr::from_bytes(path)).parent().ok_or_else(not_yours)?;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = rustix::fs::open(parent, flags, Mode::empty()).context(UNSEEN)?;
        let status = rustix::fs::fstat(&directory)?;
        // Unlike the caller's path, this one cannot come to lead elsewhere.
        let held = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
        let real_path = held.read_link().context(UNSEEN)?;
        let name = real_path.file_name().unwrap_or_default().as_bytes();
        let is_commands = name.starts_with(SOCKET_DIRECTORY_PREFIX.as_bytes())
            && Mode::from_raw_mode(status.st_mode).bits() == SOCKET_DIRECTORY_MODE;
        if !is_commands || self.calls.is_guest(status.st_uid) {
            return Err(not_yours());
        }
        self.connect_to(&held.join(SOCKET_NAME))
    }
}

fn send(incoming: IncomingCall, result: Result<Reply>) {
    let mut reply = result.unwrap_or_else(Reply::from);
    if let Reply::Failed { text, .. } | Reply::StillMounted { failure: Some(text) } = &mut reply {
        *text = text.chars().take(MAX_TEXT).collect();
    }
    if let Ok(bytes) = channel::encode(&reply) {
        incoming.answer(bytes);
    }
}
