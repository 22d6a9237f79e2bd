//! Switches extents from one copy of some bytes to another.
//!
//! A move names chunk slices, not files. Chunks never change, so it is right for whichever extents name
//! those slices when it lands: shared data stays shared, and a write that came in between has already
//! taken its range out of reach.

use super::PAGE;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Chore, Chunk, Extent, Ino, Reference, Txn};
use crate::segments::{ChunkId, Slice};
use crate::threads::locks::RwLockReadGuard;

#[derive(Debug, Clone, Copy)]
pub struct Move {
    pub from: Slice,
    pub to: Slice,
    /// Stored bytes per byte of the chunk that it leaves.
    pub rate: f32,
}

impl Move {
    pub fn part(&self, skip: u32, len: u32) -> Self {
        Self { from: self.from.part(skip, len), to: self.to.part(skip, len), rate: self.rate }
    }
}

/// A chunk that is in a segment but not yet in the metadata, with the gate that keeps commits out meanwhile.
pub type Fresh<'a> = (Chunk, RwLockReadGuard<'a, ()>);

/// Sorts the moves and cuts away their overlaps; gives the stored bytes that they leave.
pub fn normalize(moves: &mut Vec<Move>) -> f64 {
    moves.sort_by_key(|step| (step.from.chunk, step.from.offset));
    let mut reach = (ChunkId(0), 0u32);
    moves.retain_mut(|step| {
        let skip =
            if reach.0 == step.from.chunk { reach.1.saturating_sub(step.from.offset.0) } else { 0 };
        let is_left = skip < step.from.len && step.from != step.to;
        if is_left {
            *step = step.part(skip, step.from.len - skip);
            reach = (step.from.chunk, step.from.end().0);
        }
        is_left
    });
    moves.iter().map(|step| f64::from(step.from.len) * f64::from(step.rate)).sum()
}

/// Carries out normalized moves for the files of one owner. If `fresh` is given, all lead into it.
pub fn repoint(fs: &Fs, owner: u32, moves: &[Move], mut fresh: Option<Fresh>) -> Result<()> {
    for moves in moves.chunk_by(|a, b| a.from.chunk == b.from.chunk) {
        let (mut after, mut more) = (None, true);
        while more {
            let mut changed: Vec<Ino> = Vec::new();
            fs.record(|txn| {
                let page: Vec<_> =
                    txn.references(moves[0].from.chunk, after).take(PAGE).collect::<Result<_>>()?;
                (after, more) = (page.last().copied(), page.len() == PAGE);
                for reference in page {
                    if switch(txn, owner, reference, moves, fresh.as_ref().map(|(row, _)| row))? {
                        changed.push(reference.ino);
                    }
                }
                Ok(())
            })?;
            fresh.take_if(|_| !changed.is_empty());
            changed.into_iter().for_each(|ino| fs.resized(ino));
            if fresh.is_none() {
                fs.relieve()?;
            }
        }
    }
    Ok(())
}

fn switch(
    txn: &mut Txn,
    owner: u32,
    Reference { ino, extent }: Reference,
    moves: &[Move],
    fresh: Option<&Chunk>,
) -> Result<bool> {
    let first = moves.partition_point(|step| step.from.end() <= extent.slice.offset);
    let mut overlapping =
        moves[first..].iter().take_while(|step| step.from.offset < extent.slice.end()).peekable();
    if overlapping.peek().is_none() || txn.inode(ino)?.uid != owner {
        return Ok(false);
    }
    let mut changed = false;
    for step in overlapping {
        match (txn.find_chunk(step.to.chunk)?, fresh) {
            (Some(target), _) if target.owner == owner => {}
            (None, Some(row)) => {
                txn.replace_chunk(step.to.chunk, None, Some(row))?;
                // Files may change, or we may crash, before all its bytes are claimed.
                txn.add_chore(Chore::Sparse, step.to.chunk.0);
            }
            _ => continue,
        }
        let (from, to) = (
            step.from.offset.max(extent.slice.offset).0,
            step.from.end().min(extent.slice.end()).0,
        );
        let start = extent.start + u64::from(from - extent.slice.offset.0);
        txn.remap(
            ino,
            Extent { start, slice: step.to.part(from - step.from.offset.0, to - from) },
        )?;
        changed = true;
    }
    Ok(changed)
}
