//! Reads a range of a file from write buffers, the cache and segments.

use std::ops::Range;
use std::sync::Arc;

use super::prefetch::Outlook;
use super::{Fs, MIN_FILE_WITH_EDGES, policy_for_splitting};
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode};
use crate::segments::Place;
use crate::store::{Store, View};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Needed,
    /// It is the kernel's readahead, which may be declined. The kernel then asks for each page once it is needed.
    Guess,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Served {
    Yes,
    /// It would have rebuilt compressed streams, of which nobody has asked for any.
    Declined,
}

/// What a read needs, looked up under one hold of the lock. Chunks never change, so it stays true afterwards.
struct Lookup {
    /// Where the read ends in the file.
    end: u64,
    parts: Vec<Part>,
    outlook: Outlook,
    needs_small_chunks: bool,
    /// It rebuilds a chunk of a file whose edges can be read without that.
    rebuilds: bool,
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
    Rebuilt(Place),
}

enum Attempt {
    Done(Served),
    /// A chunk was rewritten or overwritten after the lookup, and is gone.
    Outdated,
}

impl Fs {
    /// Replaces `out` with up to `len` bytes; fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        self.read_for(Purpose::Needed, ino, offset, len, out)?;
        Ok(())
    }

    pub fn read_for(
        &self,
        purpose: Purpose,
        ino: Ino,
        offset: u64,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<Served> {
        let wanted = offset..offset.saturating_add(len as u64);
        loop {
            match self.try_read(purpose, ino, wanted.clone(), out) {
                Ok(Attempt::Done(served)) => return Ok(served),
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

    fn try_read(
        &self,
        purpose: Purpose,
        ino: Ino,
        wanted: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<Attempt> {
        out.clear();
        let offset = wanted.start;
        let Some(lookup) = self.look_up(ino, wanted)? else {
            return Ok(Attempt::Done(Served::Yes));
        };
        let Lookup { end, parts, outlook, needs_small_chunks, rebuilds } = lookup;
        if rebuilds && purpose == Purpose::Guess && !self.rebuilding.is_wanted(ino) {
            return Ok(Attempt::Done(Served::Declined));
        }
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
                Source::Stored(place) | Source::Rebuilt(place) => {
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
        if rebuilds {
            self.rebuilding.note_read_of_streams(ino);
        }
        Ok(Attempt::Done(Served::Yes))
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
        let rebuilds = inode.size >= MIN_FILE_WITH_EDGES
            && parts.iter().any(|part| matches!(part.source, Source::Rebuilt(_)));
        Ok(Some(Lookup { end: range.end, parts, outlook, needs_small_chunks, rebuilds }))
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
    if let Some(chunk) = store.chunks().cache().get(id) {
        return Ok(Source::Cached(chunk));
    }
    let row = view.chunk(id)?;
    let place = row.place(id)?;
    Ok(if row.is_rebuilt() { Source::Rebuilt(place) } else { Source::Stored(place) })
}
