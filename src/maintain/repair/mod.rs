//! Makes a damaged store whole again, keeping each file that it replaces.
//!
//! Data that cannot be read stays mapped to a chunk marked as lost, so it reads as EIO and never as a hole.

mod rebuild_indexes;
mod rebuild_snapshots;
mod rebuild_tree;

use std::collections::HashSet;
use std::sync::Arc;

use self::rebuild_indexes::rebuild_indexes;
use self::rebuild_snapshots::rebuild_snapshots;
use self::rebuild_tree::rebuild_tree;
use super::Watch;
use super::check::{Report, check};
use crate::disk::headers::{self, Found};
use crate::disk::{self, Access, Disk};
use crate::error::{Context, Damage, Error, Result, unless_unreadable};
use crate::fs::Fs;
use crate::meta::{FILES, Tables, Time, Txn};
use crate::segments::SegmentId;
use crate::store::{Need, Options, REPAIR_MARK, Store};

/// Checks a store that is not in use. Metadata too damaged to open is a finding, not an error.
pub fn check_store(disk: &Arc<dyn Disk>, watch: Watch) -> Result<Report> {
    let options = Options { access: Access::ReadOnly, workers: 0, ..Options::default() };
    match Store::open(Arc::clone(disk), &options) {
        Err(Error::Damaged(damage)) => {
            let mut report = Report::default();
            report.add_contradiction(damage.to_string());
            Ok(report)
        }
        store => check(&*store?, watch),
    }
}

/// Gives what was found, with what was done about it.
pub fn repair(disk: &Arc<dyn Disk>, watch: Watch) -> Result<Report> {
    let Found::Store(twins) = headers::probe_leniently(&**disk)? else {
        return Err(Error::Refused("it is not a crimpfs store".into()));
    };
    let mut repair = Repair {
        disk,
        salt: twins.header.salt(),
        began: Time::now().secs,
        done: Vec::new(),
        has_losses: false,
    };
    for name in &twins.damaged {
        repair.keep_a_copy(name)?;
        twins.header.write_twin(&**disk, name)?;
        repair.done.push(format!("rewrote {name} from its twin"));
    }
    let mut report = check_store(disk, watch)?;
    if !report.is_clean() {
        report = repair.repair_contents(report, watch)?;
    }
    for name in &twins.damaged {
        report.problems.push(format!("{name} is damaged or missing"));
    }
    Ok(Report { repairs: repair.done, has_losses: repair.has_losses, ..report })
}

/// One transaction of a repair.
fn step<T>(store: &Store, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
    store.change(Need::Keep, work)
}

struct Repair<'a> {
    disk: &'a Arc<dyn Disk>,
    salt: u64,
    /// Seconds since 1970, for the names of the files that are kept.
    began: i64,
    /// In words, for the user.
    done: Vec<String>,
    has_losses: bool,
}

impl Repair<'_> {
    fn repair_contents(&mut self, before: Report, watch: Watch) -> Result<Report> {
        let touches_metadata = before.inconsistent || before.metadata_is_damaged;
        if before.has_lost_commits {
            self.note_loss("lost the changes of the damaged commit and those after it".into());
        }
        if touches_metadata {
            for name in FILES {
                self.keep_a_copy(name)?;
            }
            self.mark_as_unfinished()?;
        }
        let fs = self.open_or_salvage()?;
        let store = fs.store();
        self.repair_rows(&fs, &before, watch)?;
        // Reclaim would delete these, and they may hold the data of whatever the metadata has lost.
        let unreferenced =
            if touches_metadata { unreferenced_segments(store)? } else { Vec::new() };
        store.force_commit()?;
        store.close()?;
        for segment in unreferenced {
            self.set_aside(&segment.file_name())?;
        }
        let after = check(store, watch)?;
        if !after.is_clean() {
            let problems = after.problems.join("; ");
            return Err(Damage::Rows(format!("the repair did not succeed: {problems}")).into());
        }
        self.disk.remove(REPAIR_MARK).context(REPAIR_MARK)?;
        self.sync_directory()?;
        if touches_metadata {
            self.done.push("restored both copies of the metadata".into());
        }
        Ok(self.combine(before, after))
    }

    /// Keeps mounts out. Marking chunks as lost needs none of this, since each step leaves a whole tree. So on a full
    /// disk the user can still mount, and delete what the repair lacks the room for.
    fn mark_as_unfinished(&self) -> Result<()> {
        self.disk.create(REPAIR_MARK).context(REPAIR_MARK)?;
        self.sync_directory()
    }

    fn open_or_salvage(&mut self) -> Result<Arc<Fs>> {
        match self.open() {
            Err(Error::Damaged(_)) => {
                self.note_loss(
                    "both copies of the metadata were damaged: rows were salvaged, and some files may be older \
                     or missing"
                        .into(),
                );
                Tables::salvage(Arc::clone(self.disk), self.salt)?;
                self.open()
            }
            opened => opened,
        }
    }

    fn open(&self) -> Result<Arc<Fs>> {
        let options = Options { repair: true, workers: 0, ..Options::default() };
        let fs = Fs::open(Arc::clone(self.disk), options)?;
        fs.store().tables().verify()?;
        Ok(fs)
    }

    fn repair_rows(&mut self, fs: &Fs, before: &Report, watch: Watch) -> Result<()> {
        let store = fs.store();
        let mut found = check(store, watch)?;
        if found.inconsistent || before.inconsistent {
            self.mark_as_unfinished()?;
            rebuild_indexes(store)?;
            for loss in [rebuild_snapshots(fs)?, rebuild_tree(fs)?].concat() {
                self.note_loss(loss);
            }
            found = check(store, watch)?;
        }
        for id in found.damaged_chunks {
            step(store, |txn| txn.update_chunk(id, |chunk| chunk.lost = true))?;
        }
        Ok(())
    }

    /// The problems as they were found, and the counts as they are now.
    fn combine(&mut self, before: Report, mut after: Report) -> Report {
        let mut newly_lost = std::mem::take(&mut after.lost_files);
        let known: HashSet<&String> = before.lost_files.iter().collect();
        newly_lost.retain(|path| !known.contains(path));
        for path in &newly_lost {
            self.note_loss(format!(
                "lost data of {path}, which reads as an I/O error until it is overwritten"
            ));
        }
        Report {
            problems: before.problems,
            damaged_files: newly_lost,
            lost_files: before.lost_files,
            ..after
        }
    }

    fn note_loss(&mut self, text: String) {
        self.has_losses = true;
        self.done.push(text);
    }

    fn kept_name(&self, name: &str) -> String {
        format!("replaced-{}-{name}", self.began)
    }

    /// Does nothing if the file is missing or empty, or cannot be opened.
    fn keep_a_copy(&mut self, name: &str) -> Result<()> {
        if unless_unreadable(self.disk.size_of(name))?.unwrap_or(0) == 0 {
            return Ok(());
        }
        let from = self.disk.open(name).context_of_read(name)?;
        let kept = self.kept_name(name);
        disk::write_whole(&**self.disk, &kept, |to| disk::copy(&*from, to).context_of_read(name))?;
        self.done.push(format!("kept the old {name} as {kept}"));
        Ok(())
    }

    fn set_aside(&mut self, name: &str) -> Result<()> {
        let kept = self.kept_name(name);
        self.disk.rename(name, &kept).context(name)?;
        self.done.push(format!("kept the unreferenced {name} as {kept}"));
        Ok(())
    }

    fn sync_directory(&self) -> Result<()> {
        disk::sync(self.disk.sync(), "the store's directory")
    }
}

/// The sealed segments that hold something, but no live chunk.
fn unreferenced_segments(store: &Store) -> Result<Vec<SegmentId>> {
    let mut sizes = store.segments().sizes();
    sizes.pop_last();
    let mut unreferenced = Vec::new();
    for (id, size) in sizes {
        if size > 0 && store.meta().live(id)? == 0 {
            unreferenced.push(id);
        }
    }
    Ok(unreferenced)
}
