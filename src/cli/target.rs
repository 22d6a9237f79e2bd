//! What a command's path stands for, a place in a mount or an unmounted store, and how a request gets there.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::daemon::channel::Client;
use crate::daemon::commands::{self, Command, Emit, Reply, Request};
use crate::daemon::mounts::{self, Mount};
use crate::daemon::view::View;
use crate::daemon::{stores, syncing};
use crate::disk::Access;
use crate::error::{Context, Error, Result};
use crate::fs::{Caller, SNAPSHOTS_NAME};
use crate::maintain::Maintenance;
use crate::store::{Options, Timers};
use crate::text::show;

pub struct Target {
    /// As the user wrote it.
    pub name: String,
    pub place: Place,
}

pub enum Place {
    /// With the path from the mount point.
    Mount(Mount, PathBuf),
    Store(PathBuf),
}

impl Target {
    /// A store that is mounted stands for its mount.
    pub fn find(path: &Path) -> Result<Self> {
        Self::at(show(path), mounts::absolute(path)?)
    }

    /// As `find`, but a symbolic link in a mount stands for itself, unless a slash follows it.
    pub fn find_entry(path: &Path) -> Result<Self> {
        let written = std::path::absolute(path).context(format_args!("\"{}\"", show(path)))?;
        if let Some(store) = written.ancestors().skip(1).find(|above| stores::is_store(above))
            && mounts::holding(&written)?.is_none()
        {
            return Err(Error::Refused(format!(
                "{} lies in the store {}: name the whole store, or a path in its mount",
                show(path),
                show(store)
            )));
        }
        let is_followed =
            [&b"/"[..], b"/."].iter().any(|end| path.as_os_str().as_bytes().ends_with(end));
        if let (Some(parent), Some(last)) = (written.parent(), written.file_name())
            && !is_followed
        {
            let entry = mounts::absolute(parent)?.join(last);
            if mounts::holding(&entry)?.is_some() {
                return Self::at(show(path), entry);
            }
        }
        Self::find(path)
    }

    fn at(name: String, absolute: PathBuf) -> Result<Self> {
        let place = if let Some(mount) = mounts::holding(&absolute)? {
            let below = absolute.strip_prefix(&mount.point).unwrap_or(Path::new("")).to_owned();
            Place::Mount(mount, below)
        } else if let Some(place) = place_in_snapshots(&absolute)? {
            place
        } else if stores::is_store(&absolute) {
            match stores::mount_of(&absolute)? {
                Some(mount) if mount.root != Path::new("/") => {
                    return Err(Error::Refused(format!(
                        "only a part of {name} is mounted here: name {} instead",
                        show(&mount.point)
                    )));
                }
                Some(mount) => Place::Mount(mount, PathBuf::new()),
                None => Place::Store(absolute),
            }
        } else {
            if absolute.metadata().context(&name)?.is_dir() {
                absolute.read_dir().context(&name)?;
            }
            return Err(Error::Refused(format!(
                "{name} is not a crimpfs mount or store: crimpfs stats lists the mounts, and crimpfs mount makes one"
            )));
        };
        Ok(Self { name, place })
    }

    /// As `find`, for commands that need a mount.
    pub fn find_mounted(path: &Path) -> Result<Self> {
        match Self::find(path)? {
            Self { name, place: Place::Store(_) } => Err(Error::Refused(format!(
                "{name} is a store that is not mounted: mount it, and name a path in the mount"
            ))),
            target => Ok(target),
        }
    }

    fn named(&self, error: Error) -> Error {
        match error {
            Error::Posix(Errno::PIPE) => error,
            error => error.within(&self.name),
        }
    }

    pub fn call(&self, command: Command, emit: Emit) -> Result<Reply> {
        let named = |error| self.named(error);
        match &self.place {
            Place::Mount(mount, below) => {
                if command.needs_dirty_pages() {
                    syncing::flush_kernel(mount);
                }
                let request = Request::new(mount, below, command);
                Client::connect(mount)?.call(&request, mount.hold(), emit).map_err(named)
            }
            Place::Store(path) => {
                let access =
                    if command.changes_store() { Access::ReadWrite } else { Access::ReadOnly };
                let fs = stores::open(path, Options { access, workers: 0, ..Options::default() })?;
                let timers = Timers::start(fs.store())?;
                let maintenance = Maintenance::new(&fs);
                let reply = commands::run(
                    &maintenance,
                    &Caller::default(),
                    &View::whole(),
                    b"",
                    &command,
                    emit,
                );
                drop(timers);
                let closed = fs.close();
                reply.and_then(|reply| closed.map(|()| reply)).map_err(named)
            }
        }
    }

    /// Returns once everything written to the mount so far is durable.
    pub fn sync(&self) -> Result<()> {
        match &self.place {
            Place::Mount(mount, below) => {
                syncing::sync(mount, below).map_err(|error| self.named(error))
            }
            Place::Store(_) => Ok(()),
        }
    }

    /// A path below the target, as the user would write it.
    pub fn join(&self, below: &str) -> String {
        if below.is_empty() {
            self.name.clone()
        } else {
            format!("{}{below}", self.name.trim_end_matches('/'))
        }
    }
}

/// Leads back from the second mount, to which `.snapshots` has led.
fn place_in_snapshots(path: &Path) -> Result<Option<Place>> {
    let Some(second) = mounts::any_holding(path)?.filter(|mount| mount.shows_snapshots) else {
        return Ok(None);
    };
    let Some(mount) = stores::mount_of(&second.store)?.filter(|mount| mount.root == Path::new("/"))
    else {
        return Ok(None);
    };
    let from_its_root = second.root.join(path.strip_prefix(&second.point).unwrap_or(path));
    // The root comes first, and then the secret name.
    let below: PathBuf = from_its_root.components().skip(2).collect();
    Ok(Some(Place::Mount(mount, Path::new(OsStr::from_bytes(SNAPSHOTS_NAME)).join(below))))
}

/// For a reply of the wrong kind.
pub fn mismatch() -> Error {
    Error::Refused("the daemon is of another version: unmount and mount again".into())
}
