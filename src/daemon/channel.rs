//! The admin channel's transport: length-prefixed JSON on an abstract Unix socket.
//!
//! A socket's name is the mount's device number and a random part, so nobody can take it in advance.
//! Each side learns from the kernel who the other is.

mod client;
mod ioctl;

use std::collections::BTreeSet;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType, socket_with,
};
use rustix::process::Pid;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use client::{Client, SOCKET_DIRECTORY_MODE, SOCKET_DIRECTORY_PREFIX, SOCKET_NAME};
pub use ioctl::{IoctlChannel, Probe};

use super::commands::Reply;
use super::mounts::Mount;
use crate::error::{Context, Error, Result};

pub const MAX_REQUEST: usize = 64 << 10;
/// The store's owner may name every snapshot in one request.
pub const MAX_REQUEST_OF_OWNER: usize = 8 << 20;
/// How long either side waits for the other's first message.
pub const FIRST_MESSAGE_WAIT: Duration = Duration::from_secs(5);
/// The pause before asking a daemon again that had no room for us.
const RETRY: Duration = Duration::from_millis(20);
/// How long a daemon that has closed its store may take to exit.
const EXIT_WAIT: Duration = Duration::from_secs(30);

fn went_away() -> Error {
    Error::Failed("the daemon went away before it had answered".into())
}

pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = serde_json::to_vec(message)?;
    Ok([&(body.len() as u32).to_le_bytes(), &body[..]].concat())
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&encode(message)?)
}

pub fn receive<T: DeserializeOwned>(mut stream: impl Read, limit: usize) -> io::Result<T> {
    let mut len = [0; 4];
    stream.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > limit {
        return Err(io::Error::other(format!("a message may have at most {limit} bytes")));
    }
    let mut body = vec![0; len];
    stream.read_exact(&mut body)?;
    Ok(serde_json::from_slice(&body)?)
}

/// The descriptor goes with the message's first byte.
fn send_with_descriptor(
    mut stream: &UnixStream,
    message: &impl Serialize,
    descriptor: BorrowedFd,
) -> io::Result<()> {
    let bytes = encode(message)?;
    let (first, rest) = bytes.split_at(1);
    let descriptors = [descriptor];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    rustix::net::sendmsg(stream, &[IoSlice::new(first)], &mut control, SendFlags::NOSIGNAL)?;
    stream.write_all(rest)
}

/// The start of a message.
pub struct FirstByte {
    /// `None` if the other side has closed the connection.
    byte: Option<u8>,
    pub descriptor: Option<OwnedFd>,
}

pub fn receive_first_byte(stream: &UnixStream) -> io::Result<FirstByte> {
    let mut first = [0];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let buffers = &mut [IoSliceMut::new(&mut first)];
    let len = rustix::net::recvmsg(stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes;
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok(FirstByte { byte: first[..len].first().copied(), descriptor })
}

pub fn receive_with_descriptor<T: DeserializeOwned>(
    stream: &UnixStream,
    limit: usize,
) -> io::Result<(T, Option<OwnedFd>)> {
    let FirstByte { byte, descriptor } = receive_first_byte(stream)?;
    Ok((receive(byte.as_slice().chain(stream), limit)?, descriptor))
}

/// Who is at the other end, as the kernel recorded it when the connection was made.
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
    /// `None` if the process is outside our pid namespace.
    pub pid: Option<Pid>,
}

/// Fills the front of `words` with a socket option, and gives how many it filled.
fn socket_option(stream: &UnixStream, option: libc::c_int, words: &mut [u32]) -> io::Result<usize> {
    let mut len = size_of_val(words) as libc::socklen_t;
    let buffer = words.as_mut_ptr().cast();
    // SAFETY: the buffer holds `len` bytes, and the kernel writes no more than that.
    let status =
        unsafe { libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, option, buffer, &mut len) };
    if status != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(len as usize / size_of::<u32>())
}

/// rustix's own call cannot represent the pid 0, which stands for a process that we cannot see.
pub fn credentials(stream: &UnixStream) -> io::Result<Credentials> {
    let mut words = [0; 3];
    socket_option(stream, libc::SO_PEERCRED, &mut words)?;
    let [pid, uid, gid] = words;
    Ok(Credentials { uid, gid, pid: Pid::from_raw(pid as i32) })
}

/// The supplementary groups of whoever is at the other end.
pub fn groups(stream: &UnixStream) -> io::Result<Vec<u32>> {
    const MAX_GROUPS: usize = 1 << 16;
    let mut groups = vec![0; MAX_GROUPS];
    let count = socket_option(stream, libc::SO_PEERGROUPS, &mut groups)?;
    Ok(groups[..count].to_vec())
}

fn prefix(mount: &Mount) -> String {
    format!("crimpfs/{}/", mount.device)
}

pub struct AdminSocket {
    pub listener: UnixListener,
    pub name: String,
}

pub fn listen(mount: &Mount) -> io::Result<AdminSocket> {
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    let name = format!("{}{:016x}", prefix(mount), u64::from_le_bytes(random));
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok(AdminSocket { listener, name })
}

/// A connection to each socket that has the mount's prefix and its owner. Anyone can make such a name
/// and never accept, so this waits for none.
fn search(mount: &Mount) -> Result<impl Iterator<Item = UnixStream>> {
    let sockets = std::fs::read("/proc/net/unix").context("cannot list sockets")?;
    let sockets = String::from_utf8_lossy(&sockets);
    let prefix = prefix(mount);
    let mut names = BTreeSet::new();
    for line in sockets.lines() {
        if let Some((_, name)) = line.rsplit_once(" @")
            && name.starts_with(&prefix)
        {
            names.insert(name.to_owned());
        }
    }
    Ok(names
        .into_iter()
        .filter_map(|name| connect(&name, SocketFlags::NONBLOCK).ok())
        .filter(|stream| leads_to_owner(stream, mount)))
}

fn leads_to_owner(stream: &UnixStream, mount: &Mount) -> bool {
    credentials(stream).is_ok_and(|peer| peer.uid == mount.uid)
}

/// A daemon that may be the mount's.
pub(super) struct Listener {
    pub stream: UnixStream,
    pub pid: Pid,
}

/// Those whose process we can see.
pub(super) fn listeners(mount: &Mount) -> Vec<Listener> {
    let Ok(streams) = search(mount) else { return Vec::new() };
    let mut listeners = Vec::new();
    for stream in streams {
        if let Ok(Credentials { pid: Some(pid), .. }) = credentials(&stream) {
            listeners.push(Listener { stream, pid });
        }
    }
    listeners
}

/// `flags` hold only while it connects.
fn connect(name: &str, flags: SocketFlags) -> io::Result<UnixStream> {
    let flags = flags | SocketFlags::CLOEXEC;
    let stream =
        UnixStream::from(socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?);
    // The send timeout also bounds the wait for a place in the listener's queue.
    stream.set_write_timeout(Some(FIRST_MESSAGE_WAIT))?;
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}

/// Only a daemon whose mount still exists greets; an earlier one may have had the same device number.
fn greeting(stream: &UnixStream, within: Duration) -> Option<Reply> {
    stream.set_read_timeout(Some(within)).ok()?;
    let greeting = receive(stream, MAX_REQUEST).ok()?;
    stream.set_read_timeout(None).ok()?;
    Some(greeting)
}

pub(super) fn greets(stream: &UnixStream, within: Duration) -> bool {
    greeting(stream, within).is_some()
}
