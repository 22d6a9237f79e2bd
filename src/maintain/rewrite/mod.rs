//! Rewrites the data of files into new chunks. Optimize, the cold pass and reclaim differ only in which chunks they
//! want rewritten, and into what.
//!
//! 1. `selection` picks the slices of a file that are to be rewritten, and `gathered` reads them.
//! 2. This file cuts the bytes into blocks by content. `duplicates` takes the blocks that are stored already, and the
//!    others fill `pending_chunks`.
//! 3. `encoding` compresses each full pending chunk, and `output` appends it if it came out smaller.
//! 4. `moves` points the extents at the new copies, which leaves the old chunks to die.

mod duplicates;
mod encoding;
mod forecast;
mod gathered;
mod landmarks;
mod moves;
mod output;
mod pending_chunk;
mod pending_chunks;
mod selection;
mod small_chunks;

use std::collections::HashSet;

use fastcdc::v2020::FastCDC;

use self::duplicates::Duplicates;
use self::gathered::{Gathered, OldSlice};
use self::pending_chunk::PendingChunk;
use self::pending_chunks::PendingChunks;
use self::selection::Window;
use super::{Watch, rows};
use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, classify};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chunk, Ino, Inode};
use crate::segments::{Cache, ChunkId};
use crate::store::probe::hash_block;

/// The sizes of blocks decide what the hash index can find again, so they must stay as they are.
const MIN_BLOCK: usize = 16 << 10;
const MEAN_BLOCK: usize = 64 << 10;
const MAX_BLOCK: usize = 256 << 10;
/// This much of a file is gathered at once, so that each old chunk is decoded once for all its slices.
const BATCH_BYTES: usize = 32 << 20;
const BATCH_SLICES: usize = 16 << 10;
const CACHE_SIZE: u64 = 40 << 20;
const RANDOM_READ_CHUNK: usize = 128 << 10;
/// Sound, pictures and numbers get chunks of their own from this size on, since their filters need that.
const MIN_OWN_SIGNAL: usize = 8 << 10;

/// Whether the data in a chunk is to be rewritten.
pub type Wanted<'a> = &'a dyn Fn(ChunkId, &Chunk) -> bool;

/// What rewritten data is to become.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    pub policy: Policy,
    /// Its blocks are looked up and entered in the hash index, and its chunks then count as optimized.
    pub deduplicate: bool,
    /// Rewritten even if it comes out larger, because its old chunk has to go.
    pub may_grow: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Foreground,
    /// Gives way to requests, but is never starved.
    Bulk,
    /// As `Bulk`, for work that frees nothing. It stops with `NoSpace` before users' writes would get that.
    BulkIfRoom,
    /// Encodes only when the CPU has nothing else to do.
    Idle,
    /// Encodes a sample and changes nothing.
    DryRun,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Outcome {
    /// Logical bytes dealt with, and those of them that were found to be duplicates.
    pub done: u64,
    pub deduplicated: u64,
    /// Stored bytes.
    pub saved: f64,
    /// In a dry run, the seconds that a real one would take on top.
    pub seconds_more: f64,
}

/// How much of a file was gone through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Added {
    Whole,
    Partly,
}

/// The file that is being read.
struct Source<'a> {
    ino: Ino,
    inode: &'a Inode,
    owner: u32,
    target: &'a Target,
    wanted: Wanted<'a>,
    chunk_size: usize,
    /// Decided from its first batch.
    random_reads: bool,
    gathered: Gathered,
    placement: Placement,
    chooser: Chooser,
    /// The pending chunk that it is filling alone.
    own_chunk: Option<OwnChunk>,
}

/// Decided from a file's first batch.
#[derive(Clone, Copy, PartialEq)]
enum Placement {
    Undecided,
    /// In packs, with other files of this class.
    Packed(Class),
    OwnChunks,
}

#[derive(Clone, Copy)]
struct OwnChunk {
    id: ChunkId,
    file_offset: u64,
}

/// Whether more of the file follows.
#[derive(Clone, Copy, PartialEq)]
enum Batch {
    NotLast,
    Last,
}

pub struct Rewriter<'a> {
    fs: &'a Fs,
    pending: PendingChunks<'a>,
    duplicates: Duplicates<'a>,
    /// Apart from the mount's cache, which this would flush.
    cache: Cache,
    damaged_files: HashSet<Ino>,
}

impl<'a> Rewriter<'a> {
    /// Two may be at work on the same data: the one that comes second finds nothing left to move.
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        Self {
            fs,
            pending: PendingChunks::new(fs, mode, watch),
            duplicates: Duplicates::new(fs.store(), mode),
            cache: Cache::new(CACHE_SIZE),
            damaged_files: HashSet::new(),
        }
    }

    /// The files with data that could not be read, and so stays where it is.
    pub fn damaged_files(&self) -> &HashSet<Ino> {
        &self.damaged_files
    }

    /// Some of its data may stay pending until `finish`.
    pub fn add_file(
        &mut self,
        ino: Ino,
        inode: &Inode,
        target: &Target,
        wanted: Wanted,
    ) -> Result<()> {
        self.add_file_until(ino, inode, target, wanted, &|| false)?;
        Ok(())
    }

    /// As `add_file`. It asks `must_stop` after each window in which it has found something to rewrite.
    pub fn add_file_until(
        &mut self,
        ino: Ino,
        inode: &Inode,
        target: &Target,
        wanted: Wanted,
        must_stop: &dyn Fn() -> bool,
    ) -> Result<Added> {
        let mut added = Added::Whole;
        let store = self.fs.store();
        let mut source = Source::new(ino, inode, target, wanted);
        let mut window = Window::new(ino, inode, target, wanted);
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        let mut extents = rows::extents(store, ino).peekable();
        while let Some(extent) = extents.next().transpose()? {
            window.add(store, extent)?;
            if !window.is_full() && extents.peek().is_some() {
                continue;
            }
            let selected_before = batch.len();
            for old in window.take_selected() {
                batch_bytes += old.slice.len as usize;
                batch.push(old);
            }
            if batch.len() > selected_before && extents.peek().is_some() && must_stop() {
                added = Added::Partly;
                break;
            }
            if batch_bytes >= BATCH_BYTES || batch.len() >= BATCH_SLICES {
                self.add_batch(&mut source, &batch, Batch::NotLast)?;
                batch.clear();
                batch_bytes = 0;
            }
            self.pending.report_progress()?;
        }
        self.add_batch(&mut source, &batch, Batch::Last)?;
        self.close_own_chunk(&mut source)?;
        Ok(added)
    }

    /// Stores everything that is pending. More files may follow.
    pub fn finish(&mut self) -> Result<Outcome> {
        self.pending.close_all_packs()?;
        self.duplicates.flush(self.pending.output())?;
        self.cache = Cache::new(CACHE_SIZE);
        self.pending.store_all()
    }

    fn add_batch(&mut self, source: &mut Source, slices: &[OldSlice], batch: Batch) -> Result<()> {
        let mut keep_going = || self.pending.report_progress();
        let chunks = self.fs.store().chunks();
        let damage = source.gathered.load(chunks, &self.cache, slices, &mut keep_going)?;
        if let Some(error) = damage
            && self.damaged_files.insert(source.ino)
        {
            tracing::error!("cannot rewrite {}: {error}", self.fs.describe(source.ino));
        }
        self.pending.output().find_landmarks(&self.cache, source, slices)?;
        let mut data = std::mem::take(&mut source.gathered.data);
        if source.placement == Placement::Undecided && !data.is_empty() {
            let (store, policy) = (self.fs.store(), &source.target.policy);
            if small_chunks::are_needed(store, &self.cache, source.ino, source.inode, policy)? {
                source.use_small_chunks();
            }
            source.placement = source.choose_placement(&data, batch);
        }
        let mut used = 0;
        for cut in FastCDC::new(&data, MIN_BLOCK, MEAN_BLOCK, MAX_BLOCK) {
            let end = cut.offset + cut.length;
            // The last cut is where the batch ends, not where the content says, so that block waits for more.
            if end == data.len() && batch == Batch::NotLast {
                break;
            }
            for block in data[cut.offset..end].chunks(source.chunk_size) {
                self.add_block(source, block)?;
            }
            used = end;
        }
        data.drain(..used);
        source.gathered.data = data;
        Ok(())
    }

    /// Finds the block a new home: a stored copy, a pending copy, or the end of a pending chunk.
    /// Each of the three calls `Gathered::map_next_bytes_to`, which must happen once for each block, in order.
    fn add_block(&mut self, source: &mut Source, block: &[u8]) -> Result<()> {
        let hash = hash_block(self.fs.store().salt(), source.owner, block);
        if self.duplicates.take_block(source, &hash, block.len(), &mut self.pending)? {
            return Ok(());
        }
        if self.pending.take_duplicate(&hash, source) {
            return Ok(());
        }
        let id = self.chunk_with_room(source, block.len())?;
        self.pending.append(id, hash, block, &mut source.gathered)
    }

    /// An open pending chunk for `len` more bytes of this file.
    fn chunk_with_room(&mut self, source: &mut Source, len: usize) -> Result<ChunkId> {
        let pack_class = match source.placement {
            Placement::Packed(class) => Some(class),
            Placement::Undecided | Placement::OwnChunks => None,
        };
        let current = match pack_class {
            Some(class) => self.pending.find_pack(source.owner, source.target, class),
            None => source.own_chunk.and_then(|own| self.pending.find_open(own.id)),
        };
        let full = match current {
            Some(chunk) if chunk.fits(len, source.chunk_size) => return Ok(chunk.id),
            chunk => chunk.map(|chunk| chunk.id),
        };
        self.close_own_chunk(source)?;
        self.pending.close_packs_for_a_new_one(full)?;
        let id = self.pending.provisional_id();
        self.pending.open(PendingChunk::new(id, source, pack_class));
        if pack_class.is_none()
            && let Some(file_offset) = source.gathered.next_file_offset()
        {
            source.own_chunk = Some(OwnChunk { id, file_offset });
        }
        Ok(id)
    }

    fn close_own_chunk(&mut self, source: &mut Source) -> Result<()> {
        let Some(OwnChunk { id, file_offset }) = source.own_chunk.take() else { return Ok(()) };
        self.pending.close(id, |policy, data| source.chooser.plan(policy, file_offset, data))
    }
}

impl<'a> Source<'a> {
    fn new(ino: Ino, inode: &'a Inode, target: &'a Target, wanted: Wanted<'a>) -> Self {
        Self {
            ino,
            inode,
            owner: inode.uid,
            target,
            wanted,
            chunk_size: target.policy.chunk_size(),
            random_reads: false,
            gathered: Gathered::default(),
            placement: Placement::Undecided,
            chooser: Chooser::default(),
            own_chunk: None,
        }
    }

    fn use_small_chunks(&mut self) {
        self.random_reads = true;
        self.chunk_size = self.chunk_size.min(RANDOM_READ_CHUNK);
        self.chooser = Chooser::for_random_reads();
    }

    fn choose_placement(&self, first_data: &[u8], batch: Batch) -> Placement {
        let is_small = batch == Batch::Last && first_data.len() < self.chunk_size / 2;
        if !is_small || self.random_reads {
            return Placement::OwnChunks;
        }
        match classify(first_data) {
            Class::Signal if first_data.len() >= MIN_OWN_SIGNAL => Placement::OwnChunks,
            class => Placement::Packed(class),
        }
    }
}
