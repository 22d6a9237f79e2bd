//! The only place that names fuser: it translates requests, delegates to `Fs` and replies.

mod awake;
mod escort;
mod flags;
mod listing;
mod requests;
mod seeking;
mod translate;
mod turns;
mod writeback;

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use fuser::{Config, INodeNo, Notifier, SessionACL};

pub use turns::Turns;

use crate::chunks::Pool;
use crate::error::{Context, Result};
use crate::fs::Fs;

/// Most of them are parked: one reads the device, and another takes over whenever it has to wait.
const THREADS: usize = 32;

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

struct Handler {
    write_mode: WriteMode,
    fs: Arc<Fs>,
    turns: Arc<Turns>,
    notifier: Arc<OnceLock<Notifier>>,
    /// Answers the seeks that first need the kernel's dirty pages.
    seeker: Pool,
}

pub struct Session {
    session: fuser::Session<Handler>,
    pub turns: Arc<Turns>,
}

impl Session {
    /// Answers the kernel's first request on a freshly mounted device.
    pub fn start(fs: &Arc<Fs>, device: OwnedFd, write_mode: WriteMode) -> Result<Self> {
        let what = "cannot start the FUSE session";
        let turns = Turns::new(device.try_clone().context(what)?);
        let notifier = Arc::new(OnceLock::new());
        let seeker = Pool::new("seek", 1, || {})?;
        let handler = Handler {
            write_mode,
            fs: Arc::clone(fs),
            turns: Arc::clone(&turns),
            notifier: Arc::clone(&notifier),
            seeker,
        };
        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        // The kernel decides who may use the mount. fuser's own check would refuse the kernel's writeback.
        let session =
            fuser::Session::from_fd(handler, device, SessionACL::All, config).context(what)?;
        let _ = notifier.set(session.notifier());
        let notifier = session.notifier();
        // A negative offset drops the attributes and leaves the pages.
        let _ =
            fs.on_resize.set(Box::new(move |ino| _ = notifier.inval_inode(INodeNo(ino.0), -1, 0)));
        Ok(Self { session, turns })
    }

    /// Serves requests until the mount is gone.
    pub fn run(self) -> Result<()> {
        self.session.run().context("the FUSE session failed")
    }
}
