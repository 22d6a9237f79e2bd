//! Verifies every checksum, reference and count, in memory that does not grow with the store.

mod recount;
mod report;
mod snapshots;

use std::collections::HashMap;
use std::fmt::Arguments;

use rustix::io::Errno;

use self::recount::{Compared, Finding, Recount};
pub use self::report::Report;
use self::snapshots::Unreadables;
use super::walk::{Step, walk};
use super::{Progress, Watch, rows};
use crate::disk::Access;
use crate::disk::headers::{self, Found};
use crate::error::{Damage, Error, Result, unless_unreadable};
use crate::fs::Caller;
use crate::meta::{Chunk, Ino, Reference, Saved, SnapshotId};
use crate::segments::ChunkId;
use crate::store::{REPAIR_MARK, Store};
use crate::text::escape;

/// Why some of a file's data cannot be read.
#[derive(Clone, Copy)]
enum Unreadable {
    /// A repair has reported all of it.
    KnownLoss,
    NewDamage,
}

struct Checker<'a> {
    store: &'a Store,
    watch: Watch<'a>,
    report: Report,
    unreadable_files: HashMap<Ino, Unreadable>,
    new_damage: Unreadables,
    known_losses: Unreadables,
    recount: Recount<'a>,
    /// Taken before the first row was read.
    first_version: u64,
    bytes_to_verify: u64,
}

pub fn check(store: &Store, watch: Watch) -> Result<Report> {
    let mut checker = Checker {
        store,
        watch,
        report: Report::default(),
        unreadable_files: HashMap::new(),
        new_damage: Unreadables::default(),
        known_losses: Unreadables::default(),
        recount: Recount::new(store),
        first_version: 0,
        bytes_to_verify: 0,
    };
    match checker.run() {
        Err(Error::Damaged(damage)) => checker.report.add_contradiction(damage.to_string()),
        result => result?,
    }
    Ok(checker.report)
}

impl Checker<'_> {
    fn run(&mut self) -> Result<()> {
        self.check_files()?;
        self.first_version = self.store.version();
        for row in self.store.meta().live_segments() {
            let (_, live_bytes) = row?;
            self.bytes_to_verify += live_bytes;
        }
        for row in rows::all_chunks(self.store) {
            let (id, chunk) = row?;
            self.check_payload(id, &chunk)?;
            let outcome = self.recount.add_chunk(id, &chunk);
            self.judge(format_args!("chunk {}", id.0), outcome)?;
            self.report_progress(self.report.verified_bytes)?;
        }
        for row in rows::inodes(self.store) {
            let (ino, inode) = row?;
            let outcome = self.recount.add_inode(ino, &inode);
            self.judge(format_args!("inode {}", ino.0), outcome)?;
            self.report_progress(self.bytes_to_verify)?;
        }
        self.walk_tree()?;
        self.walk_removed_trees()?;
        self.check_saved_rows()?;
        self.name_unreadable_files_of_snapshots()?;
        self.report.files = self.recount.totals().files;
        let outcome = self.recount.compare_totals();
        self.judge(format_args!("the store"), outcome)
    }

    fn report_progress(&mut self, done: u64) -> Result<()> {
        let total = self.bytes_to_verify;
        (self.watch)(Progress { done: done.min(total), total, saved: 0 })
    }

    /// Records a contradiction, unless the store has changed under the comparison.
    fn judge(&mut self, subject: Arguments, outcome: Compared) -> Result<()> {
        match outcome {
            Ok(()) => {}
            Err(Finding::Error(error)) => return Err(error),
            Err(Finding::Contradiction(_)) if self.store.version() != self.first_version => {
                self.report.unverified += 1;
            }
            Err(Finding::Contradiction(complaint)) => {
                self.report.add_contradiction(format!("{subject}: {complaint}"));
            }
        }
        Ok(())
    }

    /// The store's directory, the header and the metadata files.
    fn check_files(&mut self) -> Result<()> {
        let store = self.store;
        match store.check_intact() {
            Ok(()) => {}
            Err(error) if error.is_temporary() => return Err(error),
            Err(error) => self.report.add_problem(error.to_string()),
        }
        store.segments().close_files();
        let has_mark =
            unless_unreadable(store.disk().open_if_present(REPAIR_MARK))?.flatten().is_some();
        if has_mark && store.access() == Access::ReadOnly {
            self.report.add_contradiction("a repair was cut short".into());
        }
        self.check_header()?;
        let mut damage = store.tables().verify()?;
        if let Some(lost) = store.lost_commits() {
            self.report.has_lost_commits = true;
            damage.push(lost.to_string());
        }
        for text in damage {
            self.report.metadata_is_damaged = true;
            self.report.add_problem(text);
        }
        Ok(())
    }

    fn check_header(&mut self) -> Result<()> {
        let disk = self.store.disk();
        let damaged = match unless_unreadable(headers::probe_leniently(disk))? {
            Some(Found::Store(twins)) => twins.damaged,
            _ => headers::NAMES.into(),
        };
        for name in damaged {
            self.report.add_problem(format!("{name} is damaged or missing"));
            if self.store.check_writable().is_ok() {
                self.store.header().write_twin(disk, name)?;
            }
        }
        Ok(())
    }

    fn check_payload(&mut self, id: ChunkId, chunk: &Chunk) -> Result<()> {
        self.report.chunks += 1;
        if chunk.lost {
            return self.note_unreadable(id, Unreadable::KnownLoss);
        }
        let Some(stored) = &chunk.stored else { return Ok(()) };
        match self.store.chunks().verify(id, stored.place) {
            Ok(Some(place)) => self.report.verified_bytes += u64::from(place.size),
            Ok(None) => {}
            Err(error) if error.is_temporary() => return Err(error),
            Err(error) => {
                self.report.damaged_chunks.push(id);
                self.report.add_problem(format!("chunk {}: {error}", id.0));
                self.note_unreadable(id, Unreadable::NewDamage)?;
            }
        }
        Ok(())
    }

    fn note_unreadable(&mut self, id: ChunkId, why: Unreadable) -> Result<()> {
        for reference in rows::references(self.store, id) {
            let Reference { ino, extent } = reference?;
            let unreadables = match why {
                Unreadable::KnownLoss => &mut self.known_losses,
                Unreadable::NewDamage => &mut self.new_damage,
            };
            unreadables.add(&self.store.meta(), id, ino, extent.start..extent.end())?;
            let known = self.unreadable_files.entry(ino).or_insert(why);
            if let Unreadable::NewDamage = why {
                *known = why;
            }
        }
        Ok(())
    }

    fn check_saved_rows(&mut self) -> Result<()> {
        let store = self.store;
        for table in Saved::TABLES {
            for row in rows::saved(store, table) {
                let (key, row) = row?;
                let ino = key.inode()?;
                let outcome = snapshots::check_saved_row(&store.meta(), ino, &row);
                self.judge_saved(ino, row.tag(), outcome)?;
            }
        }
        for changed in rows::changed(store, SnapshotId(0)..SnapshotId(u64::MAX)) {
            let changed = changed?;
            let outcome = snapshots::check_changed(&store.meta(), changed);
            self.judge_saved(changed.ino, changed.tag, outcome)?;
        }
        Ok(())
    }

    fn judge_saved(&mut self, ino: Ino, tag: SnapshotId, outcome: Compared) -> Result<()> {
        if outcome.is_err() {
            let snapshots = self.store.meta().snapshots.clone();
            let reader = snapshots.last_reader(ino, tag).and_then(|id| snapshots.get(id));
            let name = reader.map_or("that was deleted".into(), |reader| escape(&reader.name));
            self.judge(format_args!("inode {} of the snapshot {name}", ino.0), outcome)?;
        }
        self.report_progress(self.bytes_to_verify)
    }

    fn name_unreadable_files_of_snapshots(&mut self) -> Result<()> {
        let snapshots = self.store.meta().snapshots.clone();
        let progress =
            Progress { done: self.bytes_to_verify, total: self.bytes_to_verify, saved: 0 };
        for snapshot in snapshots.all() {
            let mut paths_of = |unreadables: &Unreadables| {
                match unreadables.paths_in(self.store, snapshot, &mut |_| (self.watch)(progress)) {
                    // It has been deleted meanwhile.
                    Err(Error::Posix(Errno::STALE)) => Ok(Vec::new()),
                    result => result,
                }
            };
            let damaged = paths_of(&self.new_damage)?;
            let mut lost = paths_of(&self.known_losses)?;
            lost.retain(|path| damaged.binary_search(path).is_err());
            self.report.damaged_files.extend(damaged);
            self.report.lost_files.extend(lost);
        }
        Ok(())
    }

    fn walk_removed_trees(&mut self) -> Result<()> {
        for top in std::mem::take(&mut self.recount.removed_trees) {
            walk(self.store, &Caller::default(), top, |visit| {
                if visit.depth > 0 && matches!(visit.step, Step::Enter | Step::Leaf) {
                    self.recount.inodes_in_removed_trees += 1;
                }
                self.refuse_cycle(visit.depth)
            })?;
        }
        Ok(())
    }

    /// Rows that contradict each other may form a cycle, which a walk would never leave.
    fn refuse_cycle(&self, depth: usize) -> Result<()> {
        if depth as u64 > self.recount.totals().inodes && self.report.inconsistent {
            return Err(Damage::Rows("the directories form a cycle".into()).into());
        }
        Ok(())
    }

    /// Counts the inodes that have a name, and finds the paths of the unreadable files.
    fn walk_tree(&mut self) -> Result<()> {
        walk(self.store, &Caller::default(), Ino::ROOT, |visit| {
            self.refuse_cycle(visit.depth)?;
            if matches!(visit.step, Step::Enter | Step::Leaf) {
                self.recount.note_reached();
            }
            match self.unreadable_files.get(&visit.ino) {
                Some(Unreadable::KnownLoss) => self.report.lost_files.push(escape(visit.path)),
                Some(Unreadable::NewDamage) => self.report.damaged_files.push(escape(visit.path)),
                None => {}
            }
            self.report_progress(self.bytes_to_verify)
        })
    }
}
