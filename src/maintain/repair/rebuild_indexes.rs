//! Deletes the derived rows, and derives the references and counts again from the inodes, extents and chunks that
//! are left. `rebuild_tree` then does the same for names.

use std::ops::Range;

use super::step;
use crate::error::Result;
use crate::maintain::rows;
use crate::meta::{
    BelongsTo, Chore, Chunk, Extent, Ino, Inode, Key, Kind, Role, Table, Totals, Txn,
};
use crate::segments::{ChunkId, Slice};
use crate::store::Store;

/// The longest extent that stands for lost data, and the most of them for one gap.
const MAX_LOST_LEN: u64 = 1 << 31;
const MAX_LOST_EXTENTS: usize = 1 << 16;

pub(super) fn rebuild_indexes(store: &Store) -> Result<()> {
    for table in Table::ALL {
        delete_stale_rows(store, table)?;
    }
    step(store, |txn| {
        let Totals { next_ino, next_chunk, .. } = txn.totals;
        *txn.totals_mut() = Totals { next_ino, next_chunk, ..Totals::default() };
        Ok(())
    })?;
    count_chunks(store)?;
    count_inodes(store)?;
    for row in rows::inodes(store) {
        let (ino, inode) = row?;
        rebuild_file(store, ino, &inode)?;
    }
    delete_unused_chunks(store)
}

fn delete_stale_rows(store: &Store, table: Table) -> Result<()> {
    for key in rows::keys(store, table) {
        let key = key?;
        if is_stale(store, &key)? {
            step(store, |txn| {
                txn.delete_row(key);
                Ok(())
            })?;
        }
    }
    Ok(())
}

fn is_stale(store: &Store, key: &Key) -> Result<bool> {
    match key.table().role() {
        Role::Derived => Ok(true),
        Role::Primary(BelongsTo::Store) => Ok(false),
        Role::Primary(BelongsTo::Inode) => Ok(store.meta().find_inode(key.inode()?)?.is_none()),
    }
}

/// Enters each chunk as if it were new, with no references yet. A base comes before its dependents, which mark it again.
fn count_chunks(store: &Store) -> Result<()> {
    for row in rows::all_chunks(store) {
        let (id, chunk) = row?;
        store.skip_chunk_ids(id);
        step(store, |txn| {
            let lost = chunk.lost || has_lost_its_base(txn, id, &chunk)?;
            let row = Chunk { referenced_bytes: 0, is_base: false, lost, ..chunk };
            txn.replace_chunk(id, None, Some(&row))
        })?;
    }
    Ok(())
}

fn has_lost_its_base(txn: &Txn, id: ChunkId, chunk: &Chunk) -> Result<bool> {
    let Some(base) = chunk.base() else { return Ok(false) };
    Ok(base >= id || txn.find_chunk(base)?.is_none_or(|row| row.base().is_some()))
}

/// Enters each inode as if it were new. No number that is in use will be given out again.
fn count_inodes(store: &Store) -> Result<()> {
    for row in rows::inodes(store) {
        let (ino, inode) = row?;
        for extent in rows::extents(store, ino) {
            store.skip_chunk_ids(extent?.slice.chunk);
        }
        step(store, |txn| {
            txn.totals_mut().next_ino = txn.totals.next_ino.max(ino.0 + 1);
            txn.write_inode(ino, None, Some(&inode));
            Ok(())
        })?;
    }
    Ok(())
}

/// Reclaim will look at the others, since it is no longer known which of them are partly dead.
fn delete_unused_chunks(store: &Store) -> Result<()> {
    for row in rows::all_chunks(store) {
        let (id, chunk) = row?;
        step(store, |txn| {
            if chunk.referenced_bytes == 0 && !chunk.is_base {
                return txn.replace_chunk(id, Some(&chunk), None);
            }
            txn.add_chore(Chore::PartlyDead, id.0);
            Ok(())
        })?;
    }
    Ok(())
}

/// What is left of a file's extents.
#[derive(Default)]
struct Remains {
    mapped: u64,
    end: u64,
    gaps: Vec<Range<u64>>,
    /// Some extent overlapped another, or lay beyond the file's size.
    had_misplaced: bool,
}

fn rebuild_file(store: &Store, ino: Ino, inode: &Inode) -> Result<()> {
    let mut remains = enter_extents(store, ino, inode)?;
    // A file that is being trimmed has extents beyond its size, which its count includes.
    let has_lost_extents = inode.kind == Kind::File
        && !inode.is_trimming
        && (remains.had_misplaced || remains.mapped != inode.mapped);
    if has_lost_extents {
        // Nothing says which of the gaps were holes.
        remains.gaps.push(remains.end..inode.size);
        for gap in remains.gaps {
            remains.mapped += mark_as_lost(store, ino, inode, gap)?;
        }
    }
    let has_xattrs = store.meta().xattrs(ino).next().transpose()?.is_some();
    step(store, |txn| {
        if inode.is_trimming {
            txn.add_chore(Chore::Trim, ino.0);
        }
        let after = Inode { mapped: remains.mapped, has_xattrs, ..inode.clone() };
        txn.write_inode(ino, Some(inode), Some(&after));
        Ok(())
    })
}

/// Enters each extent as if it were new, as far as it is in its right place.
fn enter_extents(store: &Store, ino: Ino, inode: &Inode) -> Result<Remains> {
    let mut remains = Remains::default();
    // What waits to be trimmed may still be read by a snapshot, and has to be saved by that trim.
    let end = if inode.is_trimming { u64::MAX } else { inode.size };
    for extent in rows::extents(store, ino) {
        let extent = extent?;
        let kept = if extent.start >= remains.end { extent.clip(0, end) } else { None };
        remains.had_misplaced |= kept != Some(extent);
        step(store, |txn| {
            txn.forget_extent(ino, extent);
            match kept {
                Some(kept) => enter_extent(txn, ino, inode, kept),
                None => Ok(()),
            }
        })?;
        let Some(kept) = kept else { continue };
        if remains.end < kept.start {
            remains.gaps.push(remains.end..kept.start);
        }
        remains.mapped += u64::from(kept.slice.len);
        remains.end = kept.end();
    }
    Ok(remains)
}

/// A chunk that has no row gets one that says it is lost.
fn enter_extent(txn: &mut Txn, ino: Ino, inode: &Inode, extent: Extent) -> Result<()> {
    let id = extent.slice.chunk;
    match txn.find_chunk(id)? {
        None => {
            let lost = Chunk { owner: inode.uid, lost: true, ..Chunk::default() };
            txn.replace_chunk(id, None, Some(&lost))?;
        }
        Some(chunk) if chunk.owner != inode.uid => txn.add_chore(Chore::Mixed, id.0),
        Some(_) => {}
    }
    txn.insert_extent(ino, extent);
    Ok(())
}

/// Maps a gap to chunks that never existed. Gives the bytes that it has mapped.
fn mark_as_lost(store: &Store, ino: Ino, inode: &Inode, gap: Range<u64>) -> Result<u64> {
    let mut mapped = 0;
    for start in gap.clone().step_by(MAX_LOST_LEN as usize).take(MAX_LOST_EXTENTS) {
        let len = MAX_LOST_LEN.min(gap.end - start);
        let slice = Slice::new(store.new_chunk_id(), 0, len as usize);
        step(store, |txn| enter_extent(txn, ino, inode, Extent { start, slice }))?;
        mapped += len;
    }
    Ok(mapped)
}
