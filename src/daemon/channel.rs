//! The admin channel's transport: length-prefixed JSON on an abstract Unix socket, and its client.
//!
//! A socket's name is the mount's device number and a random part, so nobody can take it in advance.
//! Each side learns from the kernel who the other is.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::commands::{Emit, Reply, Request};
use super::mounts::Mount;
use crate::error::{Context, Error, Result};
use crate::text::show;

pub const MAX_REQUEST: usize = 64 << 10;
const MAX_REPLY: usize = 256 << 20;
/// How long either side waits for the other's first message.
pub const PATIENCE: Duration = Duration::from_secs(5);

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let body = serde_json::to_vec(message)?;
    stream.write_all(&[&(body.len() as u32).to_le_bytes(), &body[..]].concat())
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

fn prefix(mount: &Mount) -> String {
    format!("crimpfs/{}/", mount.device)
}

pub fn listen(mount: &Mount) -> io::Result<UnixListener> {
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
        "{}{:016x}",
        prefix(mount),
        u64::from_le_bytes(random)
    ))?)
}

/// A connection to each socket that has the mount's name and its owner, with the process behind it.
pub(super) fn listeners(mount: &Mount) -> Result<impl Iterator<Item = (UnixStream, Pid)>> {
    let sockets = std::fs::read("/proc/net/unix").context("cannot list sockets")?;
    let (sockets, prefix, uid) = (String::from_utf8_lossy(&sockets), prefix(mount), mount.uid);
    let names: BTreeSet<String> = sockets
        .lines()
        .filter_map(|line| Some(line.rsplit_once(" @")?.1))
        .filter(|name| name.starts_with(&prefix))
        .map(Into::into)
        .collect();
    Ok(names.into_iter().filter_map(move |name| {
        let stream = dial(&name).ok()?;
        let peer = socket_peercred(&stream).ok().filter(|peer| peer.uid.as_raw() == uid)?;
        Some((stream, peer.pid))
    }))
}

fn dial(name: &str) -> io::Result<UnixStream> {
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let stream = UnixStream::from(socket);
    // The send timeout also bounds connecting to a listener that never accepts.
    stream.set_write_timeout(Some(PATIENCE))?;
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    Ok(stream)
}

/// Only a daemon whose mount still exists greets; an earlier one may have had the same device number.
pub(super) fn greets(stream: &UnixStream, within: Duration) -> bool {
    stream.set_read_timeout(Some(within)).is_ok() && receive::<Reply>(stream, MAX_REQUEST).is_ok()
}

/// A connection, good for one request.
pub struct Client {
    stream: UnixStream,
    /// Becomes readable when the daemon has exited.
    daemon: Option<std::os::fd::OwnedFd>,
}

impl Client {
    pub fn connect(mount: &Mount) -> Result<Self> {
        let greeted = |(stream, pid): (UnixStream, Pid)| {
            (greets(&stream, PATIENCE) && stream.set_read_timeout(None).is_ok())
                .then(|| Self { stream, daemon: pidfd_open(pid, PidfdFlags::empty()).ok() })
        };
        let point = show(&mount.point);
        listeners(mount)?.find_map(greeted).ok_or_else(|| {
            Error::Refused(format!("the daemon of {point} does not answer: if it was killed, run crimpfs mount or crimpfs unmount again"))
        })
    }

    /// Passes the replies along the way to `emit`, and gives the last.
    pub fn call(&self, request: &Request, emit: Emit) -> Result<Reply> {
        send(&self.stream, request).context("cannot reach the daemon")?;
        loop {
            match receive(&self.stream, MAX_REPLY)
                .map_err(|_| Error::Io("the daemon went away before it had answered".into()))?
            {
                reply @ (Reply::Progress(_) | Reply::Row(_) | Reply::Extent(..)) => emit(reply)?,
                Reply::Failed { text, is_damage: true } => return Err(Error::Damaged(text)),
                Reply::Failed { text, .. } => return Err(Error::Refused(text)),
                reply => return Ok(reply),
            }
        }
    }

    pub fn wait_for_exit(&self) {
        if let Some(daemon) = &self.daemon {
            let _ = poll(
                &mut [PollFd::new(daemon, PollFlags::IN)],
                Some(&Timespec { tv_sec: 30, tv_nsec: 0 }),
            );
        }
    }
}
