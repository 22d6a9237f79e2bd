//! Checks what `mount` was asked for, prepares the mount point and opens the store.

use std::os::fd::OwnedFd;
use std::path::Path;

use super::serve::{Inbox, serve};
use super::{Config, heap, kernel, logging, mounts, process, stores, unmount};
use crate::error::{Context, Error, Result};
use crate::store::Access;
use crate::text::show;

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
        return open_and_serve(&config, &mut process::notify_service_manager);
    }
    process::in_background(|ready| {
        logging::start(config.log.as_deref(), false, &config.mountpoint)
            .and_then(|()| open_and_serve(&config, ready))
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

fn open_and_serve(config: &Config, ready: &mut dyn FnMut()) -> Result<()> {
    heap::tune();
    let inbox = Inbox::catch_signals()?;
    let mut dead = Vec::new();
    let fs = stores::open_after(&config.store, config.options.clone(), || {
        prepare_mountpoint(&config.mountpoint).map(|mounts| dead = mounts)
    })?;
    serve(config, fs, inbox, &mut || {
        ready();
        let dead = std::mem::take(&mut dead);
        let _ = process::spawn("release", || drop(dead));
    })
}
