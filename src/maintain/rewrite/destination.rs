//! What the new chunks of one file are to be like.

use super::Target;
use super::block::{Block, BlockKind};
use super::pending_chunk::Holds;
use crate::codec::chooser::{Chooser, Class, classify};
use crate::codec::rebuild::More;
use crate::fs::MIN_FILE_WITH_EDGES;
use crate::meta::{Ino, Inode};

const RANDOM_READ_CHUNK: usize = 128 << 10;
/// Sound, pictures and numbers get chunks of their own from this size on, since their filters need that.
const MIN_OWN_SIGNAL: usize = 8 << 10;

pub(super) struct Destination {
    pub ino: Ino,
    pub owner: u32,
    pub target: Target,
    pub chunk_size: usize,
    pub random_reads: bool,
    pub chooser: Chooser,
    /// Where the data begins of the chunk that the file is filling alone.
    pub own_chunk_offset: u64,
    file_size: u64,
    placement: Placement,
}

/// Of the plain blocks. It is decided from a file's first batch.
#[derive(Clone, Copy, PartialEq)]
enum Placement {
    /// In packs, with other files of this class.
    Packed(Class),
    /// In the pack for each block's class, since the start of a file with streams says nothing about the rest.
    PackedByBlock,
    OwnChunks,
}

impl Destination {
    pub fn new(ino: Ino, inode: &Inode, target: &Target) -> Self {
        Self::for_file(ino, inode.uid, inode.size, target)
    }

    pub fn for_file(ino: Ino, owner: u32, file_size: u64, target: &Target) -> Self {
        Self {
            ino,
            owner,
            target: target.clone(),
            chunk_size: target.policy.chunk_size(),
            random_reads: false,
            chooser: Chooser::default(),
            own_chunk_offset: 0,
            file_size,
            placement: Placement::OwnChunks,
        }
    }

    pub fn use_small_chunks(&mut self) {
        self.random_reads = true;
        self.chunk_size = self.chunk_size.min(RANDOM_READ_CHUNK);
        self.chooser = Chooser::for_random_reads();
    }

    pub fn choose_placement(&mut self, first_data: &[u8], more: More) {
        let is_small = more == More::No && first_data.len() < self.chunk_size / 2;
        if !is_small || self.random_reads {
            return;
        }
        self.placement = match classify(first_data) {
            Class::Signal if first_data.len() >= MIN_OWN_SIGNAL => Placement::OwnChunks,
            class => Placement::Packed(class),
        };
    }

    pub fn note_streams(&mut self) {
        if self.placement != Placement::OwnChunks {
            self.placement = Placement::PackedByBlock;
        }
    }

    pub fn finds_similar_data(&self) -> bool {
        self.target.finds_similar_data() && !self.random_reads
    }

    /// Whether all its data goes into chunks that it shares with other files.
    pub fn is_packed(&self) -> bool {
        match self.placement {
            Placement::Packed(_) => true,
            Placement::PackedByBlock => !self.has_own_stream_chunks(),
            Placement::OwnChunks => false,
        }
    }

    /// A repack sees only the part of a file that it moves, and cannot take apart a stream that an edge has cut short. So
    /// the streams of a file with edges stay out of packs, which the deletion of other files would have repacked.
    fn has_own_stream_chunks(&self) -> bool {
        self.file_size >= MIN_FILE_WITH_EDGES
    }

    /// Where the block goes unless it resembles stored data.
    pub fn usual_chunk_for(&self, block: &Block) -> Holds {
        match (&block.kind, self.placement) {
            (BlockKind::Edge, _) => Holds::Edges,
            (BlockKind::LoneStream(_), _) => Holds::LoneStream,
            (BlockKind::Streams(_), _) if self.has_own_stream_chunks() => {
                Holds::StreamsOfOneFile(self.ino)
            }
            (BlockKind::Streams(_), _) => Holds::PackOfStreams,
            (BlockKind::Plain, Placement::Packed(class)) => Holds::Pack(class),
            (BlockKind::Plain, Placement::PackedByBlock) => Holds::Pack(classify(&block.data)),
            (BlockKind::Plain, Placement::OwnChunks) => Holds::OneFile(self.ino),
        }
    }
}
