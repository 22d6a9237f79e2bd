//! The daemon's life from mounting to exit, and the ways in which other processes reach it or its store.

mod admin;
pub mod channel;
pub mod commands;
mod dead;
mod heap;
mod kernel;
pub mod logging;
pub mod mounts;
mod process;
mod schedule;
pub mod stores;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rustix::mount::MountFlags;

pub use kernel::{flush, unmount};

use crate::error::{Context, Error, Result};
use crate::fs::{Fs, Options, Timers};
use crate::fuse::Session;
use crate::maintain::reclaim::{self, Effort};
use crate::store::Access;
use crate::text::show;

/// After a signal, how long programs that still have files open get before the store closes.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone)]
pub struct Config {
    pub store: PathBuf,
    pub mountpoint: PathBuf,
    pub options: Options,
    /// `None` turns the background pass off.
    pub cold_after: Option<Duration>,
    pub foreground: bool,
    pub allow_other: bool,
    pub flags: MountFlags,
    pub log: Option<PathBuf>,
}

/// Returns once the mount is usable, or in the foreground once it is gone. Call it before starting any thread.
pub fn mount(mut config: Config) -> Result<()> {
    (config.store, config.mountpoint) =
        (mounts::absolute(&config.store)?, mounts::absolute(&config.mountpoint)?);
    let (store, mountpoint) = (show(&config.store), show(&config.mountpoint));
    if config.store.starts_with(&config.mountpoint) {
        return Err(Error::Refused(format!(
            "the store {store} lies inside its own mount point: put it outside {mountpoint}"
        )));
    }
    if config.mountpoint.starts_with(&config.store) {
        return Err(Error::Refused(format!(
            "the mount point {mountpoint} lies inside the store: put it outside {store}"
        )));
    }
    kernel::check_prerequisites()?;
    if !config.store.exists() && config.options.access == Access::ReadWrite {
        // No store is made for a mount point that cannot be used.
        prepare_mountpoint(&config.mountpoint)?;
    }
    if config.foreground {
        logging::start(config.log.as_deref(), true, &config.mountpoint)?;
        return serve(&config, &mut process::notify_service_manager);
    }
    process::in_background(|ready| {
        logging::start(config.log.as_deref(), false, &config.mountpoint)
            .and_then(|()| serve(&config, ready))
    })
}

/// Clears away what a killed daemon left, and creates the directory if there is none.
///
/// The kernel frees a dead mount's caches when its last user lets go, which can take seconds. That is left
/// to whoever drops the descriptors.
fn prepare_mountpoint(path: &Path) -> Result<Vec<OwnedFd>> {
    let mut dead = Vec::new();
    while let Some(mount) = mounts::at(path)? {
        if !mount.is_dead() {
            return Err(Error::Refused(format!(
                "{} is already a crimpfs mount: unmount it first",
                show(path)
            )));
        }
        dead.extend(mount.hold());
        unmount(path, true)?;
    }
    std::fs::create_dir_all(path)
        .context(format_args!("cannot use {} as a mount point", show(path)))?;
    Ok(dead)
}

enum Event {
    Ended(Result<()>),
    Signal,
}

fn serve(config: &Config, ready: &mut dyn FnMut()) -> Result<()> {
    heap::tune();
    let (events, inbox) = mpsc::channel();
    let signals = events.clone();
    process::on_termination(move || _ = signals.send(Event::Signal))?;
    let mut dead = Vec::new();
    let fs = stores::open_after(&config.store, config.options.clone(), || {
        prepare_mountpoint(&config.mountpoint).map(|mounts| dead = mounts)
    })?;
    let _ = fs.on_full.set(reclaim::free_at_once);
    let device = kernel::mount(config)?;
    let start = || {
        let mount = mounts::at(&config.mountpoint)?
            .ok_or_else(|| Error::Io("the new mount is not in the mount table".into()))?;
        let session = Session::start(&fs, device)?;
        kernel::tune(&mount);
        let timers = Timers::start(&fs)?;
        let schedule = schedule::Schedule::start(&fs, &session.turns, config.cold_after)?;
        let admin =
            admin::Admin::start(&fs, &session.turns, &schedule, &mount, config.allow_other)?;
        process::spawn("session", move || _ = events.send(Event::Ended(session.run())))?;
        Ok((mount, timers, schedule, admin))
    };
    let (mount, timers, schedule, admin) =
        start().inspect_err(|_: &Error| _ = unmount(&config.mountpoint, true))?;
    log::info!("mounted {}", show(&config.store));
    let _ = std::env::set_current_dir("/");
    ready();
    let _ = process::spawn("release", || drop(dead));
    let mut ended = inbox.recv().ok();
    if let Some(Event::Signal) = ended {
        process::detach_mount(&mount);
        admin.wait_for_writes();
        ended = inbox.recv_timeout(GRACE).ok();
    }
    fs.refuse_changes();
    admin.stop_jobs();
    drop((schedule, timers));
    let closed = close(&fs);
    match &closed {
        Ok(()) => log::info!("unmounted"),
        Err(error) => log::error!("unmounted, but the last changes may be lost: {error}"),
    }
    admin.finish(&closed);
    if let Some(Event::Ended(result)) = ended { closed.and(result) } else { closed }
}

fn close(fs: &Arc<Fs>) -> Result<()> {
    if fs.access == Access::ReadWrite {
        // Whatever fails here is done at the next mount; `close` reports what matters.
        let _ = fs
            .release_all()
            .and_then(|()| fs.commit())
            .and_then(|()| reclaim::reclaim(fs, Effort::Closing, &mut |_| Ok(())));
    }
    fs.close()
}
