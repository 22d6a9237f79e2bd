//! Creating a store, recovering it when it opens, and closing it.

use std::sync::Arc;

use super::admission::Admission;
use super::chunks::Chunks;
use super::commits::{Commits, Progress};
use super::compactor::Compactor;
use super::encoders::Encoders;
use super::features::Features;
use super::health::Health;
use super::metadata::Metadata;
use super::{Signals, Store};
use crate::codec::Policy;
use crate::disk::headers::{self, Found, Header};
use crate::disk::{Access, Disk};
use crate::error::{Context, Damage, Error, Result};
use crate::meta::{Meta, Opened, Tables};
use crate::segments::{Position, RESERVE, SegmentId, Segments};
use crate::threads::cores;
use crate::threads::locks::Mutex;

/// A file that exists while a repair is under way, when the counts cannot be trusted.
pub const REPAIR_MARK: &str = "repair.unfinished";

#[derive(Debug, Clone)]
pub struct Options {
    pub access: Access,
    /// Makes a store if the directory is empty.
    pub create: bool,
    /// Opens past commits that cannot be read, for a caller that then repairs the tree.
    pub repair: bool,
    /// The policy of files that inherit none.
    pub policy: Policy,
    pub cache_size: u64,
    pub segment_size: u64,
    /// Threads that encode, and as many that prefetch. With none, callers do the work.
    pub workers: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            access: Access::ReadWrite,
            create: false,
            repair: false,
            policy: Policy::default(),
            cache_size: 256 << 20,
            segment_size: 32 << 20,
            workers: cores().min(8),
        }
    }
}

impl Options {
    /// Whether the store is opened to be written to, and not to be repaired first.
    pub fn is_for_use(&self) -> bool {
        self.access == Access::ReadWrite && !self.repair
    }
}

/// A store's files, with the rows as they were at the last commit.
struct Recovered {
    segments: Arc<Segments>,
    tables: Arc<Tables>,
    meta: Meta,
    last_commit: Position,
    lost_commits: Option<Damage>,
}

impl Store {
    /// The caller holds the store's lock.
    pub fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Arc<Self>> {
        let header = open_header(&disk, options)?;
        let recovered = recover(&disk, header.salt(), options)?;
        let store = Self::assemble(disk, header, recovered, options)?;
        if let Some(lost) = &store.lost_commits {
            tracing::warn!("{lost}; an older tree is shown");
        }
        let is_behind = store.meta().backlog() > 0 || store.tables.copy_is_damaged();
        if is_behind && options.is_for_use() {
            store.signals.apply_is_due.raise();
        }
        Ok(Arc::new(store))
    }

    fn assemble(
        disk: Arc<dyn Disk>,
        header: Header,
        recovered: Recovered,
        options: &Options,
    ) -> Result<Self> {
        let Recovered { segments, tables, meta, last_commit, lost_commits } = recovered;
        let signals = Arc::new(Signals::default());
        let health = Arc::new(Health::new(disk.clone(), options.access));
        let metadata =
            Arc::new(Metadata::new(meta, segments.clone(), signals.clone(), health.clone()));
        let salt = header.salt();
        let features = Arc::new(Features::new(disk.clone(), health.clone(), header));
        let chunks = Arc::new(Chunks::new(
            options.cache_size,
            segments.clone(),
            metadata.clone(),
            features.clone(),
            health.clone(),
        ));
        let encoders = Arc::new(Encoders::start(
            options.workers,
            salt,
            segments.clone(),
            chunks.clone(),
            metadata.clone(),
            health.clone(),
        )?);
        let commits = Arc::new(Commits {
            applying: Mutex::default(),
            progress: Mutex::new(Progress::after(last_commit)),
            disk: disk.clone(),
            segments: segments.clone(),
            tables: tables.clone(),
            signals: signals.clone(),
            encoders: encoders.clone(),
            chunks: chunks.clone(),
            metadata: metadata.clone(),
            health: health.clone(),
        });
        let compactor = Arc::new(Compactor {
            history: Mutex::default(),
            disk: disk.clone(),
            segments: segments.clone(),
            tables: tables.clone(),
            commits: commits.clone(),
            chunks: chunks.clone(),
            metadata: metadata.clone(),
            health: health.clone(),
        });
        let admission = Admission {
            is_closing: Default::default(),
            keeping_on_ballast: Default::default(),
            full_disk_logged_at: Default::default(),
            disk: disk.clone(),
            segments: segments.clone(),
            tables: tables.clone(),
            compactor: compactor.clone(),
            commits: commits.clone(),
            metadata: metadata.clone(),
            health: health.clone(),
        };
        Ok(Self {
            disk,
            salt,
            lost_commits,
            segments,
            tables,
            signals,
            admission,
            compactor,
            commits,
            encoders,
            chunks,
            metadata,
            features,
            health,
        })
    }

    /// Makes everything durable and brings the database up to date. Nothing may use the store afterwards.
    pub fn close(&self) -> Result<()> {
        if self.access() == Access::ReadOnly {
            return Ok(());
        }
        // The first commit is soon done, should the process be killed while it waits for slow codecs.
        self.commit()?;
        self.finish_encoding();
        self.commit()?;
        // All is safe in the segments by now, and the next opening catches up.
        self.apply().or_else(Error::ignore_temporary)?;
        self.segments.release_slack()
    }
}

/// Creates the store if that is asked for, and restores a damaged twin of the header.
fn open_header(disk: &Arc<dyn Disk>, options: &Options) -> Result<Header> {
    let is_writable = options.access == Access::ReadWrite;
    let found =
        if options.repair { headers::probe_leniently(&**disk)? } else { headers::probe(&**disk)? };
    let twins = match found {
        Found::Store(twins) => twins,
        Found::Empty if options.create && is_writable => {
            return Header::create(&**disk, |header| {
                Tables::create(Arc::clone(disk), header.salt(), Position::default())
            });
        }
        Found::Empty => {
            return Err(Error::Refused("it is empty, and not yet a crimpfs store".into()));
        }
        Found::Foreign => {
            return Err(Error::Refused(
                "it is neither empty nor a crimpfs store: name another directory".into(),
            ));
        }
    };
    if options.is_for_use() && disk.open_if_present(REPAIR_MARK)?.is_some() {
        return Err(Damage::UnfinishedRepair.into());
    }
    for name in &twins.damaged {
        tracing::warn!("{name} is damaged or missing; its twin is used");
    }
    if is_writable {
        twins.restore(&**disk).or_else(Error::ignore_no_space)?;
    }
    Ok(twins.header)
}

fn open_tables(disk: &Arc<dyn Disk>, salt: u64, access: Access) -> Result<Opened> {
    match Tables::open(Arc::clone(disk), salt, access) {
        // Only a rebuild of the database takes space here.
        Err(Error::NoSpace) if access == Access::ReadWrite => {
            disk.remove(RESERVE).context(RESERVE)?;
            Tables::open(Arc::clone(disk), salt, access)
        }
        opened => opened,
    }
}

/// Replays the commits that the database does not have, and gets the tail ready for appending.
fn recover(disk: &Arc<dyn Disk>, salt: u64, options: &Options) -> Result<Recovered> {
    let Opened { tables, position: applied, only_in_copy } =
        open_tables(disk, salt, options.access)?;
    let tables = Arc::new(tables);
    let segments = Arc::new(Segments::new(Arc::clone(disk), salt, options.segment_size)?);
    segments.note_table_bytes(tables.size());
    let mut meta = Meta::new(Arc::clone(&tables), salt, only_in_copy);
    let mut found =
        segments.recover(applied, |record| meta.replay(&record.payload, record.decoded_len))?;
    let has_rows_of_lost_commits = tables.has_rows_beyond(found.end.commit)?;
    if has_rows_of_lost_commits && found.lost.is_none() {
        let file = found.end.segment.file_name();
        found.lost = Some(Damage::LostCommit { commit: found.end.commit + 1, file });
    }
    if let Some(lost) = &found.lost {
        if has_rows_of_lost_commits && !options.is_for_use() {
            tables.go_back_to_copy()?;
        }
        let has_no_whole_tree = tables.has_rows_beyond(found.end.commit)?;
        if options.is_for_use() || (has_no_whole_tree && !options.repair) {
            return Err(lost.clone().with_advice().into());
        }
    }
    segments.owe_to_tables(meta.disk_needed());
    if options.access == Access::ReadWrite {
        let mut resume = found.resume;
        if options.repair {
            // Nothing is cut off: salvaged rows may point anywhere.
            let last = segments.sizes().into_keys().next_back().unwrap_or_default();
            resume.segment = SegmentId(last.max(applied.segment).0 + 1);
        }
        segments.resume(resume)?;
    }
    meta.load_state()?;
    if !options.repair {
        meta.trust_totals();
    }
    if found.end.commit > applied.commit {
        tracing::info!(
            "recovered commits {} to {}, which the database did not have yet",
            applied.commit + 1,
            found.end.commit
        );
    }
    let lost_commits = if options.repair { None } else { found.lost };
    Ok(Recovered { segments, tables, meta, last_commit: found.end, lost_commits })
}
