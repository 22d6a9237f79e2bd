//! The requests that the daemon answers itself, and which reach it through a channel.

use std::sync::atomic::Ordering::SeqCst;

use fuser::{ReplyEmpty, ReplyIoctl, Request};

use super::active_request::{ActiveRequest, Trace};
use super::replies::IoctlOutput;
use super::{Handler, callers};
use crate::error::Result;

/// The ioctl that carries a message to the daemon's admin side, and its answer back: `_IOWR(0xC5, 1, [u8; 4096])`.
pub const CALL: u32 = 0xD000_C501;
pub const CALL_LEN: usize = 4096;

/// Any thread may answer it. If it is dropped instead, its caller gets EIO.
pub enum Forwarded {
    Call(IncomingCall),
    Sync(PendingSync),
}

pub struct IncomingCall {
    pub uid: u32,
    pub message: Vec<u8>,
    reply: ReplyIoctl,
    trace: Trace,
}

impl IncomingCall {
    pub fn answer(self, message: Vec<u8>) {
        self.trace.reply(self.reply, Ok(IoctlOutput(message)));
    }
}

/// A `sync` or `syncfs` that waits.
pub struct PendingSync {
    reply: ReplyEmpty,
    trace: Trace,
}

impl PendingSync {
    pub fn answer(self, work: impl FnOnce() -> Result<()>) {
        self.trace.answer(self.reply, work);
    }
}

impl Handler {
    pub fn forward_call(
        &self,
        mut active: ActiveRequest,
        request: &Request,
        message: &[u8],
        reply: ReplyIoctl,
    ) {
        let uid = callers::uid(request);
        let call = IncomingCall { uid, message: message.to_vec(), reply, trace: active.defer() };
        let _ = self.forwarded.send(Forwarded::Call(call));
    }

    pub fn forward_sync(&self, mut active: ActiveRequest, request: &Request, reply: ReplyEmpty) {
        self.has_seen_syncfs.store(true, SeqCst);
        // The daemon calls `syncfs` itself to answer a sync, and that call must not wait behind it.
        if callers::is_own_thread(request) {
            return active.reply(reply, Ok(()));
        }
        let _ = self.forwarded.send(Forwarded::Sync(PendingSync { reply, trace: active.defer() }));
    }
}
