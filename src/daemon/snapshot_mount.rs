//! The second mount, which shows the snapshots and to which `.snapshots` leads. `fuse/snapshots.rs` says why.
//!
//! It lies outside the first mount, since it would keep that busy. It exists once the store has had a snapshot.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::mounts::{self, Mount};
use super::{Config, kernel, process};
use crate::error::{Context, Error, Result};
use crate::fs::{Fs, SNAPSHOTS_NAME};
use crate::fuse::Connection;
use crate::meta::Ino;
use crate::text::show;

const DIRECTORY_OF_ROOT: &str = "/run/crimpfs";
const PREFIX: &str = "crimpfs-snapshots-";

pub struct SnapshotMount {
    config: Config,
    fs: Arc<Fs>,
    /// The target of `.snapshots`.
    pub link: Arc<OnceLock<Vec<u8>>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// It stays the same, since the kernel keeps the link's target.
    place: Option<Place>,
    connection: Option<Arc<Connection>>,
    has_ended: bool,
}

#[derive(Clone)]
struct Place {
    point: PathBuf,
    secret: String,
}

impl SnapshotMount {
    pub fn new(config: &Config, fs: &Arc<Fs>) -> Self {
        Self {
            config: config.clone(),
            fs: Arc::clone(fs),
            link: Arc::default(),
            state: Mutex::default(),
        }
    }

    /// Also mounts it again if someone has unmounted it. The snapshots are there without it, so a failure is only logged.
    pub fn mount_if_needed(&self) {
        if self.config.shows_snapshots
            && self.fs.meta().snapshots.has_ever_had_any()
            && let Err(error) = self.mount(&mut self.state.lock())
        {
            tracing::warn!("the snapshots cannot be shown under .snapshots: {error}");
        }
    }

    fn mount(&self, state: &mut State) -> Result<()> {
        let place = match &state.place {
            _ if state.has_ended => return Ok(()),
            Some(place) if find(&place.point)?.is_some() => return Ok(()),
            Some(place) => place.clone(),
            None => state.place.insert(self.choose_place()?).clone(),
        };
        let Place { point, secret } = place;
        let session = kernel::mount_snapshots(&self.config, &self.fs, &point, secret.as_bytes())?;
        state.connection = Some(Arc::clone(&session.connection));
        process::spawn("snapshots", move || {
            if let Err(error) = session.wait_until_unmounted() {
                tracing::warn!("the mount of the snapshots has failed: {error}");
            }
        })?;
        self.link.get_or_init(|| point.join(secret).as_os_str().as_bytes().to_vec());
        Ok(())
    }

    fn choose_place(&self) -> Result<Place> {
        let mut random = [0; 16];
        rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
        let secret = format!("{:032x}", u128::from_le_bytes(random));
        let mut failure = Error::Failed("there is no directory to mount them in".into());
        for parent in self.parents() {
            match tempfile::Builder::new().prefix(PREFIX).tempdir_in(&parent).context(show(&parent))
            {
                Ok(directory) => return Ok(Place { point: directory.keep(), secret }),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The best first.
    fn parents(&self) -> Vec<PathBuf> {
        let mut parents = Vec::new();
        if rustix::process::geteuid().is_root() {
            if std::fs::DirBuilder::new().mode(0o755).create(DIRECTORY_OF_ROOT).is_ok() {
                // The umask must not keep other users out.
                let _ = rustix::fs::chmod(DIRECTORY_OF_ROOT, 0o755.into());
            }
            parents.push(DIRECTORY_OF_ROOT.into());
        }
        // XDG_RUNTIME_DIR goes at logout, which the daemon may outlast, and is closed to other users.
        parents.extend(["/tmp".into(), "/dev/shm".into(), std::env::temp_dir()]);
        let is_outside = |parent: &PathBuf| {
            !parent.starts_with(&self.config.mountpoint) && !parent.starts_with(&self.config.store)
        };
        parents
            .into_iter()
            .filter_map(|path| mounts::absolute(&path).ok())
            .filter(is_outside)
            .collect()
    }

    /// Has the kernel see that these snapshots have been made or deleted.
    pub fn announce(&self, of_live_tree: &Connection, names: &[Vec<u8>]) {
        let had_link = self.link.get().is_some();
        self.mount_if_needed();
        if !had_link
            && self.link.get().is_some()
            && self.fs.lookup(Ino::ROOT, SNAPSHOTS_NAME).is_ok_and(|real| real.is_none())
        {
            of_live_tree.drop_cached_name(Ino::ROOT, SNAPSHOTS_NAME);
        }
        let Some(connection) = self.state.lock().connection.clone() else { return };
        for name in names {
            connection.drop_cached_name(Ino::SNAPSHOTS, name);
        }
        connection.drop_cached_inode(Ino::SNAPSHOTS);
    }

    /// Files that are open in it are cut off when the daemon exits.
    pub fn end(&self) {
        let mut state = self.state.lock();
        state.has_ended = true;
        if let Some(place) = &state.place {
            remove(&place.point);
        }
    }
}

fn find(point: &Path) -> Result<Option<Mount>> {
    Ok(mounts::table()?.into_iter().find(|mount| mount.shows_snapshots && mount.point == point))
}

fn remove(point: &Path) {
    if find(point).is_ok_and(|mount| mount.is_some())
        && let Err(error) = kernel::unmount_lazily(point)
    {
        tracing::warn!("{error}");
    }
    // This also detaches the copies in other namespaces.
    let _ = std::fs::remove_dir(point);
}

/// Clears away what killed daemons of this store have left.
pub fn remove_dead(store: &Path) {
    for mount in mounts::table().unwrap_or_default() {
        let is_ours =
            mount.point.file_name().is_some_and(|it| it.as_bytes().starts_with(PREFIX.as_bytes()));
        if mount.shows_snapshots
            && is_ours
            && mount.store == store
            && matches!(rustix::fs::statfs(&mount.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
        {
            remove(&mount.point);
        }
    }
}
