//! Opens a store on the host, under its locks.

mod host_mounts;

use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::channel::Client;
use super::mounts;
use crate::disk::headers::{self, Found};
use crate::disk::{Access, Disk, GuardedDisk, HostDisk, WriterLock};
use crate::error::{Context, Error, Result};
use crate::fs::Fs;
use crate::store::Options;
use crate::text::show;

/// `umount` returns while the daemon is still closing the store, so the lock is worth waiting for.
const LOCK_WAIT: Duration = Duration::from_secs(10);
const LOCK_RETRY: Duration = Duration::from_millis(10);

/// Whether the directory is, or by its header claims to be, a store.
pub fn is_store(path: &Path) -> bool {
    HostDisk::new(path, Access::ReadOnly).is_ok_and(|disk| {
        !matches!(headers::probe_leniently(&disk), Ok(Found::Empty | Found::Foreign))
    })
}

/// Whether opening the path with `create` would make a new store.
pub fn is_missing_or_empty(path: &Path) -> bool {
    match HostDisk::new(path, Access::ReadOnly) {
        Ok(disk) => matches!(headers::probe_leniently(&disk), Ok(Found::Empty)),
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    }
}

/// The salt of the store at this path, if it has a sound header.
fn salt_of(path: &Path) -> Option<u64> {
    match headers::probe_leniently(&HostDisk::new(path, Access::ReadOnly).ok()?) {
        Ok(Found::Store(twins)) => Some(twins.header.salt()),
        _ => None,
    }
}

/// Fails if the store was last used on a disk that is not mounted now. Call it before creating anything.
pub fn refuse_if_disk_is_absent(path: &Path) -> Result<()> {
    match salt_of(path) {
        // Opening it will say what is wrong with it.
        None if is_store(path) => Ok(()),
        salt => host_mounts::refuse_if_absent(path, salt),
    }
}

/// Notes which disk the store is on. The note is kept out of `tree`, which is about to be hidden or moved.
pub fn remember_disk(path: &Path, fs: &Fs, tree: &Path) {
    host_mounts::remember(path, fs.store().salt(), Some(tree));
}

pub enum Initialized {
    Created,
    Existed,
}

/// Makes a store unless there is one, whichever disk the path was on before.
pub fn init(path: &Path) -> Result<Initialized> {
    if let Some(salt) = salt_of(path) {
        host_mounts::remember(path, salt, None);
        return Ok(Initialized::Existed);
    }
    let options = Options { create: true, workers: 0, ..Options::default() };
    let fs = open(&mounts::absolute(path)?, options)?;
    fs.close()?;
    host_mounts::remember(path, fs.store().salt(), None);
    Ok(Initialized::Created)
}

/// The live mount of the store at this absolute path; one that shows all of it, if there is one.
pub fn mount_of(path: &Path) -> Result<Option<mounts::Mount>> {
    let mut all = mounts::all()?;
    all.sort_by_key(|mount| mount.root != Path::new("/"));
    for mount in all {
        if mount.store == path && !mount.release_if_stuck() && Client::connect(&mount).is_ok() {
            return Ok(Some(mount));
        }
    }
    Ok(None)
}

/// Repeats `try_lock` until it succeeds, or says who has the store.
fn wait_for_lock(path: &Path, try_lock: impl Fn() -> std::io::Result<bool>) -> Result<()> {
    let name = show(path);
    let began = Instant::now();
    while !try_lock().context(format_args!("cannot lock the store {name}"))? {
        if let Some(mount) = mount_of(&mounts::absolute(path)?)? {
            return Err(Error::Refused(format!(
                "the store {name} is in use: it is mounted on {}; unmount it first",
                show(&mount.point)
            )));
        }
        if began.elapsed() > LOCK_WAIT {
            return Err(Error::Refused(format!(
                "the store {name} is in use by another crimpfs process, which may have reached it by \
                 another path or from another machine: unmount it there, or wait for that to end"
            )));
        }
        std::thread::sleep(LOCK_RETRY);
    }
    Ok(())
}

/// A directory under the locks that could be taken without writing to it.
struct LockedDirectory<'a> {
    path: &'a Path,
    disk: HostDisk,
    writer_lock: Option<WriterLock>,
}

impl<'a> LockedDirectory<'a> {
    fn new(path: &'a Path, access: Access) -> Result<Self> {
        let disk = HostDisk::new(path, access)
            .context(format_args!("cannot open the store {}", show(path)))?;
        wait_for_lock(path, || disk.try_lock())?;
        let mut locked = Self { path, disk, writer_lock: None };
        locked.take_writer_lock(WriterLock::open)?;
        Ok(locked)
    }

    fn take_writer_lock(
        &mut self,
        open: fn(&HostDisk) -> std::io::Result<Option<WriterLock>>,
    ) -> Result<()> {
        if self.writer_lock.is_some() {
            return Ok(());
        }
        self.writer_lock =
            open(&self.disk).context(format_args!("cannot lock the store {}", show(self.path)))?;
        match &self.writer_lock {
            Some(lock) => wait_for_lock(self.path, || lock.try_lock()),
            None => Ok(()),
        }
    }

    fn into_disk(self) -> Result<Arc<dyn Disk>> {
        let disk = GuardedDisk::new(self.disk, self.writer_lock)
            .context(format_args!("cannot list the store {}", show(self.path)))?;
        Ok(Arc::new(disk))
    }
}

/// For those who open a store that may be damaged. A directory that is no store of ours is left untouched.
pub fn lock(path: &Path, access: Access) -> Result<Arc<dyn Disk>> {
    let mut locked = LockedDirectory::new(path, access)?;
    if matches!(headers::probe_leniently(&locked.disk), Ok(Found::Store(..))) {
        locked.take_writer_lock(WriterLock::create)?;
    }
    locked.into_disk()
}

/// With `options.create`, also makes the directory, private to its owner.
pub fn open(path: &Path, options: Options) -> Result<Arc<Fs>> {
    LockedStore::new(path, options)?.open()
}

/// A store that is locked and has been looked at. Nothing has been written into its directory yet.
pub struct LockedStore<'a> {
    directory: LockedDirectory<'a>,
    options: Options,
    content: Content,
}

#[derive(PartialEq, Eq)]
enum Content {
    Store,
    RoomForNewStore,
    /// Opening it will say what is wrong with it.
    Unusable,
}

impl<'a> LockedStore<'a> {
    pub fn new(path: &'a Path, options: Options) -> Result<Self> {
        let may_create = options.create && options.access == Access::ReadWrite;
        if may_create && !path.exists() {
            create_private_directory(path)
                .context(format_args!("cannot create the store {}", show(path)))?;
        }
        let directory = LockedDirectory::new(path, options.access)?;
        let found =
            headers::probe(&directory.disk).map_err(|error| with_store_name(error, path))?;
        let content = match found {
            Found::Store(..) => Content::Store,
            Found::Empty if may_create => Content::RoomForNewStore,
            Found::Empty | Found::Foreign => Content::Unusable,
        };
        Ok(Self { directory, options, content })
    }

    pub fn is_usable(&self) -> bool {
        self.content != Content::Unusable
    }

    pub fn open(mut self) -> Result<Arc<Fs>> {
        let path = self.directory.path;
        match self.content {
            Content::Store => self.directory.take_writer_lock(WriterLock::create)?,
            Content::RoomForNewStore => {
                self.directory.disk.make_private().context(show(path))?;
                self.directory.take_writer_lock(WriterLock::create)?;
                // The store's own name must be as durable as what is in it.
                if let Some(parent) = path.parent()
                    && let Ok(parent) = std::fs::File::open(parent)
                {
                    parent.sync_all().context(show(path))?;
                }
            }
            Content::Unusable => {}
        }
        Fs::open(self.directory.into_disk()?, self.options)
            .map_err(|error| with_store_name(error, path))
    }
}

/// The directories above it get the usual mode.
fn create_private_directory(path: &Path) -> std::io::Result<()> {
    if let Some(parent) = path.parent() {
        std::fs::create_dir_all(parent)?;
    }
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn with_store_name(error: Error, path: &Path) -> Error {
    match error {
        Error::Damaged(damage) => Error::from(damage.with_advice()).within(show(path)),
        error => error.within(format_args!("cannot open the store {}", show(path))),
    }
}
