//! Checks what `mount` was asked for, prepares the mount point and opens the store.

use std::os::fd::OwnedFd;
use std::path::Path;

use super::serve::{Inbox, serve};
use super::{Config, heap, kernel, logging, mounts, process, stores, unmount};
use crate::disk::Access;
use crate::error::{Context, Error, Result};
use crate::text::show;

/// Returns once the mount is usable, or in the foreground once it is gone. Call it before starting any thread.
///
/// Once it is usable, `tell` gets a line for each thing that the user may not have meant.
pub fn mount(mut config: Config, tell: &dyn Fn(&str)) -> Result<()> {
    let store_as_written = config.store.clone();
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
    kernel::check_options(&config)?;
    kernel::check_prerequisites()?;
    let mut notices = Vec::new();
    let mountpoint_notice = check_mountpoint(&config)?;
    stores::refuse_if_disk_is_absent(&store_as_written)?;
    notices.extend(check_store(&config)?);
    notices.extend(mountpoint_notice);
    if !config.store.exists() && config.options.access == Access::ReadWrite {
        // No store is made for a mount point that cannot be used.
        prepare_mountpoint(&config.mountpoint)?;
    }
    let tell_all = || notices.iter().for_each(|notice| tell(notice));
    if config.foreground {
        logging::start_for_daemon(&config)?;
        return open_and_serve(&config, &store_as_written, &mut || {
            tell_all();
            process::notify_service_manager();
        });
    }
    process::in_background(|ready| {
        logging::start_for_daemon(&config)?;
        open_and_serve(&config, &store_as_written, ready)
    })?;
    tell_all();
    Ok(())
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
    entries.flatten().any(|entry| {
        let is_lost_and_found =
            entry.file_name() == "lost+found" && entry.file_type().is_ok_and(|kind| kind.is_dir());
        !is_lost_and_found
            || entry.path().read_dir().is_ok_and(|mut inside| inside.next().is_some())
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

fn open_and_serve(config: &Config, store_as_written: &Path, ready: &mut dyn FnMut()) -> Result<()> {
    heap::tune();
    let inbox = Inbox::catch_signals()?;
    let mut dead = Vec::new();
    let fs = stores::open_after(&config.store, config.options.clone(), || {
        prepare_mountpoint(&config.mountpoint).map(|mounts| dead = mounts)
    })?;
    stores::remember_disk(store_as_written, &fs, &config.mountpoint);
    serve(config, fs, inbox, &mut || {
        ready();
        let dead = std::mem::take(&mut dead);
        let _ = process::spawn("release", || drop(dead));
    })
}
