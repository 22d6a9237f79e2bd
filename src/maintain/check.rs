//! Verifies every checksum, reference and count, in memory that does not grow with the store.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::walk::{Step, walk};
use super::{Progress, Watch, chunks, entries, extents, inodes, references};
use crate::disk::Access;
use crate::disk::header::{self, Found};
use crate::error::{Damage, Error, Result};
use crate::fs::{Caller, Fs, REPAIR_MARK};
use crate::meta::{Chore, Chunk, Ino, Inode, Kind, Reference, Totals, Usage};
use crate::segments::{ChunkId, SegmentId};
use crate::text::escape;

const MAX_PROBLEMS: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub files: u64,
    pub chunks: u64,
    pub verified_bytes: u64,
    /// Paths, from the root, of files with data that cannot be read.
    pub damaged_files: Vec<String>,
    /// The same, where a repair has already reported the loss.
    pub lost_files: Vec<String>,
    pub problems: Vec<String>,
    /// Counts that could not be verified because they kept changing.
    pub unverified: u64,
    /// What `--repair` did.
    pub repairs: Vec<String>,
    /// `--repair` could not save everything.
    pub has_losses: bool,
    /// A file that holds metadata is damaged.
    #[serde(skip)]
    pub metadata_is_damaged: bool,
    /// Commits that were durable cannot be read.
    #[serde(skip)]
    pub has_lost_commits: bool,
    #[serde(skip)]
    pub damaged_chunks: Vec<ChunkId>,
    /// Rows contradict each other.
    #[serde(skip)]
    pub inconsistent: bool,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.damaged_files.is_empty()
    }

    fn problem(&mut self, text: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(text);
        }
    }
}

struct Checker<'a> {
    fs: &'a Fs,
    report: Report,
    /// True where the loss is already known.
    affected: HashMap<Ino, bool>,
    totals: Totals,
    live: BTreeMap<SegmentId, u64>,
    usage: BTreeMap<String, Usage>,
    /// Each link that an inode claims adds the inode's hash, and each entry takes it away again.
    links: u64,
    /// Each inode but the root and the orphans, less those that a walk reaches.
    unreached: i64,
}

pub fn check(fs: &Fs, watch: Watch) -> Result<Report> {
    let (report, affected, totals, live, usage) = Default::default();
    let mut checker = Checker { fs, report, affected, totals, live, usage, links: 0, unreached: 0 };
    match checker.run(watch) {
        Err(Error::Damaged(damage)) => {
            checker.report.inconsistent = true;
            checker.report.problem(damage.to_string());
        }
        result => result?,
    }
    Ok(checker.report)
}

/// `Err` with the complaint unless `holds`.
fn ensure(holds: bool, complaint: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Refused(complaint.into())) }
}

impl Checker<'_> {
    fn run(&mut self, watch: Watch) -> Result<()> {
        let fs = self.fs;
        if let Err(error) = fs.check_intact() {
            self.report.problem(error.to_string());
        }
        fs.segments.close_files();
        self.check_header()?;
        self.report.has_lost_commits = fs.lost_commits.is_some();
        for damage in fs.tables.verify()?.into_iter().chain(fs.lost_commits.clone()) {
            self.report.metadata_is_damaged = true;
            self.report.problem(damage);
        }
        let version = fs.version();
        let total = fs.meta().live_segments().map(|row| Ok(row?.1)).sum::<Result<u64>>()?;
        let mut tick = |done: u64| watch(Progress { done: done.min(total), total, saved: 0 });
        for row in chunks(fs, 0) {
            let (id, chunk) = row?;
            self.check_payload(id, &chunk)?;
            self.judge(version, format_args!("chunk {}", id.0), |checker| {
                checker.check_chunk(id, &chunk)
            })?;
            tick(self.report.verified_bytes)?;
        }
        for row in inodes(fs) {
            let (ino, inode) = row?;
            self.judge(version, format_args!("inode {}", ino.0), |checker| {
                checker.check_inode(ino, &inode)
            })?;
            tick(total)?;
        }
        self.name_files(&mut || tick(total))?;
        self.report.files = self.totals.files;
        self.judge(version, format_args!("the store"), Self::check_totals)
    }

    /// Records a failed comparison, unless the store has changed under it.
    fn judge(
        &mut self,
        version: u64,
        what: std::fmt::Arguments,
        compare: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match compare(self) {
            Err(Error::Refused(_) | Error::Posix(_)) if self.fs.version() != version => {
                self.report.unverified += 1
            }
            Err(complaint @ (Error::Refused(_) | Error::Posix(_))) => {
                self.report.inconsistent = true;
                self.report.problem(format!("{what}: {complaint}"));
            }
            result => result?,
        }
        Ok(())
    }

    fn check_header(&mut self) -> Result<()> {
        let disk = &*self.fs.disk;
        if disk.open(REPAIR_MARK).is_ok() && self.fs.access == Access::ReadOnly {
            self.report.inconsistent = true;
            self.report.problem("a repair was cut short".into());
        }
        let damaged = match header::probe(disk, true) {
            Ok(Found::Store(_, damaged)) => damaged,
            _ => header::NAMES.into(),
        };
        for name in damaged {
            self.report.problem(format!("{name} is damaged or missing"));
            if self.fs.check_writable().is_ok() {
                header::Header { salt: self.fs.salt }.write(disk, name)?;
            }
        }
        Ok(())
    }

    fn check_payload(&mut self, id: ChunkId, chunk: &Chunk) -> Result<()> {
        let mut stored = chunk.stored.clone().filter(|_| !chunk.lost);
        let mut is_damaged = chunk.lost;
        while let Some(now) = stored.take() {
            let Err(error) = self.fs.segments.read(id, now.place) else {
                self.report.verified_bytes += u64::from(now.place.size);
                break;
            };
            // On a live mount it may have moved or died since its row was read.
            stored = self.fs.meta().find_chunk(id)?.and_then(|chunk| chunk.stored);
            if stored.take_if(|stored| stored.place == now.place).is_some() {
                is_damaged = true;
                self.report.damaged_chunks.push(id);
                self.report.problem(format!("chunk {}: {error}", id.0));
            }
        }
        for reference in is_damaged.then(|| references(self.fs, id)).into_iter().flatten() {
            *self.affected.entry(reference?.ino).or_insert(true) &= chunk.lost;
        }
        self.report.chunks += 1;
        Ok(())
    }

    fn check_chunk(&mut self, id: ChunkId, chunk: &Chunk) -> Result<()> {
        self.totals.count_chunk(chunk, 1);
        self.totals.next_chunk = id.0 + 1;
        if let Some(stored) = &chunk.stored {
            *self.live.entry(stored.place.segment).or_default() += u64::from(stored.place.size);
            self.usage.entry(stored.codec_name()).or_default().add(chunk.usage(), 1);
        }
        let mut refs = 0;
        for reference in references(self.fs, id) {
            let Reference { ino, extent } = reference?;
            refs += u64::from(extent.slice.len);
            ensure(
                self.fs.meta().extent_ending_at(ino, extent.end())? == Some(extent),
                "a reference has no extent",
            )?;
            ensure(self.fs.meta().find_inode(ino)?.is_some(), "an extent has no inode")?;
            ensure(
                chunk.stored.as_ref().is_none_or(|stored| extent.slice.end().0 <= stored.len),
                "an extent lies outside it",
            )?;
        }
        ensure(refs == chunk.refs && refs > 0, "its count of references is wrong")
    }

    fn check_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let fs = self.fs;
        let weight = |ino: Ino| xxh3_64(&ino.0.to_le_bytes());
        self.totals.count_inode(inode, 1);
        self.totals.next_ino = ino.0 + 1;
        let links = if inode.kind == Kind::Directory {
            u32::from(inode.nlink > 0 && ino != Ino::ROOT)
        } else {
            inode.nlink
        };
        self.links = self.links.wrapping_add(weight(ino).wrapping_mul(links.into()));
        self.unreached += i64::from(inode.nlink > 0);
        ensure(
            inode.nlink > 0 || fs.meta().has_chore(Chore::Orphan, ino.0)?,
            "it has no links and is not due for deletion",
        )?;
        if inode.kind == Kind::Directory {
            let (mut count, mut nlink) = (0, 2);
            for entry in entries(fs, ino) {
                let (entry, meta) = (entry?, fs.meta());
                let child = meta.find_inode(entry.ino)?.filter(|child| child.kind == entry.kind);
                self.links = self.links.wrapping_sub(weight(entry.ino));
                (count, nlink) = (count + 1, nlink + u32::from(entry.kind == Kind::Directory));
                ensure(
                    child.is_some_and(|child| child.kind != Kind::Directory || child.parent == ino),
                    "an entry has no inode",
                )?;
                ensure(
                    entry.serial < inode.next_serial
                        && meta.entry(ino, &entry.name)? == Some(entry),
                    "an entry is not indexed",
                )?;
            }
            return ensure(
                count == inode.entries && (inode.nlink == nlink || inode.nlink + count as u32 == 0),
                "its entries are miscounted",
            );
        }
        let (mut mapped, mut end) = (0, 0);
        for extent in extents(fs, ino) {
            let (extent, meta) = (extent?, fs.meta());
            ensure(extent.start >= end, "its extents overlap")?;
            ensure(meta.has_reference(&Reference { ino, extent })?, "an extent has no reference")?;
            ensure(meta.find_chunk(extent.slice.chunk)?.is_some(), "an extent has no chunk")?;
            (mapped, end) = (mapped + u64::from(extent.slice.len), extent.end());
        }
        ensure(
            mapped == inode.mapped && (end <= inode.size || inode.is_trimming),
            "its extents do not match its size",
        )
    }

    fn name_files(&mut self, tick: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        // Rows that contradict each other may form a cycle, which a walk would never leave.
        let limit = self.totals.inodes as usize;
        walk(self.fs, &Caller::default(), Ino::ROOT, |visit| {
            if visit.depth > limit && self.report.inconsistent {
                return Err(Damage::Rows("the directories form a cycle".into()).into());
            }
            self.unreached -= i64::from(matches!(visit.step, Step::Enter | Step::Leaf));
            if let Some(is_known) = self.affected.get(&visit.ino) {
                let list = if *is_known {
                    &mut self.report.lost_files
                } else {
                    &mut self.report.damaged_files
                };
                list.push(escape(visit.path));
            }
            tick()
        })
    }

    fn check_totals(&mut self) -> Result<()> {
        let meta = self.fs.meta();
        let (found, kept) = (self.totals, meta.totals);
        ensure(meta.find_inode(Ino::ROOT)?.is_some(), "it has no root directory")?;
        ensure(self.links == 0, "link counts do not match the entries")?;
        ensure(self.unreached == 0, "some inodes cannot be reached from the root")?;
        ensure(
            found.next_ino <= kept.next_ino && found.next_chunk <= kept.next_chunk,
            "numbers would be given out twice",
        )?;
        let Totals { next_ino, next_chunk, hashed_dead, cold_mark, .. } = kept;
        ensure(
            kept == Totals { next_ino, next_chunk, hashed_dead, cold_mark, ..found },
            "its totals are wrong",
        )?;
        ensure(
            meta.live_segments().collect::<Result<BTreeMap<_, _>>>()? == self.live,
            "the live bytes of segments are miscounted",
        )?;
        ensure(
            meta.usage().collect::<Result<BTreeMap<_, _>>>()? == self.usage,
            "the usage of codecs is miscounted",
        )
    }
}
