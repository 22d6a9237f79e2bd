//! Creating a store, recovering it when it opens, and closing it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::commit::Committer;
use super::prefetch::Prefetch;
use super::{Fs, NewNode, State};
use crate::codec::Policy;
use crate::disk::header::{self, Found, Header};
use crate::disk::{Access, Disk};
use crate::error::{Context, Damage, Error, Result};
use crate::meta::{Ino, Kind, Meta, Opened, Tables};
use crate::segments::{Cache, Position, RESERVE, SegmentId, Segments};
use crate::threads::locks::{Mutex, RwLock};
use crate::threads::{Pool, cores, priority};

/// A file that exists while a repair is under way, when the counts cannot be trusted.
pub const REPAIR_MARK: &str = "repair.unfinished";

#[derive(Debug, Clone)]
pub struct Options {
    pub access: Access,
    /// Makes a store if the directory is empty.
    pub create: bool,
    /// Opens past commits that cannot be read, for a caller that then repairs the tree.
    pub repair: bool,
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

impl Fs {
    /// The caller holds the store's lock.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Arc<Self>> {
        let writable = options.access == Access::ReadWrite;
        let (header, damaged) = match header::probe(&*disk, options.repair)? {
            Found::Store(header, damaged) => (header, damaged),
            Found::Empty if options.create && writable => {
                let fill = |header: Header| {
                    Tables::create(Arc::clone(&disk), header.salt, Position::default())
                };
                (Header::create(&*disk, fill)?, Vec::new())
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
        if writable && !options.repair && disk.open(REPAIR_MARK).is_ok() {
            return Err(Damage::UnfinishedRepair.into());
        }
        for name in damaged {
            tracing::warn!("{name} is damaged or missing; its twin is used");
            if writable {
                header.write(&*disk, name).or_else(Error::ignore_no_space)?;
            }
        }
        let open_tables = || Tables::open(Arc::clone(&disk), header.salt, options.access);
        let Opened { tables, position: start, only_in_copy: ahead } = match open_tables() {
            // Only a rebuild of the database takes space here.
            Err(Error::NoSpace) if writable => {
                disk.remove(RESERVE).context(RESERVE)?;
                open_tables()?
            }
            opened => opened?,
        };
        let tables = Arc::new(tables);
        let segments = Segments::new(Arc::clone(&disk), header.salt, options.segment_size)?;
        segments.note_table_bytes(tables.size());
        let mut meta = Meta::new(Arc::clone(&tables), header.salt, ahead);
        let mut recovered =
            segments.recover(start, |record| meta.replay(&record.payload, record.decoded_len))?;
        if let Some(lost) = recovered.lost.as_ref().filter(|_| !options.repair && writable) {
            return Err(lost.clone().with_advice().into());
        }
        if options.repair {
            // Nothing is cut off: salvaged rows may point anywhere.
            let last =
                segments.sizes().into_keys().next_back().unwrap_or_default().max(start.segment);
            recovered.resume = Position { segment: SegmentId(last.0 + 1), ..recovered.resume };
        }
        segments.owe_to_tables(meta.disk_needed());
        if writable {
            segments.resume(recovered.resume)?;
        }
        meta.load_totals(!options.repair)?;
        let (totals, backlog) = (meta.totals, meta.backlog());
        let encoders = Pool::new("encode", options.workers, priority::run_in_bulk)?;
        let prefetch = Prefetch::new(options.workers)?;
        let fs = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            disk,
            segments,
            tables,
            cache: Cache::new(options.cache_size),
            salt: header.salt,
            access: options.access,
            lost_commits: recovered.lost.filter(|_| !options.repair).map(|lost| lost.to_string()),
            default_policy: Arc::new(options.policy),
            on_full: Default::default(),
            on_resize: Default::default(),
            applied: Default::default(),
            rewriting: Default::default(),
            repacking: Default::default(),
            reclaiming: Default::default(),
            admitted: AtomicU64::new(0),
            is_closing: Default::default(),
            refused_backlog: Default::default(),
            policy_changes: AtomicU64::new(0),
            state: RwLock::new(State { meta, buffers: Default::default() }),
            gate: Default::default(),
            committer: Mutex::new(Committer::new(recovered.end)),
            applying: Default::default(),
            version: AtomicU64::new(0),
            next_chunk: AtomicU64::new(totals.next_chunk.max(1)),
            failure: Default::default(),
            changed: Default::default(),
            committed: Default::default(),
            encoders,
            in_flight: Default::default(),
            choosers: Default::default(),
            prefetch,
            sizes: Default::default(),
            inherited: Default::default(),
            held: Default::default(),
            last_damage: Default::default(),
        });
        fs.lost_commits.iter().for_each(|lost| tracing::warn!("{lost}; an older tree is shown"));
        if writable && !options.repair {
            if totals.next_ino == 0 {
                fs.make_root()?;
                fs.apply()?;
            }
            fs.finish_trims().or_else(Error::ignore_no_space)?;
            if backlog > 0 || fs.tables.copy_is_damaged() {
                fs.committed.raise();
            }
        }
        Ok(fs)
    }

    /// The root starts out as the property of whoever makes the store.
    pub fn make_root(&self) -> Result<()> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let root = NewNode::new(Kind::Directory, 0o755, uid, gid).inode(Ino::ROOT);
        self.record(|txn| {
            txn.replace_inode(Ino::ROOT, None, Some(&root));
            txn.totals_mut().next_ino = txn.totals.next_ino.max(Ino::ROOT.0 + 1);
            Ok(())
        })
    }

    /// Makes everything durable and brings the database up to date. Nothing may use the store afterwards.
    pub fn close(&self) -> Result<()> {
        if self.access == Access::ReadOnly {
            return Ok(());
        }
        // The first commit is soon done, should the process be killed while it waits for slow codecs.
        self.commit()?;
        self.finish_encoding();
        self.commit()?;
        // All is safe in the segments by now, and the next opening catches up.
        self.apply().map(drop).or_else(Error::ignore_no_space)?;
        self.segments.trim()
    }
}
