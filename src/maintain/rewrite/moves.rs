//! Relocates extents from one copy of some bytes to another.
//!
//! A move names chunk slices, not files. Chunks never change, so it is right for whichever extents name
//! those slices when it is carried out: shared data stays shared, and a write that came in between has already
//! taken its range out of reach.

use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::rows::PAGE;
use crate::meta::{Chore, Chunk, Extent, Ino, Reference, Txn};
use crate::segments::{ChunkId, Slice};
use crate::store::NoCommitGuard;

#[derive(Debug, Clone, Copy)]
pub(super) struct Move {
    pub from: Slice,
    pub to: Slice,
    /// Of the chunk that it leaves.
    pub stored_per_byte: f32,
}

impl Move {
    pub fn len(&self) -> u32 {
        self.from.len
    }

    pub fn part(&self, skip: u32, len: u32) -> Self {
        Self { from: self.from.part(skip, len), to: self.to.part(skip, len), ..*self }
    }

    pub fn is_continued_by(&self, next: &Self) -> bool {
        let meet = |a: Slice, b: Slice| a.chunk == b.chunk && a.end() == b.offset;
        meet(self.from, next.from) && meet(self.to, next.to)
    }

    /// The part that leads into a stretch of a pending chunk, now that this has become the whole of chunk `id`.
    pub fn redirect(&self, stretch: Slice, id: ChunkId) -> Option<Self> {
        let start = self.to.offset.max(stretch.offset).0;
        let end = self.to.end().min(stretch.end()).0;
        if start >= end {
            return None;
        }
        let to = Slice::new(id, (start - stretch.offset.0) as usize, (end - start) as usize);
        Some(Self { to, ..self.part(start - self.to.offset.0, end - start) })
    }
}

/// A chunk that is in a segment and has no row yet. It gets one with its first extent, or never.
pub(super) struct NewChunk<'a> {
    pub row: Chunk,
    pub _guard: NoCommitGuard<'a>,
}

/// Sorts the moves and cuts away their overlaps. Gives the stored bytes that they leave behind.
pub(super) fn normalize(moves: &mut Vec<Move>) -> f64 {
    moves.sort_by_key(|step| (step.from.chunk, step.from.offset));
    let mut last_kept: Option<Slice> = None;
    moves.retain_mut(|step| {
        let overlap = match last_kept {
            Some(last) if last.chunk == step.from.chunk => {
                last.end().0.saturating_sub(step.from.offset.0)
            }
            _ => 0,
        };
        if overlap >= step.len() || step.from == step.to {
            return false;
        }
        *step = step.part(overlap, step.len() - overlap);
        last_kept = Some(step.from);
        true
    });
    moves.iter().map(|step| f64::from(step.len()) * f64::from(step.stored_per_byte)).sum()
}

/// Carries out normalized moves for the files of one owner. If there is a new chunk, all lead into it.
pub(super) fn carry_out(
    fs: &Fs,
    owner: u32,
    moves: &[Move],
    mut new_chunk: Option<NewChunk>,
) -> Result<()> {
    for moves in moves.chunk_by(|a, b| a.from.chunk == b.from.chunk) {
        let mut after = None;
        loop {
            let new_row = new_chunk.as_ref().map(|chunk| &chunk.row);
            let step =
                fs.store().transact(|txn| relocate_page(txn, owner, moves, new_row, after))?;
            if !step.changed_files.is_empty() {
                // The chunk has its row now, so its guard may go.
                drop(new_chunk.take());
            }
            for ino in step.changed_files {
                fs.mark_size_stale(ino);
            }
            // Under the guard, a commit would wait for ever.
            if new_chunk.is_none() {
                fs.store().limit_backlog()?;
            }
            after = step.resume_after;
            if after.is_none() {
                break;
            }
        }
    }
    Ok(())
}

struct Step {
    changed_files: Vec<Ino>,
    resume_after: Option<Reference>,
}

/// Goes through one page of the references to the chunk that all these moves leave.
fn relocate_page(
    txn: &mut Txn,
    owner: u32,
    moves: &[Move],
    new_row: Option<&Chunk>,
    after: Option<Reference>,
) -> Result<Step> {
    let old_chunk = moves[0].from.chunk;
    let page: Vec<_> = txn.references(old_chunk, after).take(PAGE).collect::<Result<_>>()?;
    let resume_after = if page.len() == PAGE { page.last().copied() } else { None };
    let mut changed_files = Vec::new();
    for reference in page {
        if relocate_extent(txn, owner, reference, moves, new_row)? {
            changed_files.push(reference.ino);
        }
    }
    Ok(Step { changed_files, resume_after })
}

/// Relocates the parts of one extent that any move covers. True if there were some.
fn relocate_extent(
    txn: &mut Txn,
    owner: u32,
    Reference { ino, extent }: Reference,
    moves: &[Move],
    new_row: Option<&Chunk>,
) -> Result<bool> {
    let first = moves.partition_point(|step| step.from.end() <= extent.slice.offset);
    let end = moves.partition_point(|step| step.from.offset < extent.slice.end());
    if first >= end || txn.inode(ino)?.uid != owner {
        return Ok(false);
    }
    let mut has_changed = false;
    for step in &moves[first..end] {
        match (txn.find_chunk(step.to.chunk)?, new_row) {
            (Some(chunk), _) if chunk.owner == owner => {}
            (None, Some(row)) if has_its_base(txn, row)? => {
                insert_new_chunk(txn, step.to.chunk, row)?
            }
            // The stored copy, or the new chunk's base, has passed to another owner or has died.
            _ => continue,
        }
        let from = step.from.offset.max(extent.slice.offset).0;
        let to = step.from.end().min(extent.slice.end()).0;
        let start = extent.start + u64::from(from - extent.slice.offset.0);
        let slice = step.to.part(from - step.from.offset.0, to - from);
        txn.relocate(ino, Extent { start, slice })?;
        has_changed = true;
    }
    Ok(has_changed)
}

fn has_its_base(txn: &Txn, row: &Chunk) -> Result<bool> {
    let Some(base) = row.base() else { return Ok(true) };
    Ok(txn.find_chunk(base)?.is_some_and(|base| !base.lost && base.owner == row.owner))
}

fn insert_new_chunk(txn: &mut Txn, id: ChunkId, row: &Chunk) -> Result<()> {
    txn.replace_chunk(id, None, Some(row))?;
    // Files may change, or the power may go, before all its bytes are claimed.
    txn.add_chore(Chore::PartlyDead, id.0);
    Ok(())
}
