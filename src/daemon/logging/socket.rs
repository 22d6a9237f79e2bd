//! Sends each line of the log as one datagram, and drops it if the receiver is behind.
//!
//! `tracing-journald` waits for room instead, so a stalled journald would stall every request that logs.

use std::io;
use std::os::unix::net::UnixDatagram;

pub struct LogSocket {
    socket: UnixDatagram,
    /// Named with each line, so that a receiver which has restarted gets the next one.
    path: &'static str,
}

impl LogSocket {
    /// Fails if nobody listens there.
    pub fn open(path: &'static str) -> io::Result<Self> {
        UnixDatagram::unbound()?.connect(path)?;
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, path })
    }
}

impl io::Write for &LogSocket {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.socket.send_to(line, self.path)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
