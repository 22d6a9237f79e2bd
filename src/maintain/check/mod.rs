//! Verifies every checksum, reference and count, in memory that does not grow with the store.

mod recount;
mod report;

use std::collections::HashMap;
use std::fmt::Arguments;

use self::recount::{Finding, Recount};
pub use self::report::Report;
use super::walk::{Step, walk};
use super::{Progress, Watch, rows};
use crate::disk::Access;
use crate::disk::headers::{self, Found};
use crate::error::{Damage, Error, Result, unless_unreadable};
use crate::fs::Caller;
use crate::meta::{Chunk, Ino};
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
        self.report.files = self.recount.totals().files;
        let outcome = self.recount.compare_totals();
        self.judge(format_args!("the store"), outcome)
    }

    fn report_progress(&mut self, done: u64) -> Result<()> {
        let total = self.bytes_to_verify;
        (self.watch)(Progress { done: done.min(total), total, saved: 0 })
    }

    /// Records a contradiction, unless the store has changed under the comparison.
    fn judge(
        &mut self,
        subject: Arguments,
        outcome: std::result::Result<(), Finding>,
    ) -> Result<()> {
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
            let known = self.unreadable_files.entry(reference?.ino).or_insert(why);
            if let Unreadable::NewDamage = why {
                *known = why;
            }
        }
        Ok(())
    }

    /// Counts the inodes that have a name, and finds the paths of the unreadable files.
    fn walk_tree(&mut self) -> Result<()> {
        // Rows that contradict each other may form a cycle, which a walk would never leave.
        let deepest_possible = self.recount.totals().inodes as usize;
        walk(self.store, &Caller::default(), Ino::ROOT, |visit| {
            if visit.depth > deepest_possible && self.report.inconsistent {
                return Err(Damage::Rows("the directories form a cycle".into()).into());
            }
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
