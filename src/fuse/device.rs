//! What we ask of the FUSE device ourselves, beside fuser.

use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::meta::Ino;

const HEADER_LEN: usize = 16;
const NOTIFY_STORE: i32 = 4;
const NO_REQUEST: u64 = 0;
/// Set in the id of a request to name the interruption of that request.
const INTERRUPT_BIT: u64 = 1;

pub struct Device(pub OwnedFd);

impl Device {
    fn poll(&self, timeout: Option<&Timespec>) -> PollFlags {
        let mut device = [PollFd::new(&self.0, PollFlags::IN)];
        match poll(&mut device, timeout) {
            Ok(_) => device[0].revents(),
            Err(_) => PollFlags::empty(),
        }
    }

    /// Whether a read would sleep.
    pub fn is_idle(&self) -> bool {
        self.poll(Some(&Timespec::default())).is_empty()
    }

    pub fn is_connected(&self) -> bool {
        !self.poll(Some(&Timespec::default())).contains(PollFlags::ERR)
    }

    /// Sleeps until there is a request, or the connection has ended.
    pub fn wait(&self) {
        while self.poll(None).is_empty() {}
    }

    /// A notification has its code in place of `error`, and `NO_REQUEST`.
    fn send(&self, error: i32, request: u64, body: &[u8]) -> rustix::io::Result<usize> {
        let len = HEADER_LEN + body.len();
        let mut message = Vec::with_capacity(len);
        message.extend((len as u32).to_ne_bytes());
        message.extend(error.to_ne_bytes());
        message.extend(request.to_ne_bytes());
        message.extend(body);
        rustix::io::write(&self.0, &message)
    }

    /// Whether the last mount has gone, so that only DESTROY is still to come. The kernel then no longer
    /// finds the root, in which we offer to store no bytes.
    pub fn is_unmounting(&self) -> bool {
        let inode = Ino::ROOT.0.to_ne_bytes();
        let offset_and_size = [0; 16];
        let body = [&inode[..], &offset_and_size].concat();
        self.send(NOTIFY_STORE, NO_REQUEST, &body) == Err(Errno::NOENT)
    }

    /// Tells the kernel to send no INTERRUPT, which fuser would refuse without our seeing it.
    /// `request` is any that is being served.
    pub fn decline_interrupts(&self, request: u64) -> std::io::Result<()> {
        self.send(-libc::ENOSYS, request | INTERRUPT_BIT, &[])?;
        Ok(())
    }
}
