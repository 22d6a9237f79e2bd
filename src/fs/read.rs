//! Reads a range of a file from write buffers, the cache and segments.

use std::ops::Range;
use std::sync::Arc;

use super::prefetch::Outlook;
use super::{Fs, policy_for_splitting};
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode};
use crate::segments::Place;
use crate::store::{Store, View};

/// What a read needs, looked up under one hold of the lock. Chunks never change, so it stays true afterwards.
struct Lookup {
    /// Where the read ends in the file.
    end: u64,
    parts: Vec<Part>,
    outlook: Outlook,
    needs_small_chunks: bool,
}

struct Part {
    extent: Extent,
    source: Source,
}

enum Source {
    /// Just the extent's bytes, out of a write buffer.
    Copied(Vec<u8>),
    Cached(Arc<Vec<u8>>),
    Stored(Place),
}

enum Attempt {
    Done,
    /// A chunk was rewritten or overwritten after the lookup, and is gone.
    Outdated,
}

impl Fs {
    /// Replaces `out` with up to `len` bytes; fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let wanted = offset..offset.saturating_add(len as u64);
        loop {
            match self.try_read(ino, wanted.clone(), out) {
                Ok(Attempt::Done) => return Ok(()),
                Ok(Attempt::Outdated) => {}
                Err(error) => {
                    if error.is_failure() && self.last_unreadable.lock().replace(ino) != Some(ino) {
                        let path = self.describe(ino);
                        tracing::error!("cannot read {path} at byte {offset}: {error}");
                    }
                    return Err(error);
                }
            }
        }
    }

    fn try_read(&self, ino: Ino, wanted: Range<u64>, out: &mut Vec<u8>) -> Result<Attempt> {
        out.clear();
        let offset = wanted.start;
        let Some(Lookup { end, parts, outlook, needs_small_chunks }) = self.look_up(ino, wanted)?
        else {
            return Ok(Attempt::Done);
        };
        if needs_small_chunks {
            self.ask_for_small_chunks(ino);
        }
        self.prefetch.fetch(&outlook);
        let chunks = self.store.chunks();
        for Part { extent, source } in parts {
            // A gap before the extent is a hole.
            out.resize((extent.start - offset) as usize, 0);
            let id = extent.slice.chunk;
            let chunk = match source {
                Source::Copied(bytes) => {
                    out.extend(bytes);
                    continue;
                }
                Source::Cached(chunk) => chunk,
                Source::Stored(place) => {
                    self.prefetch.cancel(id);
                    match chunks.load(chunks.cache(), id, place)? {
                        Some(chunk) => chunk,
                        None => return Ok(Attempt::Outdated),
                    }
                }
            };
            out.extend_from_slice(extent.slice.of(&chunk)?);
            // The kernel has it all now. Reusing the memory is faster than filling the cache with it.
            if outlook.is_long_stream && extent.slice.len as usize == chunk.len() {
                chunks.cache().evict(id);
            }
        }
        out.resize((end - offset) as usize, 0);
        Ok(Attempt::Done)
    }

    /// `None` if the file ends before the range.
    fn look_up(&self, ino: Ino, wanted: Range<u64>) -> Result<Option<Lookup>> {
        let view = self.store.view();
        let inode = view.inode(ino)?;
        inode.require_file()?;
        self.require_not_deleted(ino, &inode)?;
        let range = wanted.start..wanted.end.min(inode.size);
        if range.is_empty() {
            return Ok(None);
        }
        let mut parts = Vec::new();
        for extent in view.extents_within(ino, range.clone(), usize::MAX)? {
            parts.push(Part { extent, source: find_source(&self.store, &view, extent)? });
        }
        let first_chunk = parts.first().map(|part| part.extent.slice.chunk);
        let outlook = self.prefetch.observe(&view, ino, &inode, &range, first_chunk);
        let needs_small_chunks = self.random_access.note_read(ino, inode.size, &range)
            && (!inode.random_reads || self.can_split(&view, ino, &inode, &parts)?);
        Ok(Some(Lookup { end: range.end, parts, outlook, needs_small_chunks }))
    }

    fn can_split(&self, view: &View, ino: Ino, inode: &Inode, parts: &[Part]) -> Result<bool> {
        if policy_for_splitting(&self.policy_in(view, ino, inode)?.policy).is_none() {
            return Ok(false);
        }
        for part in parts {
            if view.chunk(part.extent.slice.chunk)?.is_worth_splitting() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn find_source(store: &Store, view: &View, extent: Extent) -> Result<Source> {
    let id = extent.slice.chunk;
    if let Some(bytes) = view.buffered(id) {
        return Ok(Source::Copied(extent.slice.of(bytes)?.to_vec()));
    }
    match store.chunks().cache().get(id) {
        Some(chunk) => Ok(Source::Cached(chunk)),
        None => Ok(Source::Stored(view.chunk(id)?.place(id)?)),
    }
}
