//! The snapshot commands, as messages and as work. On a mount they also keep the kernel's caches right.

mod restoring;

use std::collections::HashSet;
use std::time::SystemTime;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::commands::{Emit, Output, Reply};
use super::flusher::Flusher;
use super::mounts;
use super::snapshot_mount::SnapshotMount;
use super::view::View;
use crate::error::{Error, Result};
use crate::fs::{Caller, SNAPSHOTS_NAME, SnapshotName, format_time};
use crate::fuse::Connection;
use crate::maintain::snapshots::diff::diff;
use crate::maintain::snapshots::keep::Keep;
use crate::maintain::{Maintenance, walk};
use crate::meta::{Ino, SnapshotId, Tree};
use crate::store::Effort;
use crate::text::escape;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum SnapshotCommand {
    Create {
        name: Option<Vec<u8>>,
        keep: Option<Keep>,
    },
    List,
    Delete {
        names: Vec<Vec<u8>>,
    },
    /// `None` is the live tree.
    Diff {
        from: Vec<u8>,
        to: Option<Vec<u8>>,
    },
    Restore {
        name: Vec<u8>,
    },
}

impl SnapshotCommand {
    pub fn changes_store(&self) -> bool {
        matches!(self, Self::Create { .. } | Self::Delete { .. } | Self::Restore { .. })
    }
}

/// The names of the fields, here and below, are keys of the JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Created {
    pub name: String,
    /// The automatic snapshots that were thinned out.
    pub deleted: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RestoreReport {
    /// The snapshot of what was replaced.
    pub replaced_in: String,
    /// The restored files that are no longer hard links of some live file.
    pub parted_links: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub time: String,
    pub is_automatic: bool,
    /// What deleting it frees. Only the store's owner is told.
    pub exclusive_bytes: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listing {
    pub snapshots: Vec<Listed>,
    /// What deleting all of them frees.
    pub held_bytes: Option<u64>,
    /// What deleted ones still hold.
    pub being_freed_bytes: Option<u64>,
}

/// The parts of a daemon that these commands need.
pub struct Mounted<'a> {
    pub connection: &'a Connection,
    pub flusher: &'a Flusher,
    pub snapshot_mount: &'a SnapshotMount,
    /// As `Mount::device`.
    pub device: &'a str,
}

pub struct Job<'a> {
    pub maintenance: &'a Maintenance,
    /// `None` on an unmounted store.
    pub mounted: Option<Mounted<'a>>,
    pub caller: &'a Caller,
    pub view: &'a View,
    /// From the root of the filesystem. It need not exist.
    pub path: &'a [u8],
}

impl Job<'_> {
    /// Gives the last reply. If `emit` fails, the work stops.
    pub fn run(&self, command: &SnapshotCommand, emit: Emit) -> Result<Reply> {
        self.permit(command)?;
        let output = Output::new(emit);
        match command {
            SnapshotCommand::Create { name, keep } => self.create(name.as_deref(), keep.as_ref()),
            SnapshotCommand::List => self.list(&output),
            SnapshotCommand::Delete { names } => self.delete(names).map(|()| Reply::Done),
            SnapshotCommand::Diff { from, to } => self.diff(from, to.as_deref(), &output),
            SnapshotCommand::Restore { name } => self.restore(name, &output),
        }
    }

    fn permit(&self, command: &SnapshotCommand) -> Result<()> {
        if self.caller.uid != 0 && !matches!(command, SnapshotCommand::List) {
            return Err(Error::Refused(
                "permission denied: only root and the user who mounted the store may do this"
                    .into(),
            ));
        }
        if !self.view.shows_all {
            return Err(Error::Refused(
                "this mount shows only part of the store: run this where all is mounted".into(),
            ));
        }
        if self.view.is_read_only && command.changes_store() {
            return Err(Errno::ROFS.into());
        }
        Ok(())
    }

    fn names_on_path(&self) -> Result<Vec<&[u8]>> {
        let names: Vec<_> =
            self.path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).collect();
        let fs = self.maintenance.fs();
        if names.len() > 1
            && names[0] == SNAPSHOTS_NAME
            && fs.meta().entry(Ino::ROOT, SNAPSHOTS_NAME)?.is_none()
        {
            return Err(Error::Refused(
                "this path lies in a snapshot: name the same place in the live tree".into(),
            ));
        }
        Ok(names)
    }

    /// Afterwards the store has all that was written before.
    fn fetch_dirty_pages(&self) -> Result<()> {
        let Some(mounted) = &self.mounted else { return Ok(()) };
        let since = SystemTime::now();
        if mounts::open_directory(mounted.device).is_some() {
            mounted.flusher.flush()?;
        } else {
            mounted.connection.fetch_all_dirty_pages(self.maintenance.fs());
        }
        mounted.connection.check_page_writes_since(since)
    }

    fn announce(&self, names: &[Vec<u8>]) {
        if let Some(mounted) = &self.mounted {
            mounted.snapshot_mount.announce(mounted.connection, names);
        }
    }

    fn create(&self, name: Option<&[u8]>, keep: Option<&Keep>) -> Result<Reply> {
        let fs = self.maintenance.fs();
        let name = name.map_or(SnapshotName::Automatic, SnapshotName::Given);
        fs.check_new_snapshot(name).or_else(|error| self.thin_to_make_room(error, name, keep))?;
        let created = self.fetch_dirty_pages().and_then(|()| fs.create_snapshot(name));
        let created = created.map_err(|error| self.thin_after_failure(error, keep))?;
        self.announce(std::slice::from_ref(&created.name));
        fs.commit()
            .map_err(|error| error.within("the snapshot is taken, but a crash would lose it"))?;
        let deleted = self.thin(keep)?;
        Ok(Reply::SnapshotCreated(Created { name: escape(&created.name), deleted }))
    }

    /// A store that has reached its limit must get out of that by the same command.
    fn thin_to_make_room(
        &self,
        error: Error,
        name: SnapshotName,
        keep: Option<&Keep>,
    ) -> Result<()> {
        let fs = self.maintenance.fs();
        if !fs.has_most_snapshots() || self.thin(keep)?.is_empty() {
            return Err(error);
        }
        fs.check_new_snapshot(name)
    }

    /// So must one whose disk is full.
    fn thin_after_failure(&self, error: Error, keep: Option<&Keep>) -> Error {
        if matches!(error, Error::NoSpace) {
            let _ = self.thin(keep);
        }
        error
    }

    /// Gives the names that it has deleted.
    fn thin(&self, keep: Option<&Keep>) -> Result<Vec<String>> {
        let Some(keep) = keep else { return Ok(Vec::new()) };
        let fs = self.maintenance.fs();
        if keep.unwanted(&fs.meta().snapshots).is_empty() {
            return Ok(Vec::new());
        }
        let names = fs.delete_chosen_snapshots(|snapshots| Ok(keep.unwanted(snapshots)))?;
        self.finish_deleting(&names)?;
        Ok(names.iter().map(|name| escape(name)).collect())
    }

    fn delete(&self, names: &[Vec<u8>]) -> Result<()> {
        self.maintenance.fs().delete_snapshots(names)?;
        self.finish_deleting(names)
    }

    /// An unmounted store has no background to leave the freeing to.
    fn finish_deleting(&self, names: &[Vec<u8>]) -> Result<()> {
        let fs = self.maintenance.fs();
        self.announce(names);
        fs.commit()?;
        if self.mounted.is_none() {
            let reclaimed = self.maintenance.reclaim(Effort::Quiet, &mut |_| Ok(()));
            reclaimed.or_else(Error::ignore_no_space)?;
        }
        Ok(())
    }

    fn list(&self, output: &Output) -> Result<Reply> {
        let fs = self.maintenance.fs();
        let mut space = None;
        if self.caller.uid == 0 {
            // Buffered data has no stored size yet. The list must still work on a store that takes no more writes.
            let _ = fs.commit();
            let mut watch = |progress| output.send_progress(progress);
            space = Some(self.maintenance.snapshot_space.measure(fs.store(), &mut watch)?);
        }
        let mut snapshots = Vec::new();
        for snapshot in fs.meta().snapshots.all() {
            let alone = space.as_ref().map(|space| space.held_alone.get(&snapshot.id));
            snapshots.push(Listed {
                name: escape(&snapshot.name),
                time: format_time(snapshot.time),
                is_automatic: snapshot.is_automatic,
                exclusive_bytes: alone.map(|bytes| bytes.copied().unwrap_or(0)),
            });
        }
        Ok(Reply::Snapshots(Listing {
            snapshots,
            held_bytes: space.as_ref().map(|space| space.held),
            being_freed_bytes: space.as_ref().map(|space| space.being_freed),
        }))
    }

    fn diff(&self, from: &[u8], to: Option<&[u8]>, output: &Output) -> Result<Reply> {
        let fs = self.maintenance.fs();
        let from = fs.find_snapshot(from)?.id;
        let to = to.map(|name| fs.find_snapshot(name)).transpose()?.map(|snapshot| snapshot.id);
        if to.is_none() {
            self.fetch_dirty_pages()?;
        }
        let top: Vec<u8> =
            self.names_on_path()?.iter().flat_map(|name| [b"/", *name].concat()).collect();
        let has_top =
            |tree: Tree| walk::resolve(fs.store(), self.caller, tree.root(), &HashSet::new(), &top);
        if has_top(from.tree()).is_err() {
            has_top(to.map_or(Tree::LIVE, SnapshotId::tree))?;
        }
        let differences = diff(fs, from, to, &top, &mut |progress| output.send_progress(progress));
        for difference in differences.map_err(explain_if_deleted)? {
            output.send(Reply::Difference(difference))?;
        }
        Ok(Reply::Done)
    }
}

fn explain_if_deleted(error: Error) -> Error {
    match error {
        Error::Posix(Errno::STALE) => Error::Refused("the snapshot was deleted meanwhile".into()),
        error => error,
    }
}
