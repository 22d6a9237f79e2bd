//! Rewrites the data of files into new chunks. Optimize, the cold pass and reclaim differ only in which chunks they
//! want rewritten, and into what.
//!
//! 1. `selection` picks the slices of a file that are to be rewritten, and `gathered` reads them.
//! 2. `cutter` cuts the bytes into blocks, and `placer` finds each a home: a copy that is stored already, or one of the
//!    `pending_chunks`.
//! 3. `encoding` compresses each full pending chunk, and `output` appends it if it came out smaller.
//! 4. `moves` points the extents at the new copies, which leaves the old chunks to die.

mod base;
mod block;
mod cutter;
mod destination;
mod duplicates;
mod edges;
mod encoding;
mod forecast;
mod gathered;
mod job;
mod landmarks;
mod moves;
mod output;
mod pending_chunk;
mod pending_chunks;
mod placer;
pub mod rehearsal;
mod selection;
mod side_by_side;
mod similar;
mod sketch_index;
mod small_chunks;

use std::collections::HashSet;

use self::block::{Block, BlockKind};
use self::cutter::{Cut, Cuts, Cutter};
use self::destination::Destination;
pub use self::edges::MAX_OVERLAP;
use self::gathered::{Gathered, OldSlice, Taken};
use self::placer::Placer;
use self::selection::Window;
use self::side_by_side::WaitingFile;
use super::{Watch, rows};
use crate::codec::rebuild::More;
use crate::codec::similar::anchors;
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chunk, Ino, Inode};
use crate::segments::ChunkId;
use crate::store::probe::hash_block;

/// This much of a file is gathered at once, so that each old chunk is decoded once for all its slices.
const BATCH_BYTES: usize = 32 << 20;
const BATCH_SLICES: usize = 16 << 10;
/// Cameras pad their headers with zeros, which become holes. A photo is recognised only with those in their place.
const HEADER_WITH_HOLES: u64 = 1 << 20;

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
    /// Databases and disk images keep small chunks. Whoever names `archive` or a codec asks for size instead.
    pub heeds_headers: bool,
    /// It loses its base, perhaps to a stronger profile, and may take one of that profile. Or else optimizing one version
    /// of a file would have the others stored whole.
    pub follows_its_base: bool,
}

impl Target {
    /// For optimizing.
    pub fn new(policy: Policy) -> Self {
        let heeds_headers = matches!(policy, Policy::Profile(Profile::Small | Profile::Tight));
        Self { policy, deduplicate: true, may_grow: false, heeds_headers, follows_its_base: false }
    }

    fn optimizing_profile(&self) -> Option<Profile> {
        match self.policy {
            Policy::Profile(profile) if self.deduplicate => Some(profile),
            _ => None,
        }
    }

    fn finds_similar_data(&self) -> bool {
        self.optimizing_profile() >= Some(Profile::Small)
    }

    /// Its profile, if that takes compressed streams apart.
    fn rebuilding_profile(&self) -> Option<Profile> {
        self.optimizing_profile().filter(|profile| *profile >= Profile::Tight)
    }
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
    /// Some data has stayed where it was, since the base for its new chunk went away at the last moment.
    pub has_lost_a_base: bool,
}

/// How much of a file was gone through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Added {
    Whole,
    Partly,
}

/// The file that is being read.
struct Source<'a> {
    inode: &'a Inode,
    wanted: Wanted<'a>,
    destination: Destination,
    gathered: Gathered,
    /// Made from the first batch that has any data.
    cutter: Option<Cutter>,
    /// Of a small file, which is placed as a whole.
    held_blocks: Vec<Block>,
}

pub struct Rewriter<'a> {
    fs: &'a Fs,
    placer: Placer<'a>,
    damaged_files: HashSet<Ino>,
}

impl<'a> Rewriter<'a> {
    /// Two may be at work on the same data: the one that comes second finds nothing left to move.
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        Self { fs, placer: Placer::new(fs, mode, watch), damaged_files: HashSet::new() }
    }

    /// Names chunks that this rewrite is to do away with. No data is then shared with them, or coded against them.
    pub fn doom(&mut self, chunks: impl Iterator<Item = ChunkId>) {
        self.placer.doomed.extend(chunks);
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
        let is_read_whole = selection::is_partly_rebuilt(store, ino, inode, target, wanted)?;
        let is_read = |id, chunk: &Chunk| is_read_whole || wanted(id, chunk);
        let mut window = Window::new(ino, inode, target, &is_read);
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
            let is_midway = batch.len() > selected_before && extents.peek().is_some();
            if is_midway && !is_read_whole && source.may_stop() && must_stop() {
                added = Added::Partly;
                break;
            }
            if batch_bytes >= BATCH_BYTES || batch.len() >= BATCH_SLICES {
                self.add_batch(&mut source, &batch, More::Yes)?;
                batch.clear();
                batch_bytes = 0;
            }
            self.placer.pending.report_progress()?;
        }
        self.add_batch(&mut source, &batch, More::No)?;
        let Source { mut destination, held_blocks: blocks, .. } = source;
        self.placer.end_file(&mut destination)?;
        if !blocks.is_empty() {
            self.placer.place_beside_similar_files(WaitingFile { destination, blocks })?;
        }
        Ok(added)
    }

    /// Stores everything that is pending. More files may follow.
    pub fn finish(&mut self) -> Result<Outcome> {
        self.placer.finish()
    }

    fn add_batch(&mut self, source: &mut Source, slices: &[OldSlice], more: More) -> Result<()> {
        self.gather(source, slices)?;
        if source.gathered.data().is_empty() {
            return Ok(());
        }
        let mut cutter = match source.cutter.take() {
            Some(cutter) => cutter,
            None => self.begin_file(source, more)?,
        };
        let Cuts { cuts, end } = cutter.cut(&source.gathered, more);
        if cutter.has_found_streams() {
            source.destination.note_streams();
        }
        source.cutter = Some(cutter);
        for cut in cuts {
            self.add_cut(source, cut)?;
        }
        source.gathered.drop_front(end);
        Ok(())
    }

    fn gather(&mut self, source: &mut Source, slices: &[OldSlice]) -> Result<()> {
        let Placer { pending, cache, .. } = &mut self.placer;
        let chunks = self.fs.store().chunks();
        let damage =
            source.gathered.load(chunks, cache, slices, &mut || pending.report_progress())?;
        let ino = source.destination.ino;
        if let Some(error) = damage
            && self.damaged_files.insert(ino)
        {
            tracing::error!("cannot rewrite {}: {error}", self.fs.describe(ino));
        }
        pending.output().find_landmarks(cache, source, slices)
    }

    /// Decides what goes by the file's first batch.
    fn begin_file(&self, source: &mut Source, more: More) -> Result<Cutter> {
        let Source { destination, inode, .. } = source;
        let (store, cache) = (self.fs.store(), &self.placer.cache);
        if small_chunks::are_needed(store, cache, destination.ino, inode, &destination.target)? {
            destination.use_small_chunks();
        }
        destination.choose_placement(source.gathered.data(), more);
        Ok(match destination.target.rebuilding_profile() {
            Some(profile) if !destination.random_reads => {
                Cutter::finding_streams(inode.size, profile)
            }
            _ => Cutter::new(inode.size),
        })
    }

    fn add_cut(&mut self, source: &mut Source, Cut { range, kind }: Cut) -> Result<()> {
        if let BlockKind::Plain = kind {
            let most = source.destination.chunk_size;
            for start in range.clone().step_by(most) {
                let taken =
                    source.gathered.take_without_gaps(&(start..range.end.min(start + most)));
                self.add_block(source, taken, BlockKind::Plain)?;
            }
            return Ok(());
        }
        let taken = match kind {
            BlockKind::Edge => source.gathered.take_without_gaps(&range),
            _ => source.gathered.take_with_gaps(&range),
        };
        self.add_block(source, taken, kind)
    }

    fn add_block(&mut self, source: &mut Source, taken: Taken, kind: BlockKind) -> Result<()> {
        let Taken { data, origins } = taken;
        if origins.is_empty() {
            return Ok(());
        }
        let destination = &mut source.destination;
        let hash = hash_block(self.fs.store().salt(), destination.owner, &data);
        let mut block = Block { hash, kind, data, origins, anchors: Vec::new() };
        if self.placer.take_duplicate(destination, &block, source.wanted)? {
            return Ok(());
        }
        if destination.finds_similar_data() {
            if let BlockKind::Plain = block.kind {
                block.anchors = anchors(&block.data);
            }
            if destination.is_packed() {
                source.held_blocks.push(block);
                return Ok(());
            }
        }
        self.placer.place(destination, &block)
    }
}

impl<'a> Source<'a> {
    fn new(ino: Ino, inode: &'a Inode, target: &Target, wanted: Wanted<'a>) -> Self {
        let gathered = match target.rebuilding_profile() {
            Some(_) => Gathered::keeping_gaps_below(HEADER_WITH_HOLES),
            None => Gathered::default(),
        };
        let destination = Destination::new(ino, inode, target);
        Self { inode, wanted, destination, gathered, cutter: None, held_blocks: Vec::new() }
    }

    fn may_stop(&self) -> bool {
        match &self.cutter {
            Some(cutter) => cutter.may_stop(),
            None => self.destination.target.rebuilding_profile().is_none(),
        }
    }
}
