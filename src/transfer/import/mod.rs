//! Copies or moves a tree of the host into a store. A name appears only once its file is whole, so running
//! the same import again is all that resuming takes.

mod attributes;
mod copy;
mod owners;
mod removal;

use std::path::Path;
use std::sync::Arc;

use super::cursor::Cursor;
use super::host::{Identity, Status};
use super::{Observer, Transferred, source};
use crate::codec::{Policy, Profile};
use crate::daemon::{mounts, stores};
use crate::error::{Context, Damage, Error, Result};
use crate::fs::{Caller, Fs};
use crate::maintain::Maintenance;
use crate::maintain::{Progress, optimize};
use crate::meta::{Chore, Ino};
use crate::store::Effort;
use crate::store::{Options, Timers};
use crate::text::show;
pub use owners::Owners;

/// Enough for the chunks of one batch of `--move` to be decoded once each.
const CACHE_SIZE: u64 = 64 << 20;

pub struct Import<'a> {
    pub source: &'a Path,
    pub store: &'a Path,
    pub profile: Profile,
    pub owners: Owners,
    /// Removes from the source what is safely stored.
    pub is_move: bool,
    /// Walks the source beforehand, so that progress has a total.
    pub wants_total: bool,
}

impl Import<'_> {
    /// Stores the tree under the profile, or under `balanced` if the profile is a slower one.
    pub fn copy(&self, observer: &mut dyn Observer) -> Result<Transferred> {
        let unreadable = format!("cannot read the directory {}", show(self.source));
        let root = Cursor::open(self.source).context(unreadable)?;
        self.refuse_slips()?;
        self.refuse_nesting()?;
        stores::refuse_if_disk_is_absent(self.store)?;
        let total = if self.wants_total { source::total_bytes(&root)? } else { 0 };
        self.with_store(self.profile.min(Profile::Balanced), |fs| {
            stores::remember_disk(self.store, fs, self.source);
            let store = Cursor::open(self.store).context(show(self.store))?;
            let has_orphans = fs.meta().chores(Chore::Orphan, 0).next().is_some();
            if has_orphans {
                // An interrupted import leaves its last file without a name.
                match Maintenance::new(fs).reclaim(Effort::Busy, &mut |_| Ok(())) {
                    Err(Error::NoSpace) => {}
                    result => result?,
                }
            }
            let progress = Progress { total, ..Progress::default() };
            copy::tree(fs, &root, &store, &self.owners, self.is_move, progress, observer)
        })
    }

    /// Takes the store on to `small`, `tight` or `archive`, whose large chunks only `optimize` makes.
    pub fn recompress(&self, observer: &mut dyn Observer) -> Result<()> {
        self.with_store(self.profile, |fs| {
            let mut watch = |progress| {
                observer.progress(progress);
                Ok(())
            };
            let caller = &Caller::default();
            let request =
                optimize::Request { caller, root: Ino::ROOT, policy: None, dry_run: false };
            let report = Maintenance::new(fs).optimize(&request, &mut watch)?;
            report.damaged.first().map_or(Ok(()), |path| {
                Err(Damage::Reported(format!("{path} is damaged in the store: run crimpfs check"))
                    .into())
            })
        })
    }

    fn with_store<T>(
        &self,
        profile: Profile,
        work: impl FnOnce(&Arc<Fs>) -> Result<T>,
    ) -> Result<T> {
        let policy = Policy::Profile(profile);
        let options =
            Options { create: true, policy, cache_size: CACHE_SIZE, ..Options::default() };
        let fs = stores::open(self.store, options)?;
        let timers = Timers::start(fs.store())?;
        let result = work(&fs);
        drop(timers);
        let closed = fs.close();
        result.and_then(|value| closed.map(|()| value))
    }

    fn refuse_slips(&self) -> Result<()> {
        let (source, store) = (show(self.source), show(self.store));
        if stores::is_store(self.source) {
            return Err(Error::Refused(format!(
                "the source {source} is a store: to copy files out of it, use crimpfs extract"
            )));
        }
        if let Some(mount) = mounts::holding(&mounts::absolute(self.store)?)? {
            return Err(Error::Refused(format!(
                "the destination {store} is inside the crimpfs mount {}: copy into a mount with cp -a",
                show(&mount.point)
            )));
        }
        Ok(())
    }

    fn refuse_nesting(&self) -> Result<()> {
        let (source, store) = (show(self.source), show(self.store));
        if is_inside(self.store, self.source)? {
            Err(Error::Refused(format!(
                "the store {store} is inside the source {source}: put it somewhere else"
            )))
        } else if is_inside(self.source, self.store)? {
            Err(Error::Refused(format!("the source {source} is inside the store {store}")))
        } else {
            Ok(())
        }
    }
}

/// Whether `inner`, which need not exist, is `outer` or lies below it.
pub(super) fn is_inside(inner: &Path, outer: &Path) -> Result<bool> {
    let identity = |path: &Path| rustix::fs::stat(path).ok().map(|stat| Identity::of(&stat));
    let Some(outer) = identity(outer) else { return Ok(false) };
    Ok(mounts::absolute(inner)?.ancestors().any(|above| identity(above) == Some(outer)))
}

/// A directory of the source, and its twin in the store.
struct Folder {
    path: Vec<u8>,
    ino: Ino,
    /// As it was before any name was removed from it.
    status: Status,
}
