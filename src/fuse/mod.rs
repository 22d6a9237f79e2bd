//! The only place that names fuser: it translates requests, delegates to `Fs` and replies.

mod active_request;
mod callers;
mod connection;
mod device;
mod dirty_pages;
mod first_requests;
mod flags;
mod forgetting;
mod forwarding;
mod handshake;
mod listing;
mod mappings;
mod names;
mod reading;
mod replies;
mod requests;
mod scheduler;
mod seeking;
mod set_ids;
mod setattr;
mod sizes;
mod snapshots;
mod space;
mod times;
mod transfers;
mod translate;
mod writing;
mod xattrs;

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use fuser::Config;
use parking_lot::Mutex;

pub use callers::UNKNOWN_USER;
pub use connection::Connection;
pub use first_requests::close_descriptors_of_this_thread;
pub use forwarding::{CALL, CALL_LEN, Forwarded, IncomingCall, PendingSync};
pub use handshake::lowest_congestion_threshold;
pub use scheduler::Scheduling;
pub use sizes::SizePublisher;
pub use snapshots::Shown;

use crate::error::{Context, Error, Result};
use crate::fs::Fs;
use crate::threads::Pool;

/// The address space of one request thread: its stack, and fuser's buffer, of which we touch 1 MiB at most.
pub const THREAD_BYTES: u64 = 19 << 20;

/// When the daemon sees the data of a `write`. Pages of shared mappings come late in either mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteMode {
    /// Before `write` returns. The daemon keeps sizes and times.
    Through,
    /// When the kernel empties its cache. The kernel keeps sizes and times.
    Back,
}

#[derive(Clone)]
pub struct Settings {
    pub mountpoint: PathBuf,
    pub shown: Shown,
    pub write_mode: WriteMode,
    pub scheduling: Scheduling,
    /// Most of them are parked: one reads the device, and another takes over whenever it has to wait.
    pub threads: usize,
    /// The mount is of the kind for which the kernel sends SYNCFS and DESTROY.
    pub waits_on_sync: bool,
    pub allows_others: bool,
    /// The mount may show in other mount namespaces too.
    pub propagates: bool,
    /// As `Connection::records_reads`, at first.
    pub records_reads: bool,
}

/// What the request threads share.
struct Handler {
    settings: Settings,
    fs: Arc<Fs>,
    connection: Arc<Connection>,
    forwarded: mpsc::Sender<Forwarded>,
    /// Answers the requests that first need the kernel's dirty pages.
    page_fetcher: Pool,
    last_writers: times::LastWriters,
    logged_losses: writing::LoggedLosses,
    last_capability_removal: Mutex<Option<set_ids::CapabilityRemoval>>,
    /// Set-id bits were once left for the write that follows. Until then, writes need not look for any.
    has_put_off_set_ids: AtomicBool,
    agreed: handshake::Agreed,
    access_time_failed_at: Mutex<Option<Instant>>,
    /// Tells whether the kernel passes `syncfs` on.
    has_seen_syncfs: Arc<AtomicBool>,
}

pub struct Session {
    pub connection: Arc<Connection>,
    serving: JoinHandle<Result<()>>,
}

impl Session {
    /// Starts to serve a freshly mounted device, and returns once the mount has answered.
    /// The requests that are the daemon's to answer go to `forwarded`.
    pub fn start(
        fs: &Arc<Fs>,
        device: OwnedFd,
        settings: &Settings,
        forwarded: mpsc::Sender<Forwarded>,
    ) -> Result<Self> {
        let what = "cannot start the FUSE session";
        let connection = Arc::new(Connection::new(device.try_clone().context(what)?, settings)?);
        let has_seen_syncfs = Arc::new(AtomicBool::new(false));
        let handler = Handler {
            settings: settings.clone(),
            fs: Arc::clone(fs),
            connection: Arc::clone(&connection),
            forwarded,
            page_fetcher: Pool::new("fetch", 1, || {})?,
            last_writers: Default::default(),
            logged_losses: Default::default(),
            last_capability_removal: Mutex::new(None),
            has_put_off_set_ids: AtomicBool::new(false),
            agreed: Default::default(),
            access_time_failed_at: Mutex::new(None),
            has_seen_syncfs: Arc::clone(&has_seen_syncfs),
        };
        let mut config = Config::default();
        config.n_threads = Some(settings.threads);
        let session = handshake::perform(handler, device, config).context(what)?;
        let _ = connection.notifier.set(session.notifier());
        let serving = std::thread::Builder::new()
            .name("fuser".into())
            .spawn(move || session.run().context("the FUSE session failed"))
            .context(what)?;
        let tried = first_requests::send(settings, &connection, &has_seen_syncfs, &serving);
        let session = Self { connection, serving };
        if session.serving.is_finished() {
            session.wait_until_unmounted()?;
            return Err(Error::Failed("the mount went away while it was starting".into()));
        }
        tried?;
        Ok(session)
    }

    pub fn wait_until_unmounted(self) -> Result<()> {
        self.serving.join().unwrap_or_else(|_| Err(Error::Panicked("the FUSE session")))
    }
}
