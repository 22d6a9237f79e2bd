//! Answers the calls that come through the mount itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::{Admin, contain, not_yours};
use crate::daemon::commands::{Call, Reply};
use crate::daemon::{channel, process};
use crate::error::{Context, Error, Result};
use crate::fuse::{Answer, CALL_LEN};

/// JSON takes at most six bytes for a character, and the rest of a reply is short.
const MAX_TEXT: usize = CALL_LEN / 7;

impl Admin {
    /// Runs on a thread that serves the mount, so whatever may wait gets a thread of its own.
    pub(super) fn receive_call(self: &Arc<Self>, uid: u32, message: &[u8], answer: Answer) {
        let call = match channel::receive(message, CALL_LEN) {
            Ok(Call::Hello) => return send(answer, Ok(Reply::Listening(self.socket.clone()))),
            Ok(call) => call,
            Err(error) => return send(answer, Err(Error::Refused(format!("bad call: {error}")))),
        };
        let Some(slot) = self.calls.take(uid, None) else { return send(answer, Ok(Reply::Busy)) };
        let is_awaiting = matches!(call, Call::Unmounted { .. }) && !self.calls.is_guest(uid);
        let admin = Arc::clone(self);
        // If no thread can be had, dropping the answer gives the caller EIO.
        let _ = process::spawn("call", move || {
            let waiter = is_awaiting.then(|| admin.exit.waiter());
            send(answer, contain(|| admin.run_call(uid, call)));
            drop((waiter, slot));
        });
    }

    fn run_call(self: &Arc<Self>, uid: u32, call: Call) -> Result<Reply> {
        match call {
            Call::Hello => Ok(Reply::Listening(self.socket.clone())),
            Call::Sync { since } => self.sync(since).map(|()| Reply::Done),
            // A guest can only have removed a copy, in a namespace of their own.
            Call::Unmounted { since } if self.calls.is_guest(uid) => Ok(self.sync_and_stay(since)),
            Call::ConnectTo(_) if self.calls.is_guest(uid) => Err(not_yours()),
            Call::Unmounted { since } => self.after_unmount(since),
            Call::ConnectTo(path) => {
                UnixStream::connect(OsStr::from_bytes(&path))
                    .and_then(|stream| self.accept(stream))
                    .context("it does not see our temporary directory")?;
                Ok(Reply::Done)
            }
        }
    }
}

fn send(answer: Answer, result: Result<Reply>) {
    let mut reply = result.unwrap_or_else(Reply::from);
    if let Reply::Failed { text, .. } | Reply::StillMounted { failure: Some(text) } = &mut reply {
        *text = text.chars().take(MAX_TEXT).collect();
    }
    if let Ok(bytes) = channel::encode(&reply) {
        answer(&bytes);
    }
}
