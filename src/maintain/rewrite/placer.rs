//! Finds each block a new home: a stored copy, a pending copy, a chunk with a base that it resembles, or the end of its usual
//! chunk.

use std::collections::HashSet;

use super::base::Likeness;
use super::block::Block;
use super::destination::Destination;
use super::duplicates::Duplicates;
use super::pending_chunk::Holds;
use super::pending_chunks::PendingChunks;
use super::side_by_side::{SideBySide, WaitingFile};
use super::similar::{Found, Search, Similar};
use super::{Mode, Outcome, Wanted};
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::Watch;
use crate::maintain::optimize::is_done;
use crate::meta::Chunk;
use crate::segments::{Cache, ChunkId};

const CACHE_SIZE: u64 = 40 << 20;

pub(super) struct Placer<'a> {
    fs: &'a Fs,
    pub pending: PendingChunks<'a>,
    duplicates: Duplicates<'a>,
    similar: Similar<'a>,
    side_by_side: SideBySide,
    /// Apart from the mount's cache, which a rewrite would flush.
    pub cache: Cache,
    /// Chunks that are being done away with, so that nothing may come to depend on them.
    pub doomed: HashSet<ChunkId>,
}

impl<'a> Placer<'a> {
    pub fn new(fs: &'a Fs, mode: Mode, watch: Watch<'a>) -> Self {
        Self {
            fs,
            pending: PendingChunks::new(fs, mode, watch),
            duplicates: Duplicates::new(fs.store(), mode),
            similar: Similar::new(fs.store()),
            side_by_side: SideBySide::default(),
            cache: Cache::new(CACHE_SIZE),
            doomed: HashSet::new(),
        }
    }

    /// True if the block has a stored copy that is not itself `wanted`, and needs nothing more.
    pub fn take_duplicate(
        &mut self,
        destination: &Destination,
        block: &Block,
        wanted: Wanted,
    ) -> Result<bool> {
        let is_leaving = |id, chunk: &Chunk| wanted(id, chunk) || self.doomed.contains(&id);
        let output = self.pending.output();
        Ok(self.duplicates.take_block(destination, block, &is_leaving, output)?
            || self.duplicates.take_block_seen_in_dry_run(destination, block, &mut self.pending)?)
    }

    pub fn place(&mut self, destination: &mut Destination, block: &Block) -> Result<()> {
        if self.pending.take_duplicate(destination, block) {
            return Ok(());
        }
        let search = Search { block, destination, cache: &self.cache, doomed: &self.doomed };
        match self.similar.find(&search, &mut self.pending)? {
            Found::Stored(Likeness { base, pages, .. }) => {
                let chunk = self.pending.append(destination, Holds::SimilarTo(base), block)?;
                chunk.content.pages.merge(pages);
            }
            Found::Likely => self.pending.output().count_as_saved(block),
            Found::Nothing => {
                let holds = destination.usual_chunk_for(block);
                self.pending.append(destination, holds, block)?;
                if holds == Holds::LoneStream {
                    self.pending.close_if_open(destination, holds)?;
                }
            }
        }
        Ok(())
    }

    /// Places the blocks of a whole small file, now or later.
    pub fn place_beside_similar_files(&mut self, file: WaitingFile) -> Result<()> {
        self.side_by_side.add(file);
        if self.side_by_side.is_full() {
            self.place_waiting_files()?;
        }
        Ok(())
    }

    fn place_waiting_files(&mut self) -> Result<()> {
        for WaitingFile { mut destination, blocks } in self.side_by_side.take_in_order() {
            for block in blocks {
                // A copy may have been stored while it waited.
                let is_leaving = |id, chunk: &Chunk| {
                    !is_done(chunk, &destination.target.policy) || self.doomed.contains(&id)
                };
                let output = self.pending.output();
                if !self.duplicates.take_block(&destination, &block, &is_leaving, output)? {
                    self.place(&mut destination, &block)?;
                }
            }
            self.pending.report_progress()?;
        }
        Ok(())
    }

    /// Closes the chunks that the file has been filling alone.
    pub fn end_file(&mut self, destination: &mut Destination) -> Result<()> {
        for holds in [Holds::OneFile(destination.ino), Holds::StreamsOfOneFile(destination.ino)] {
            self.pending.close_if_open(destination, holds)?;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<Outcome> {
        self.place_waiting_files()?;
        self.similar = Similar::new(self.fs.store());
        self.cache = Cache::new(CACHE_SIZE);
        self.pending.close_all()?;
        self.duplicates.flush(self.pending.output())?;
        self.pending.store_all()
    }
}
