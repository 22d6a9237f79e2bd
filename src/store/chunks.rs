//! The one way to load, verify, append and move a chunk.

use std::panic::catch_unwind;
use std::sync::Arc;

use super::features::Features;
use super::health::Health;
use super::metadata::Metadata;
use super::model_memory::ModelMemory;
use crate::codec::chooser::Encoded;
use crate::codec::similar::based;
use crate::codec::{self, Pipeline};
use crate::error::{Damage, Result};
use crate::meta::{Chunk, Stored};
use crate::segments::frame::{Frame, HEADER, Kind};
use crate::segments::{Cache, ChunkId, Place, Segments, Slice};
use crate::threads::blocking;
use crate::threads::locks::{RwLock, RwLockReadGuard, RwLockWriteGuard};

pub struct Chunks {
    /// Exclusive while a commit gathers its changes. Shared by a write while it fills buffers, and by `append` until
    /// a row names its chunk. Buffers are appended without it, since the commit itself waits for those.
    ///
    /// So a frame that has no row after a commit will never have one, and its space can be freed.
    commit_lock: RwLock<()>,
    cache: Arc<Cache>,
    model_memory: Arc<ModelMemory>,
    segments: Arc<Segments>,
    metadata: Arc<Metadata>,
    features: Arc<Features>,
    health: Arc<Health>,
}

/// Keeps commits out.
pub type NoCommitGuard<'a> = RwLockReadGuard<'a, ()>;

impl Chunk {
    /// Where to read it from.
    pub fn place(&self, id: ChunkId) -> Result<Place> {
        match &self.stored {
            Some(stored) if !self.lost => Ok(stored.place),
            _ => Err(Damage::LostChunk(id.0).into()),
        }
    }
}

/// Reading. Each call starts from a place that a row once gave, finds the chunk if it lies elsewhere by now, and
/// gives `None` if it has died since.
impl Chunks {
    pub(super) fn new(
        cache_size: u64,
        segments: Arc<Segments>,
        metadata: Arc<Metadata>,
        features: Arc<Features>,
        health: Arc<Health>,
    ) -> Self {
        let cache = Arc::new(Cache::new(cache_size));
        Self {
            commit_lock: RwLock::default(),
            model_memory: Arc::new(ModelMemory::new(Arc::clone(&cache))),
            cache,
            segments,
            metadata,
            features,
            health,
        }
    }

    /// The cache that users' reads share.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn model_memory(&self) -> &Arc<ModelMemory> {
        &self.model_memory
    }

    /// The decoded bytes, through the given cache. The caller holds no view of the metadata.
    pub fn load(&self, cache: &Cache, id: ChunkId, place: Place) -> Result<Option<Arc<Vec<u8>>>> {
        self.at_current_place(id, place, |place| cache.load(id, || self.decode(cache, id, place)))
    }

    /// The bytes of a slice, out of a write buffer or through the given cache. It looks the place up by itself.
    pub fn copy_slice(&self, cache: &Cache, slice: Slice) -> Result<Option<Vec<u8>>> {
        let view = self.metadata.view();
        if let Some(bytes) = view.buffered(slice.chunk) {
            return Ok(Some(slice.of(bytes)?.to_vec()));
        }
        let Some(row) = view.find_chunk(slice.chunk)? else { return Ok(None) };
        drop(view);
        match self.load(cache, slice.chunk, row.place(slice.chunk)?)? {
            Some(chunk) => Ok(Some(slice.of(&chunk)?.to_vec())),
            None => Ok(None),
        }
    }

    /// Checks the stored bytes against their checksum, and those of its base. Gives the place where they were found.
    pub fn verify(&self, id: ChunkId, place: Place) -> Result<Option<Place>> {
        self.at_current_place(id, place, |place| {
            let (_, bytes) = self.segments.read(id, place)?;
            if let Some(base) = based::base_of(&bytes[HEADER..]) {
                self.with_base(id, ChunkId(base), |base, place| self.verify(base, place))?;
            }
            Ok(place)
        })
    }

    /// Loads or verifies the base of chunk `id`. A base dies only after its dependents, so if it has gone, the caller finds
    /// that `id` has died too, and passes no error on.
    fn with_base<T>(
        &self,
        id: ChunkId,
        base: ChunkId,
        work: impl FnOnce(ChunkId, Place) -> Result<Option<T>>,
    ) -> Result<T> {
        let row = self.metadata.read().find_chunk(base)?;
        let mut result = None;
        // Damaged rows must not make a chunk wait for itself.
        if let Some(row) = row.filter(|row| base < id && row.base().is_none()) {
            result = work(base, row.place(base)?)?;
        }
        result.ok_or_else(|| Damage::MissingBase { chunk: id.0, base: base.0 }.into())
    }

    fn at_current_place<T>(
        &self,
        id: ChunkId,
        mut place: Place,
        attempt: impl Fn(Place) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut has_failed_here = false;
        loop {
            let error = match attempt(place) {
                Ok(value) => return Ok(Some(value)),
                Err(error) => error,
            };
            let Some(current) = self.place_of(id)? else { return Ok(None) };
            // The first failure may be that of another thread, whose load from an earlier place this one shared.
            if current == place && has_failed_here {
                return Err(error);
            }
            has_failed_here = current == place;
            place = current;
        }
    }

    /// `None` if the chunk has died, or is still in a write buffer.
    pub(super) fn place_of(&self, id: ChunkId) -> Result<Option<Place>> {
        let row = self.metadata.read().find_chunk(id)?;
        Ok(row.and_then(|chunk| chunk.stored).map(|stored| stored.place))
    }

    fn decode(&self, cache: &Cache, id: ChunkId, place: Place) -> Result<Vec<u8>> {
        let (frame, bytes) = self.segments.read(id, place)?;
        let payload = &bytes[HEADER..];
        let len = frame.decoded_len as usize;
        let result = match based::base_of(payload) {
            Some(base) => {
                let load = |base, place| self.load(cache, base, place);
                based::decode(payload, &self.with_base(id, ChunkId(base), load)?, len)
            }
            None => self.decode_alone(cache, payload, len),
        };
        result.map_err(|error| Damage::Undecodable { chunk: id.0, source: Arc::new(error) }.into())
    }

    fn decode_alone(&self, cache: &Cache, payload: &[u8], len: usize) -> codec::Result<Vec<u8>> {
        let memory = Pipeline::of_payload(payload, len)?.model_memory(len);
        let _lease = memory.map(|bytes| self.model_memory.lease_for_decoder(bytes, cache));
        let result = catch_unwind(|| codec::decode(payload, len));
        result.unwrap_or(Err(codec::Error::Corrupt("the decoder panicked")))
    }
}

/// Writing.
impl Chunks {
    pub(super) fn keep_commits_out(&self) -> NoCommitGuard<'_> {
        if let Some(guard) = self.commit_lock.try_read() {
            return guard;
        }
        blocking::announce();
        self.commit_lock.read()
    }

    pub(super) fn lock_for_commit(&self) -> RwLockWriteGuard<'_, ()> {
        self.commit_lock.write()
    }

    /// Puts the features into the header that this chunk needs. Appending does that too, and fails if this does.
    pub(super) fn add_features_for(&self, encoded: &Encoded) -> Result<()> {
        self.features.add_for(encoded)
    }

    /// What `append` must have been promised.
    pub fn size_in_segment(encoded: &Encoded) -> u64 {
        Frame::size_of(&encoded.payload)
    }

    /// Appends a chunk of `len` decoded bytes. The promise is spent, or on failure given back. The caller keeps
    /// the guard until a row has the result.
    pub fn append(
        &self,
        id: ChunkId,
        encoded: Encoded,
        len: usize,
    ) -> Result<(Stored, NoCommitGuard<'_>)> {
        let promised = Self::size_in_segment(&encoded);
        let guard = self.keep_commits_out();
        match self.append_buffered(id, encoded, len, promised) {
            Ok(stored) => Ok((stored, guard)),
            Err(error) => {
                self.segments.release_promise(promised);
                Err(error)
            }
        }
    }

    /// For a chunk in a write buffer. That needs no guard, since a commit waits for every buffer to be stored.
    /// On failure the promise stands.
    pub(super) fn append_buffered(
        &self,
        id: ChunkId,
        encoded: Encoded,
        len: usize,
        promised: u64,
    ) -> Result<Stored> {
        self.add_features_for(&encoded)?;
        let frame = Frame::new(Kind::Chunk, id.0, &encoded.payload, len);
        let place = self.append_frame(&frame, &encoded.payload, promised)?;
        let base = based::base_of(&encoded.payload).map(ChunkId);
        let codec = match base {
            Some(_) => format!("{}+{}", based::NAME, encoded.pipeline),
            None => encoded.pipeline.to_string(),
        };
        Ok(Stored { place, len: len as u32, codec, reason: encoded.reason, base })
    }

    fn append_frame(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Place> {
        self.health.stop_on_failure(self.segments.append(frame, payload, promised))
    }

    /// Copies a chunk's frame to the tail as it is, and spends its size out of `promised`. A chunk that cannot be
    /// read stays where it is.
    pub(super) fn copy_to_tail(&self, id: ChunkId, from: Place, promised: &mut u64) -> Result<()> {
        let (frame, bytes) = match self.segments.read(id, from) {
            Ok(found) => found,
            Err(error) if error.is_temporary() => return Err(error),
            Err(_) => return Ok(()),
        };
        let _guard = self.keep_commits_out();
        let to = self.append_frame(&frame, &bytes[HEADER..], frame.size())?;
        *promised -= frame.size();
        self.metadata.transact(|txn| {
            txn.update_chunk(id, |row| {
                // An encoder may have stored it anew since, with another codec.
                if let Some(stored) = &mut row.stored
                    && stored.place == from
                {
                    stored.place = to;
                }
            })
        })?;
        Ok(())
    }
}
