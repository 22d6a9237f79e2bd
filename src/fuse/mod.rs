//! The only place that names fuser: it translates requests, delegates to `Fs` and replies.

mod awake;
mod device;
mod dirty_pages;
mod escort;
mod first_requests;
mod flags;
mod flusher;
mod forgetting;
mod handshake;
mod listing;
mod requests;
mod seeking;
mod set_ids;
mod setattr;
mod sizes;
mod times;
mod translate;
mod turns;
mod writeback;
mod writing;

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use fuser::Config;
use parking_lot::Mutex;

pub use flusher::{Flusher, OpenDirectory};
pub use sizes::SizePublisher;
pub use turns::Turns;

use crate::error::{Context, Error, Result};
use crate::fs::Fs;
use crate::meta::Ino;
use crate::threads::Pool;
use device::Device;
use dirty_pages::DirtyPages;

/// The address space of one request thread: its stack, and fuser's buffer, of which we touch 1 MiB at most.
pub const THREAD_BYTES: u64 = 19 << 20;

/// The ioctl that carries a message to the daemon's admin side, and its answer back: `_IOWR(0xC5, 1, [u8; 4096])`.
pub const CALL: u32 = 0xD000_C501;
pub const CALL_LEN: usize = 4096;
/// Replies to a `CALL`, from any thread.
pub type Answer = Box<dyn FnOnce(&[u8]) + Send>;
type OnCall = Box<dyn Fn(u32, &[u8], Answer) + Send + Sync>;

/// When the daemon sees the data of a `write`. Pages of shared mappings come late in either mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteMode {
    /// Before `write` returns. The daemon keeps sizes and times.
    Through,
    /// When the kernel empties its cache. The kernel keeps sizes and times.
    Back,
}

pub struct Settings {
    pub mountpoint: PathBuf,
    pub open_directory: OpenDirectory,
    pub write_mode: WriteMode,
    /// Most of them are parked: one reads the device, and another takes over whenever it has to wait.
    pub threads: usize,
    /// The mount is of the kind for which the kernel sends SYNCFS and DESTROY.
    pub waits_on_sync: bool,
}

struct Handler {
    write_mode: WriteMode,
    threads: usize,
    fs: Arc<Fs>,
    turns: Arc<Turns>,
    dirty_pages: DirtyPages,
    /// Answers the requests that first need the kernel's dirty pages.
    fetcher: Pool,
    flusher: Flusher,
    /// Answers SYNCFS.
    syncer: Pool,
    writers: times::Writers,
    logged_losses: writing::LoggedLosses,
    /// The thread that last took the capabilities off a file, and that file.
    lost_capabilities: Mutex<Option<(u32, Ino)>>,
    saw_sync: first_requests::SawSync,
}

pub struct Session {
    serving: JoinHandle<Result<()>>,
    pub turns: Arc<Turns>,
    pub flusher: Flusher,
    pub sizes: SizePublisher,
}

impl Session {
    /// Starts to serve a freshly mounted device, and returns once the mount has answered.
    pub fn start(fs: &Arc<Fs>, device: OwnedFd, settings: &Settings) -> Result<Self> {
        let what = "cannot start the FUSE session";
        let before_unmount = settings.waits_on_sync.then(|| commit_before_unmount(fs));
        let our_device = Device(device.try_clone().context(what)?);
        let turns = Turns::new(our_device, settings.threads, before_unmount);
        let notifier = Arc::new(OnceLock::new());
        let saw_sync = Arc::default();
        let open_directory = Arc::clone(&settings.open_directory);
        let flusher = Flusher { turns: Arc::clone(&turns), open_directory };
        let handler = Handler {
            write_mode: settings.write_mode,
            threads: settings.threads,
            fs: Arc::clone(fs),
            turns: Arc::clone(&turns),
            dirty_pages: DirtyPages { notifier: Arc::clone(&notifier), turns: Arc::clone(&turns) },
            fetcher: Pool::new("fetch", 1, || {})?,
            flusher: flusher.clone(),
            syncer: Pool::new("sync", 1, || {})?,
            writers: Default::default(),
            logged_losses: Default::default(),
            lost_capabilities: Mutex::new(None),
            saw_sync: Arc::clone(&saw_sync),
        };
        let mut config = Config::default();
        config.n_threads = Some(settings.threads);
        let session = handshake::perform(handler, device, config).context(what)?;
        let _ = notifier.set(session.notifier());
        let sizes = SizePublisher::start(fs, session.notifier())?;
        let serving = std::thread::Builder::new()
            .name("fuser".into())
            .spawn(move || session.run().context("the FUSE session failed"))
            .context(what)?;
        let tried = first_requests::send(settings, &turns, &saw_sync, &serving);
        let session = Self { serving, turns, flusher, sizes };
        if session.serving.is_finished() {
            session.run()?;
            return Err(Error::Failed("the mount went away while it was starting".into()));
        }
        tried.map(|()| session)
    }

    /// Returns once the mount is gone.
    pub fn run(self) -> Result<()> {
        self.serving.join().unwrap_or_else(|_| Err(Error::Panicked("the FUSE session")))
    }
}

/// `umount` cannot be given an error, so the log has to do.
fn commit_before_unmount(fs: &Arc<Fs>) -> turns::BeforeUnmount {
    let fs = Arc::clone(fs);
    Box::new(move || {
        if let Err(error) = fs.commit() {
            tracing::error!("umount returns, but the last changes may be lost: {error}");
        }
    })
}
