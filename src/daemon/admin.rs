//! The daemon's side of the admin channel: a thread for each client, with limits for each user.

mod calls;
mod exit;
mod slots;

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::Pid;

use self::exit::Exit;
use self::slots::Slots;
use super::channel::{self, Credentials, FIRST_MESSAGE_WAIT, MAX_REQUEST, MAX_REQUEST_OF_OWNER};
use super::commands::{self, Command, Reply, Request};
use super::events::Event;
use super::flusher::Flusher;
use super::mounts::{self, Mount};
use super::schedule::{Schedule, Status};
use super::snapshot_commands::{Job, Mounted};
use super::snapshot_mount::SnapshotMount;
use super::view::View;
use super::{Config, logging, process};
use crate::error::{Error, Result};
use crate::fs::{Caller, Fs};
use crate::fuse::{Connection, Session, SizePublisher};
use crate::maintain::Maintenance;
use crate::maintain::usage::{MountStats, Stats};

/// How long a report waits for the kernel's queued writes; a sync waits for them all.
const REPORT_WAIT: Duration = Duration::from_millis(200);
/// While a client is unmounting, how often we look whether the mount has gone without its word.
const UNMOUNT_POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
const ACCEPT_RETRY: Duration = Duration::from_millis(10);
const JOB_POLL: Duration = Duration::from_millis(5);

pub struct Admin {
    fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    sizes: SizePublisher,
    pub connection: Arc<Connection>,
    pub flusher: Flusher,
    pub snapshot_mount: Arc<SnapshotMount>,
    status: Arc<Status>,
    /// As `Mount::device`.
    device: String,
    socket_name: String,
    config: Config,
    clients: Arc<Slots>,
    /// Apart from `clients`, so that long jobs leave room for a sync.
    calls: Arc<Slots>,
    exit: Exit,
    events: mpsc::Sender<Event>,
}

/// What the kernel shows of the store.
pub struct Served<'a> {
    pub session: &'a Session,
    pub mount: &'a Mount,
    pub snapshot_mount: &'a Arc<SnapshotMount>,
}

/// A request with all that is known of its sender.
struct Received {
    request: Request,
    /// A descriptor of the sender's own mount point.
    mountpoint: Option<OwnedFd>,
    caller: Caller,
    pid: Option<Pid>,
}

impl Admin {
    pub fn start(
        config: &Config,
        maintenance: &Arc<Maintenance>,
        served: Served,
        schedule: &Schedule,
        socket: channel::AdminSocket,
        events: mpsc::Sender<Event>,
    ) -> Result<Arc<Self>> {
        let Served { session, mount, snapshot_mount } = served;
        let admin = Arc::new(Self {
            fs: Arc::clone(maintenance.fs()),
            maintenance: Arc::clone(maintenance),
            sizes: SizePublisher::start(maintenance.fs(), &session.connection)?,
            snapshot_mount: Arc::clone(snapshot_mount),
            connection: Arc::clone(&session.connection),
            flusher: Flusher::new(Arc::clone(&session.connection), mount.device.clone()),
            status: Arc::clone(&schedule.status),
            device: mount.device.clone(),
            socket_name: socket.name,
            config: config.clone(),
            clients: Slots::new(mount.uid),
            calls: Slots::new(mount.uid),
            exit: Exit::default(),
            events,
        });
        let accepting = Arc::clone(&admin);
        process::spawn("admin", move || {
            for stream in socket.listener.incoming() {
                if stream.and_then(|stream| accepting.accept(stream)).is_err() {
                    // Most likely we are out of descriptors, which takes a moment to pass.
                    std::thread::sleep(ACCEPT_RETRY);
                }
            }
        })?;
        Ok(admin)
    }

    fn accept(self: &Arc<Self>, stream: UnixStream) -> std::io::Result<()> {
        let peer = channel::credentials(&stream)?;
        if !self.connection.is_mounted() {
            return Ok(());
        }
        let stream = Arc::new(stream);
        let Some(slot) = self.clients.take(peer.uid, Some(Arc::clone(&stream))) else {
            // A new socket has room for this. If its client has gone, that is no reason to pause.
            let _ = channel::send(&stream, &Reply::Busy);
            return Ok(());
        };
        let admin = Arc::clone(self);
        let serve = move || {
            let _ = admin.serve(&stream, &peer);
            drop(stream);
            drop(slot);
        };
        process::spawn("client", serve).map_err(std::io::Error::other)?;
        Ok(())
    }

    fn serve(&self, stream: &UnixStream, peer: &Credentials) -> std::io::Result<()> {
        stream.set_read_timeout(Some(FIRST_MESSAGE_WAIT))?;
        channel::send(stream, &Reply::Done)?;
        let is_guest = self.clients.is_guest(peer.uid);
        let limit = if is_guest { MAX_REQUEST } else { MAX_REQUEST_OF_OWNER };
        let (request, mountpoint) = match channel::receive_with_descriptor::<Request>(stream, limit)
        {
            Ok(received) => received,
            Err(error) => {
                let refusal = Error::Refused(format!("bad request: {error}"));
                return channel::send(stream, &Reply::from(refusal));
            }
        };
        let result = match request.command {
            _ if is_guest && !self.config.allow_other => Err(not_yours()),
            Command::AwaitExit | Command::StartDebugging | Command::StopDebugging if is_guest => {
                Err(not_yours())
            }
            Command::AwaitExit => return self.await_exit(stream),
            // These two take no lock of the store, so that they work on a mount that hangs.
            Command::StartDebugging => logging::start_debugging().map(|()| Reply::Done),
            Command::StopDebugging => logging::stop_debugging().map(|()| Reply::Done),
            _ => {
                let mut groups = channel::groups(stream)?;
                groups.push(peer.gid);
                // Whoever runs the daemon can read the store's files anyway, and so counts as root.
                let caller = Caller { uid: if is_guest { peer.uid } else { 0 }, groups };
                let received = Received { request, mountpoint, caller, pid: peer.pid };
                catch_panic(|| self.answer(stream, received))
            }
        };
        channel::send(stream, &result.unwrap_or_else(Reply::from))
    }

    fn answer(&self, stream: &UnixStream, received: Received) -> Result<Reply> {
        let Received { request, mountpoint, caller, pid } = received;
        let path = if mountpoint.is_some() { &request.below } else { &request.path };
        let view = match mountpoint {
            Some(mountpoint) => {
                View::from_descriptor(&self.fs, &self.device, &caller, pid, mountpoint)?
            }
            None => View::without_descriptor(&self.fs, &self.device, &caller, pid)?,
        };
        if let Command::Sync { since } = request.command {
            commands::resolve(&self.fs, &caller, &view, path)?;
            self.sync(since)?;
            return Ok(Reply::Done);
        }
        self.connection.wait_for_queued_writes_at_most(REPORT_WAIT);
        let dirty_bytes = self.fs.store().view().buffered_bytes();
        let is_job = request.command.is_job();
        if is_job {
            self.status.jobs.fetch_add(1, SeqCst);
        }
        let mut emit = |reply| self.emit(stream, &reply);
        let reply = catch_panic(|| {
            // Checked once the job is counted, so that `stop_changes` cannot miss it.
            if self.status.stopping.load(SeqCst) {
                return Err(Error::Interrupted);
            }
            if let Command::Snapshot(command) = &request.command {
                let maintenance = &self.maintenance;
                let job = Job {
                    maintenance,
                    mounted: Some(self.mounted()),
                    caller: &caller,
                    view: &view,
                    path: &request.path,
                };
                return job.run(command, &mut emit);
            }
            commands::run(&self.maintenance, &caller, &view, path, &request.command, &mut emit)
        });
        if is_job {
            self.status.jobs.fetch_sub(1, SeqCst);
            // The job may have been interrupted, or run by someone who may not reclaim.
            self.fs.store().request_maintenance();
        }
        self.sizes.publish();
        let mut reply = match reply {
            // It has met the refusal of changes before it saw that it was to stop.
            Err(Error::Posix(Errno::ROFS)) if is_job && self.status.stopping.load(SeqCst) => {
                return Err(Error::Interrupted);
            }
            reply => reply?,
        };
        if let Reply::Stats(Stats { store: Some(store), .. }) = &mut reply {
            store.mount = Some(self.mount_stats(dirty_bytes));
        }
        Ok(reply)
    }

    fn mounted(&self) -> Mounted<'_> {
        Mounted {
            connection: &self.connection,
            flusher: &self.flusher,
            snapshot_mount: &self.snapshot_mount,
            device: &self.device,
        }
    }

    fn emit(&self, stream: &UnixStream, reply: &Reply) -> Result<()> {
        // A job may hold locks, so its progress is dropped rather than waited for when the client stalls.
        let is_dropped = matches!(reply, Reply::Progress(_)) && is_full(stream);
        if !is_dropped && channel::send(stream, reply).is_err() {
            return Err(Error::Interrupted);
        }
        if self.status.stopping.load(SeqCst) {
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    fn mount_stats(&self, dirty_bytes: u64) -> MountStats {
        // This records the failure of a store that has been removed.
        let _ = self.fs.store().check_intact();
        let cache = self.fs.store().chunks().cache().stats();
        MountStats {
            cache_hits: cache.hits,
            cache_misses: cache.misses,
            cache_bytes: cache.bytes,
            dirty_bytes,
            background: *self.status.progress.lock(),
            failure: self.fs.store().failure().map(Error::to_string),
        }
    }

    fn sync(&self, since: SystemTime) -> Result<()> {
        self.flusher.flush()?;
        self.store_received_writes(since)
    }

    fn store_received_writes(&self, since: SystemTime) -> Result<()> {
        commands::commit_fully(&self.fs)?;
        self.sizes.publish();
        self.connection.check_page_writes_since(since)
    }

    /// The client unmounts when it gets the first reply, and then shuts down its side of the socket.
    fn await_exit(&self, stream: &UnixStream) -> std::io::Result<()> {
        let _waiter = self.exit.waiter();
        let since = SystemTime::now();
        channel::send(stream, &Reply::Progress(Default::default()))?;
        while self.connection.is_mounted() && !self.exit.is_closed() {
            if poll(&mut [PollFd::new(stream, PollFlags::IN)], Some(&UNMOUNT_POLL)) == Ok(1) {
                break;
            }
        }
        let reply = catch_panic(|| self.after_unmount(since));
        if self.exit.is_closed() {
            // A client that cannot see our process learns of our exit from the end of the connection.
            std::mem::forget(stream.try_clone());
        }
        channel::send(stream, &reply.unwrap_or_else(Reply::from))
    }

    /// The store is in use for as long as our own namespace has a mount of it. Copies in other namespaces
    /// do not count: each sandbox gets them whether it wants them or not.
    fn after_unmount(&self, since: SystemTime) -> Result<Reply> {
        if self.connection.is_mounted() {
            if mounts::all()?.iter().any(|mount| mount.device == self.device) {
                return Ok(self.sync_and_stay(since));
            }
            let _ = self.events.send(Event::LastOwnMountGone);
        }
        self.exit.wait_until_closed()?;
        self.connection.check_page_writes_since(since).map(|()| Reply::Done)
    }

    /// The client has synced before it unmounted. Another flush would make the remaining mount busy.
    fn sync_and_stay(&self, since: SystemTime) -> Reply {
        self.connection.wait_for_queued_writes();
        let failure = self.store_received_writes(since).err();
        Reply::StillMounted { failure: failure.map(|error| error.to_string()) }
    }

    /// Refuses further changes, interrupts the jobs of clients, and waits until none of them changes the store.
    pub fn stop_changes(&self) {
        self.status.stopping.store(true, SeqCst);
        self.fs.store().refuse_changes();
        // A job that waits for its turn holds no lock, and may still take one.
        while self.status.jobs.load(SeqCst) > 0 {
            std::thread::sleep(JOB_POLL);
        }
    }

    /// Tells those who wait how closing the store went.
    pub fn report_closed(&self, closed: &Result<()>) {
        self.exit.announce(closed);
    }
}

fn is_full(stream: &UnixStream) -> bool {
    poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0)
}

fn catch_panic(work: impl FnOnce() -> Result<Reply>) -> Result<Reply> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::Panicked("the command")))
}

fn not_yours() -> Error {
    Error::Refused("permission denied: this mount belongs to another user".into())
}
