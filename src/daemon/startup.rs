//! Checks what `mount` was asked for, prepares the mount point and opens the store.

use std::os::fd::OwnedFd;
use std::path::Path;

use super::events::Events;
use super::process::Forked;
use super::serve::Server;
use super::{Config, heap, kernel, logging, mounts, process, snapshot_mount, stores};
use crate::disk::Access;
use crate::error::{Context, Error, Result};
use crate::text::show;

/// A mount that is usable.
pub struct Mounted {
    /// A line for each thing that the user may not have meant.
    pub notices: Vec<String>,
    /// `None` if the daemon is another process.
    pub daemon: Option<Daemon>,
}

pub struct Daemon {
    server: Server,
    /// The mounts of killed daemons that this one has replaced. The kernel frees a dead mount's caches when
    /// its last user lets go, which can take seconds.
    dead_mounts: Vec<OwnedFd>,
}

/// Returns once the mount is usable. Call it before starting any thread.
pub fn mount(mut config: Config) -> Result<Mounted> {
    let store_as_written = config.store.clone();
    config.store = mounts::absolute(&config.store)?;
    config.mountpoint = mounts::absolute(&config.mountpoint)?;
    let notices = check(&config, &store_as_written)?;
    if !config.store.exists() && config.options.access == Access::ReadWrite {
        // No store is made for a mount point that cannot be used.
        prepare_mountpoint(&config.mountpoint)?;
    }
    if config.foreground {
        return Ok(Mounted { notices, daemon: Some(Daemon::start(&config, &store_as_written)?) });
    }
    let parent = match process::fork_into_background()? {
        Forked::ChildIsReady => return Ok(Mounted { notices, daemon: None }),
        Forked::InChild(parent) => parent,
    };
    let result = match Daemon::start(&config, &store_as_written) {
        Ok(daemon) => {
            parent.report_ready();
            daemon.run()
        }
        Err(error) => {
            parent.report_failure(&error);
            Err(error)
        }
    };
    std::process::exit(if result.is_ok() { 0 } else { 1 })
}

impl Daemon {
    fn start(config: &Config, store_as_written: &Path) -> Result<Self> {
        logging::start_for_daemon(config)?;
        heap::tune();
        let events = Events::new();
        process::catch_termination_signals(events.sender.clone())?;
        // The mount point is touched only once the store is known to be ours, and the store only after that.
        let store = stores::LockedStore::new(&config.store, config.options.clone())?;
        let dead_mounts =
            if store.is_usable() { prepare_mountpoint(&config.mountpoint)? } else { Vec::new() };
        let fs = store.open()?;
        snapshot_mount::remove_dead(&config.store);
        stores::remember_disk(store_as_written, &fs, &config.mountpoint);
        Ok(Self { server: Server::start(config, fs, events)?, dead_mounts })
    }

    /// Tells systemd that the mount is usable, and returns once it is gone.
    pub fn run_in_foreground(self) -> Result<()> {
        process::notify_service_manager();
        self.run()
    }

    fn run(self) -> Result<()> {
        let Self { server, dead_mounts } = self;
        let _ = process::spawn("release", || drop(dead_mounts));
        server.run()
    }
}

/// Refuses what cannot work, and gives the notices.
fn check(config: &Config, store_as_written: &Path) -> Result<Vec<String>> {
    let store = show(&config.store);
    let mountpoint = show(&config.mountpoint);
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
    kernel::check_options(config)?;
    kernel::check_prerequisites()?;
    let mountpoint_notice = check_mountpoint(config)?;
    stores::refuse_if_disk_is_absent(store_as_written)?;
    let store_notice = check_store(config)?;
    Ok([store_notice, mountpoint_notice].into_iter().flatten().collect())
}

/// Gives a notice if a new store will be made.
fn check_store(config: &Config) -> Result<Option<String>> {
    if !stores::is_missing_or_empty(&config.store) {
        return Ok(None);
    }
    let store = show(&config.store);
    if !config.options.create || config.options.access == Access::ReadOnly {
        return Err(Error::Refused(format!(
            "there is no store at {store}: check the path, or make one with crimpfs init"
        )));
    }
    Ok(Some(format!("created a new store in {store}")))
}

/// Gives a notice if the mount will hide files.
fn check_mountpoint(config: &Config) -> Result<Option<String>> {
    // A live mount is refused later, and replacing a dead one hides nothing more.
    if mounts::at(&config.mountpoint)?.is_some() || !has_files(&config.mountpoint) {
        return Ok(None);
    }
    let mountpoint = show(&config.mountpoint);
    if stores::is_store(&config.mountpoint) {
        return Err(Error::Refused(format!(
            "the mount point {mountpoint} is a store: name the store first, and then the mount point"
        )));
    }
    if !config.options.create {
        return Err(Error::Refused(format!(
            "the mount point {mountpoint} is not empty, and its files would be hidden: move them away, \
             or mount without --no-create"
        )));
    }
    Ok(Some(format!("{mountpoint} is not empty: its files are hidden until it is unmounted")))
}

/// An empty lost+found, as at the root of a fresh filesystem, does not count.
fn has_files(directory: &Path) -> bool {
    let Ok(entries) = directory.read_dir() else { return false };
    entries.flatten().any(|entry| !is_empty_lost_and_found(&entry))
}

/// One that we may not read counts as empty.
fn is_empty_lost_and_found(entry: &std::fs::DirEntry) -> bool {
    if entry.file_name() != "lost+found" || !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
        return false;
    }
    match entry.path().read_dir() {
        Ok(mut inside) => inside.next().is_none(),
        Err(_) => true,
    }
}

/// Clears away what a killed daemon left, and creates the directory if there is none.
/// Gives descriptors that hold the dead mounts.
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
        kernel::unmount_lazily(path)?;
    }
    std::fs::create_dir_all(path)
        .context(format_args!("cannot use {} as a mount point", show(path)))?;
    Ok(dead)
}
