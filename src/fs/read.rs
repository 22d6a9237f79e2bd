//! Reads a range of a file from buffers, the cache and segments.

use std::sync::Arc;

use super::Fs;
use crate::error::{Damage, Result};
use crate::meta::{Chunk, Extent, Ino, Meta};
use crate::segments::{ChunkId, Place};

enum Source {
    /// Just the extent's bytes.
    Copied(Vec<u8>),
    Cached(Arc<Vec<u8>>),
    Stored(Place),
}

impl Chunk {
    /// Where to read it from.
    pub fn place(&self, id: ChunkId) -> Result<Place> {
        let stored = self.stored.as_ref().filter(|_| !self.lost);
        stored.map(|stored| stored.place).ok_or_else(|| Damage::LostChunk(id.0).into())
    }
}

impl Fs {
    /// Replaces `out` with up to `len` bytes; fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let mut last_failure = None;
        let result = loop {
            let mut source = None;
            match self.try_read(ino, offset, len, out, &mut source) {
                // Reclaim may have moved the chunk since we looked. It is damage once one place fails twice.
                Err(_) if source.is_some() && source != last_failure => last_failure = source,
                result => break result,
            }
        };
        if let Err(error) = &result
            && error.is_failure()
            && self.last_damage.lock().replace(ino) != Some(ino)
        {
            tracing::error!("cannot read {} at byte {offset}: {error}", self.describe(ino));
        }
        result
    }

    fn try_read(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        out: &mut Vec<u8>,
        reading: &mut Option<Place>,
    ) -> Result<()> {
        out.clear();
        let state = self.state.read();
        let inode = state.meta.inode(ino)?;
        inode.require_file()?;
        self.require_whole(ino, &inode)?;
        let end = inode.size.min(offset.saturating_add(len as u64));
        if offset >= end {
            return Ok(());
        }
        let mut parts: Vec<(Extent, Source)> = Vec::new();
        for extent in state.meta.extents(ino, offset, end) {
            let extent = extent?;
            let Some(part) = extent.clip(offset, end) else { continue };
            let id = part.slice.chunk;
            let source = match (state.buffers.bytes(id), || self.cache.get(id)) {
                (Some(bytes), _) => Source::Copied(part.slice.of(bytes)?.to_vec()),
                (None, cached) => cached()
                    .map_or_else(|| stored(&state.meta, id), |chunk| Ok(Source::Cached(chunk)))?,
            };
            parts.push((part, source));
            if extent.end() >= end {
                break;
            }
        }
        let first = parts.first().map(|(part, _)| part.slice.chunk);
        let pattern = self.look_ahead(&state.meta, ino, &inode, offset..end, first);
        drop(state);
        self.start_prefetch(ino, &pattern);
        for (part, source) in parts {
            out.resize((part.start - offset) as usize, 0);
            let id = part.slice.chunk;
            let chunk = match source {
                Source::Copied(bytes) => {
                    out.extend(bytes);
                    continue;
                }
                Source::Cached(chunk) => chunk,
                Source::Stored(place) => {
                    *reading = Some(place);
                    self.prefetch.claim(id);
                    self.cache.load(id, || self.segments.decode(id, place))?
                }
            };
            out.extend_from_slice(part.slice.of(&chunk)?);
            // The kernel has it all now. Reusing the memory is faster than filling the cache with it.
            if pattern.is_stream && part.slice.len as usize == chunk.len() {
                self.cache.evict(id);
            }
        }
        out.resize((end - offset) as usize, 0);
        Ok(())
    }
}

fn stored(meta: &Meta, id: ChunkId) -> Result<Source> {
    meta.chunk(id)?.place(id).map(Source::Stored)
}
