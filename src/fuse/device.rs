//! What we ask of the FUSE device ourselves, beside fuser.

use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::meta::Ino;

const HEADER_LEN: usize = 16;
const NOTIFY_STORE: i32 = 4;
/// Set in the id of a request to name the interruption of that request.
const INTERRUPT_BIT: u64 = 1;

pub struct Device(pub OwnedFd);

impl Device {
    fn poll(&self, timeout: Option<&Timespec>) -> PollFlags {
        let mut device = [PollFd::new(&self.0, PollFlags::IN)];
        poll(&mut device, timeout).map_or(PollFlags::empty(), |_| device[0].revents())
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

    fn send(&self, error: i32, request: u64, body: &[u8]) -> rustix::io::Result<usize> {
        let len = (HEADER_LEN + body.len()) as u32;
        let header = [&len.to_ne_bytes()[..], &error.to_ne_bytes(), &request.to_ne_bytes()];
        rustix::io::write(&self.0, &[&header.concat(), body].concat())
    }

    /// Whether the last mount has gone, so that only DESTROY is still to come. The kernel then no longer
    /// finds the root, in which we offer to store no bytes.
    pub fn is_unmounting(&self) -> bool {
        let (inode, offset_and_size) = (Ino::ROOT.0.to_ne_bytes(), [0; 16]);
        self.send(NOTIFY_STORE, 0, &[&inode[..], &offset_and_size].concat()) == Err(Errno::NOENT)
    }

    /// Tells the kernel to send no INTERRUPT, which fuser would refuse without our seeing it.
    /// `request` is any that is being served.
    pub fn decline_interrupts(&self, request: u64) -> std::io::Result<()> {
        self.send(-libc::ENOSYS, request | INTERRUPT_BIT, &[])?;
        Ok(())
    }
}
