//! The daemon's side of the admin channel: a thread for each client, with limits for each user.

use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::channel::{self, MAX_REQUEST, PATIENCE};
use super::commands::{self, Command, Reply, Request};
use super::mounts::Mount;
use super::process;
use super::schedule::{Schedule, Status};
use crate::error::{Context, Error, Result};
use crate::fs::{Caller, Fs};
use crate::fuse::Turns;
use crate::maintain::usage::MountStats;

/// Counted by user, so that nobody can use up another's.
const MAX_CLIENTS: usize = 256;
const MAX_GUESTS: usize = 512;
/// How long a report waits for the kernel's queued writes; a sync waits for them all.
const REPORT_WAIT: Duration = Duration::from_millis(200);
/// How long after being asked the mount must be gone.
const UNMOUNT_WAIT: Duration = Duration::from_secs(15);

pub struct Admin {
    fs: Arc<Fs>,
    turns: Arc<Turns>,
    status: Arc<Status>,
    owner: u32,
    allow_other: bool,
    clients: Mutex<HashMap<u32, usize>>,
    /// How closing the store went, and the clients that still wait to hear it.
    exit: Mutex<(Option<Result<()>>, usize)>,
    exit_changed: Condvar,
}

/// The peer's user and groups, as the kernel recorded them when it connected.
fn peer(stream: &UnixStream) -> std::io::Result<Caller> {
    let credentials = rustix::net::sockopt::socket_peercred(stream)?;
    let mut groups = vec![0u32; 1 << 16];
    let mut len = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: the buffer holds `len` bytes, and the kernel writes no more than that.
    if unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut len,
        )
    } != 0
    {
        return Err(std::io::Error::last_os_error());
    }
    Ok(Caller {
        uid: credentials.uid.as_raw(),
        groups: [&groups[..len as usize / 4], &[credentials.gid.as_raw()]].concat(),
    })
}

impl Admin {
    pub fn start(
        fs: &Arc<Fs>,
        turns: &Arc<Turns>,
        schedule: &Schedule,
        mount: &Mount,
        allow_other: bool,
    ) -> Result<Arc<Self>> {
        let listener = channel::listen(mount).context("cannot open the admin channel")?;
        let (clients, exit, exit_changed) = Default::default();
        let (fs, turns, status) = (Arc::clone(fs), Arc::clone(turns), Arc::clone(&schedule.status));
        let admin = Arc::new(Self {
            fs,
            turns,
            status,
            owner: mount.uid,
            allow_other,
            clients,
            exit,
            exit_changed,
        });
        let accepting = Arc::clone(&admin);
        process::spawn("admin", move || {
            for stream in listener.incoming() {
                if stream.and_then(|stream| accepting.accept(stream)).is_err() {
                    // Most likely we are out of descriptors, which takes a moment to pass.
                    std::thread::sleep(Duration::from_millis(10));
                }
            }
        })?;
        Ok(admin)
    }

    fn accept(self: &Arc<Self>, stream: UnixStream) -> std::io::Result<()> {
        let mut caller = peer(&stream)?;
        // Whoever runs the daemon can read the store's files anyway.
        caller.uid = if caller.uid == self.owner { 0 } else { caller.uid };
        let (uid, admin) = (caller.uid, Arc::clone(self));
        let mut clients = self.clients.lock();
        let is_crowded = uid != 0 && clients.values().sum::<usize>() >= MAX_GUESTS;
        if is_crowded
            || clients.get(&uid).is_some_and(|count| *count >= MAX_CLIENTS)
            || !self.turns.is_mounted()
        {
            return Ok(());
        }
        let serve = move || {
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                admin.serve(&stream, &caller)
            }));
            let mut clients = admin.clients.lock();
            clients.entry(uid).and_modify(|count| *count -= 1);
            clients.retain(|_, count| *count > 0);
        };
        process::spawn("client", serve).map_err(std::io::Error::other)?;
        *clients.entry(uid).or_default() += 1;
        Ok(())
    }

    fn serve(&self, stream: &UnixStream, caller: &Caller) -> std::io::Result<()> {
        stream.set_read_timeout(Some(PATIENCE))?;
        channel::send(stream, &Reply::Done)?;
        let request = channel::receive(stream, MAX_REQUEST)
            .map_err(|error| Error::Refused(format!("bad request: {error}")));
        let is_awaiting =
            matches!(request, Ok(Request { command: Command::AwaitExit, .. })) && caller.uid == 0;
        self.exit.lock().1 += usize::from(is_awaiting);
        let reply = request.and_then(|request| self.answer(stream, caller, &request));
        let failed = |error: Error| Reply::Failed {
            text: error.to_string(),
            is_damage: matches!(error, Error::Damaged(_)),
        };
        let sent = channel::send(stream, &reply.unwrap_or_else(failed));
        self.exit.lock().1 -= usize::from(is_awaiting);
        self.exit_changed.notify_all();
        sent
    }

    fn answer(&self, stream: &UnixStream, caller: &Caller, request: &Request) -> Result<Reply> {
        let is_awaiting = matches!(request.command, Command::AwaitExit);
        if caller.uid != 0 && (!self.allow_other || is_awaiting) {
            return Err(Error::Refused(
                "permission denied: this mount belongs to another user".into(),
            ));
        }
        let mut emit = |reply: Reply| {
            let mut socket = [PollFd::new(stream, PollFlags::OUT)];
            // A job may hold locks, so its progress is dropped rather than waited for when the client stalls.
            let is_stalled = matches!(reply, Reply::Progress(_))
                && poll(&mut socket, Some(&Timespec::default())) == Ok(0);
            let is_gone = !is_stalled && channel::send(stream, &reply).is_err();
            if is_gone || self.status.stopping.load(Relaxed) {
                Err(Error::Interrupted)
            } else {
                Ok(())
            }
        };
        if is_awaiting {
            emit(Reply::Progress(Default::default()))?;
            return self.await_exit();
        }
        let is_sync = matches!(request.command, Command::Sync { .. });
        self.turns.writeback.wait(&self.turns, (!is_sync).then_some(REPORT_WAIT));
        let (dirty_bytes, jobs) = (
            self.fs.dirty_bytes(),
            usize::from(matches!(request.command, Command::Optimize { .. })),
        );
        self.status.jobs.fetch_add(jobs, Relaxed);
        let reply = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            commands::run(&self.fs, caller, request, &mut emit)
        }));
        self.status.jobs.fetch_sub(jobs, Relaxed);
        if jobs > 0 {
            // It may have been interrupted, or run by someone who may not reclaim.
            self.fs.request_tidying();
        }
        let mut reply = reply.unwrap_or_else(|_| Err(Error::Io("the command panicked".into())))?;
        if let Command::Sync { since } = request.command
            && let Some(errno) = self.turns.writeback.failure_since(since)
        {
            return Err(Error::Io(format!(
                "not all that was written could be stored: {}",
                Error::from(errno)
            )));
        }
        if let Reply::Stats(crate::maintain::usage::Stats { store: Some(store), .. }) = &mut reply {
            let (cache, background, failure) = (
                self.fs.cache.stats(),
                *self.status.progress.lock(),
                self.fs.failure().map(Into::into),
            );
            store.mount = Some(MountStats {
                cache_hits: cache.hits,
                cache_misses: cache.misses,
                cache_bytes: cache.bytes,
                dirty_bytes,
                background,
                failure,
            });
        }
        Ok(reply)
    }

    fn await_exit(&self) -> Result<Reply> {
        let mut exit = self.exit.lock();
        loop {
            let timed_out = self
                .exit_changed
                .wait_while_for(&mut exit, |exit| exit.0.is_none(), UNMOUNT_WAIT)
                .timed_out();
            match &exit.0 {
                Some(result) => return result.clone().map(|()| Reply::Done),
                None if timed_out && self.turns.is_mounted() => {
                    return Err(Error::Refused("all is durable, but the daemon goes on: it is still mounted in another namespace".into()));
                }
                None => {}
            }
        }
    }

    pub fn wait_for_writes(&self) {
        self.turns.writeback.wait(&self.turns, None);
    }

    /// Interrupts the jobs of clients, and waits until none of them changes the store.
    pub fn stop_jobs(&self) {
        self.status.stopping.store(true, Relaxed);
        drop(self.fs.rewriting.lock());
    }

    /// Tells those who wait how closing the store went.
    pub fn finish(&self, closed: &Result<()>) {
        let mut exit = self.exit.lock();
        exit.0 = Some(closed.clone());
        self.exit_changed.notify_all();
        self.exit_changed.wait_while_for(&mut exit, |exit| exit.1 > 0, Duration::from_secs(1));
    }
}
