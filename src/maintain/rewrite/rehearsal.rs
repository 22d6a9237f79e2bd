//! Cuts and places bytes as `optimize` would, without a store, so that `estimate` and `analyze` see the real chunks.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use super::Target;
use super::base::Base;
use super::block::{Block, BlockKind, extra_cost};
use super::cutter::{Cut, Cuts, Cutter};
use super::destination::Destination;
use super::gathered::{Gathered, OldSlice, Taken};
use super::job::Job;
use super::pending_chunk::{Holds, PendingChunk};
use super::side_by_side::{SideBySide, WaitingFile};
use super::similar::{MIN_ANCHORS, are_enough};
use crate::codec::chooser::{Plan, PlannedStretch};
use crate::codec::rebuild::{More, Placed};
use crate::codec::similar::anchors;
use crate::codec::similar::based::Pages;
use crate::codec::{Policy, Profile};
use crate::meta::{Hash, Ino};
use crate::segments::{ChunkId, Place, Slice};
use crate::store::probe::hash_block;

/// Stands for every chunk, since none is stored.
const UNSTORED: ChunkId = ChunkId(u64::MAX);
const SALT: u64 = 0;

/// Finds streams and duplicates, and packs similar files side by side. It codes nothing against a base.
pub struct Rehearsal {
    target: Target,
    profile: Profile,
    files_begun: u64,
    hashes: HashSet<Hash>,
    side_by_side: SideBySide,
    open: Vec<PendingChunk>,
    closed: Vec<Chunk>,
}

/// A file that is being added.
pub struct File {
    /// What is still to come.
    rest: Range<u64>,
    destination: Destination,
    gathered: Gathered,
    cutter: Cutter,
    has_placement: bool,
    held_blocks: Vec<Block>,
}

pub struct Chunk {
    pub data: Vec<u8>,
    pub coding: Coding,
    /// `small` for the edges of files.
    pub policy: Policy,
    /// Other files could have joined it.
    pub is_pack: bool,
}

pub enum Coding {
    Planned(Vec<PlannedStretch>),
    Rebuilt(Vec<Placed>),
}

impl Chunk {
    /// Its bytes, and what taking its streams apart adds to them.
    pub fn cost(&self) -> usize {
        match &self.coding {
            Coding::Planned(_) => self.data.len(),
            Coding::Rebuilt(streams) => {
                self.data.len() + streams.iter().map(extra_cost).sum::<usize>()
            }
        }
    }
}

impl Rehearsal {
    /// For `Tight` or `Archive`.
    pub fn new(profile: Profile) -> Self {
        Self {
            target: Target::new(Policy::Profile(profile)),
            profile,
            files_begun: 0,
            hashes: HashSet::new(),
            side_by_side: SideBySide::default(),
            open: Vec::new(),
            closed: Vec::new(),
        }
    }

    /// For this `part` of a file of `size` bytes. Bytes that are added behind it only help to find its streams.
    pub fn begin_file(&mut self, owner: u32, size: u64, part: Range<u64>) -> File {
        self.files_begun += 1;
        File {
            rest: part,
            destination: Destination::for_file(Ino(self.files_begun), owner, size, &self.target),
            gathered: Gathered::default(),
            cutter: Cutter::finding_streams(size, self.profile),
            has_placement: false,
            held_blocks: Vec::new(),
        }
    }

    /// `More::No` ends the file, even short of its size.
    pub fn add(&mut self, file: &mut File, bytes: &[u8], more: More) {
        append(&mut file.gathered, file.rest.start, bytes);
        file.rest.start += bytes.len() as u64;
        if !file.has_placement {
            file.destination.choose_placement(bytes, more);
            file.has_placement = true;
        }
        let Cuts { cuts, end } = file.cutter.cut(&file.gathered, more);
        if file.cutter.has_found_streams() {
            file.destination.note_streams();
        }
        for cut in cuts {
            self.add_cut(file, cut);
        }
        file.gathered.drop_front(end);
    }

    pub fn end_file(&mut self, File { mut destination, held_blocks: blocks, .. }: File) {
        for holds in [Holds::OneFile(destination.ino), Holds::StreamsOfOneFile(destination.ino)] {
            self.close_if_open(&mut destination, holds);
        }
        if !blocks.is_empty() {
            self.side_by_side.add(WaitingFile { destination, blocks });
        }
        if self.side_by_side.is_full() {
            self.place_waiting_files();
        }
    }

    /// Those that have been closed since the last call.
    pub fn take_chunks(&mut self) -> Vec<Chunk> {
        std::mem::take(&mut self.closed)
    }

    /// Gives all chunks that have not been taken.
    pub fn finish(mut self) -> Vec<Chunk> {
        self.place_waiting_files();
        for chunk in std::mem::take(&mut self.open) {
            self.close(chunk, None);
        }
        self.closed
    }

    fn add_cut(&mut self, file: &mut File, Cut { range, kind }: Cut) {
        let Taken { data, origins } = match kind {
            BlockKind::Plain | BlockKind::Edge => file.gathered.take_without_gaps(&range),
            _ => file.gathered.take_with_gaps(&range),
        };
        let hash = hash_block(SALT, file.destination.owner, &data);
        let is_inside = origins.first().is_some_and(|first| first.old.file_offset < file.rest.end);
        if !is_inside || !self.hashes.insert(hash) {
            return;
        }
        let mut block = Block { hash, kind, data, origins, anchors: Vec::new() };
        if !file.destination.is_packed() {
            return self.place(&mut file.destination, &block);
        }
        if let BlockKind::Plain = block.kind {
            block.anchors = anchors(&block.data);
        }
        file.held_blocks.push(block);
    }

    fn place_waiting_files(&mut self) {
        for WaitingFile { mut destination, blocks } in self.side_by_side.take_in_order() {
            for block in blocks {
                self.place(&mut destination, &block);
            }
        }
    }

    fn place(&mut self, destination: &mut Destination, block: &Block) {
        let holds = destination.usual_chunk_for(block);
        match self.index_of_open(destination, holds) {
            Some(index) if self.open[index].fits(block) => _ = self.open[index].append(block),
            _ => {
                self.close_if_open(destination, holds);
                if let Holds::OneFile(_) = holds {
                    destination.own_chunk_offset = block.file_offset();
                }
                let mut chunk = PendingChunk::new(UNSTORED, destination, holds);
                chunk.append(block);
                self.open.push(chunk);
            }
        }
        if holds == Holds::LoneStream {
            self.close_if_open(destination, holds);
        }
    }

    fn index_of_open(&self, destination: &Destination, holds: Holds) -> Option<usize> {
        self.open.iter().position(|chunk| chunk.holds == holds && chunk.owner == destination.owner)
    }

    fn close_if_open(&mut self, destination: &mut Destination, holds: Holds) {
        if let Some(index) = self.index_of_open(destination, holds) {
            let chunk = self.open.remove(index);
            self.close(chunk, Some(destination));
        }
    }

    fn close(&mut self, chunk: PendingChunk, destination: Option<&mut Destination>) {
        let policy = Job::policy_for(&chunk);
        let data = chunk.content.data;
        let coding = match (chunk.holds, destination) {
            (holds, _) if holds.has_streams() => Coding::Rebuilt(chunk.content.streams),
            (Holds::OneFile(_), Some(Destination { chooser, own_chunk_offset, .. })) => {
                Coding::Planned(chooser.plan(&policy, *own_chunk_offset, &data))
            }
            _ => {
                Coding::Planned(vec![PlannedStretch { len: data.len(), plan: Plan::pack(&policy) }])
            }
        };
        let is_pack = matches!(chunk.holds, Holds::Pack(_) | Holds::PackOfStreams | Holds::Edges);
        self.closed.push(Chunk { data, coding, policy, is_pack });
    }
}

fn append(gathered: &mut Gathered, file_offset: u64, bytes: &[u8]) {
    if bytes.is_empty() {
        return;
    }
    let slice = Slice::new(UNSTORED, 0, bytes.len());
    let place = Place::default();
    gathered
        .append(OldSlice { file_offset, slice, place, stored_per_byte: 1.0, written: 0 }, bytes);
}

/// The blocks of some data, sorted by whether they would be coded against a base.
#[derive(Default)]
pub struct Sorted {
    pub unlike: Vec<u8>,
    pub alike: Vec<u8>,
    /// What the latter refer to.
    pub pages: Pages,
}

pub fn sort_by_likeness(profile: Profile, data: &[u8], base: Vec<u8>) -> Sorted {
    let base = Base::new(UNSTORED, Arc::new(base));
    let mut gathered = Gathered::default();
    append(&mut gathered, 0, data);
    let mut sorted = Sorted::default();
    for Cut { range, kind } in Cutter::new(data.len() as u64).cut(&gathered, More::No).cuts {
        let Taken { data, origins } = gathered.take_without_gaps(&range);
        let block = Block { hash: Hash::default(), kind, anchors: anchors(&data), data, origins };
        let hashes: Vec<u64> = block.anchors.iter().map(|anchor| anchor.hash).collect();
        if hashes.len() >= MIN_ANCHORS
            && are_enough(base.count_shared(&hashes), &block)
            && let Some(likeness) = base.try_on(&block, &Policy::Profile(profile))
        {
            sorted.pages.merge(likeness.pages);
            sorted.alike.extend(block.data);
        } else {
            sorted.unlike.extend(block.data);
        }
    }
    sorted
}
