//! Copies files out of a store, whole or damaged, without writing to it. Everything is made through the
//! descriptor of its directory under a name that was checked, so nothing lands outside the destination.

mod attributes;
mod protection;
mod selection;
mod tree;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cursor::Cursor;
use super::host::Identity;
use super::import::is_inside;
use super::{Observer, Transferred};
use crate::daemon::stores;
use crate::disk::Access;
use crate::error::{Damage, Error, Result, describe};
use crate::fs::Fs;
use crate::meta::Tree;
use crate::store::Options;
use crate::text::show;
use selection::Selection;

pub struct Extract<'a> {
    pub store: &'a Path,
    pub destination: &'a Path,
    /// From the store's root. With none, everything is extracted.
    pub paths: &'a [PathBuf],
    /// `None` for the live tree.
    pub snapshot: Option<&'a [u8]>,
    /// Walks the tree beforehand, so that progress has a total.
    pub wants_total: bool,
}

impl Extract<'_> {
    pub fn run(&self, observer: &mut dyn Observer) -> Result<Transferred> {
        let (store, destination) = (show(self.store), show(self.destination));
        if is_inside(self.destination, self.store)? {
            let text = format!("the destination {destination} is inside the store {store}");
            return Err(Error::Refused(text));
        }
        if stores::is_store(self.destination) {
            return Err(Error::Refused(format!(
                "the destination {destination} is a store: to copy files into it, use crimpfs import"
            )));
        }
        // The observer hears of all damage, which the log would only repeat.
        crate::daemon::logging::turn_off();
        let fs = self.open(observer)?;
        let tree = match self.snapshot {
            Some(name) => fs.find_snapshot(name)?.id.tree(),
            None => Tree::LIVE,
        };
        let mut selection = Selection::new(tree.root(), self.paths.is_empty());
        for path in self.paths.iter().map(|path| path.as_os_str().as_bytes()) {
            if let Err(error) = selection.add(&fs, path) {
                observer
                    .problem(&super::join(b"", path.strip_prefix(b"/").unwrap_or(path)), &error);
            }
        }
        if selection.is_empty() {
            return Ok(Transferred::default());
        }
        let unusable = |error: std::io::Error| {
            Error::Refused(format!(
                "cannot write to the directory {destination}: {}",
                describe(&error)
            ))
        };
        std::fs::create_dir_all(self.destination).map_err(unusable)?;
        let is_fresh = self.destination.read_dir().map_err(unusable)?.next().is_none();
        let job = tree::Job {
            fs: &fs,
            store: Identity::of(&rustix::fs::stat(self.store)?),
            selection: &selection,
            total: if self.wants_total { selection.bytes(&fs) } else { 0 },
            is_fresh,
        };
        let transferred = job.run(Cursor::open(self.destination).map_err(unusable)?, observer)?;
        // Files that a lost commit would have named leave no other trace.
        for damage in fs.store().tables().verify().unwrap_or_else(|error| vec![error.to_string()]) {
            observer.problem(b"", &Damage::Reported(damage).into());
        }
        Ok(transferred)
    }

    fn open(&self, observer: &mut dyn Observer) -> Result<Arc<Fs>> {
        let options = Options { access: Access::ReadOnly, ..Options::default() };
        match stores::open(self.store, options.clone()) {
            Err(error @ Error::Damaged(_)) => {
                let disk = stores::lock(self.store, Access::ReadOnly)?;
                let fs = Fs::open(disk, Options { repair: true, ..options });
                fs.inspect(|_| observer.problem(b"", &error)).map_err(|_| error)
            }
            result => result,
        }
    }
}
