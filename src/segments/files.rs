//! The set of segment files: finding, reading and removing them. `tail` appends to the last.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::panic::catch_unwind;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Condvar, Mutex};

use super::frame::{Frame, Frames, HEADER, Kind};
use super::room::Accounts;
use super::tail::Tail;
use super::{ChunkId, Place, SegmentId};
use crate::codec::{self, Pipeline};
use crate::disk::{self, Disk, File};
use crate::error::{Context, Damage, Error, Result};

const MAX_OPEN: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Models take up to hundreds of megabytes, so only this many decode at once.
const MAX_MODELS: u32 = 2;

/// Lock order: `tail`, then `sizes` or `open`.
pub struct Segments {
    pub(super) disk: Arc<dyn Disk>,
    salt: u64,
    /// The size at which the tail is sealed.
    pub(super) limit: u64,
    pub(super) sizes: Mutex<BTreeMap<SegmentId, u64>>,
    /// `None` until recovery ends, and in a read-only store.
    pub(super) tail: Mutex<Option<Tail>>,
    pub(super) accounts: Accounts,
    open: Mutex<LruCache<SegmentId, Arc<Segment>>>,
    models: Mutex<u32>,
    model_done: Condvar,
}

pub(super) struct Segment {
    pub file: Arc<dyn File>,
    pub name: String,
    seed: u64,
}

impl Segment {
    pub fn frames(&self) -> Frames<'_> {
        Frames { file: &*self.file, name: &self.name, seed: self.seed }
    }
}

impl Segments {
    pub fn new(disk: Arc<dyn Disk>, salt: u64, limit: u64) -> Result<Self> {
        let mut sizes = BTreeMap::new();
        for name in disk.list().context("cannot list the store")? {
            if let Some(id) = SegmentId::from_file_name(&name) {
                sizes.insert(id, disk.open(&name).and_then(|file| file.size()).context(&name)?);
            }
        }
        Ok(Self {
            disk,
            salt,
            limit,
            sizes: Mutex::new(sizes),
            tail: Mutex::new(None),
            accounts: Accounts::default(),
            open: Mutex::new(LruCache::new(MAX_OPEN)),
            models: Mutex::new(0),
            model_done: Condvar::new(),
        })
    }

    /// Every segment and its length; the last is the tail.
    pub fn sizes(&self) -> BTreeMap<SegmentId, u64> {
        self.sizes.lock().clone()
    }

    pub(super) fn wrap(&self, id: SegmentId, file: Arc<dyn File>) -> Arc<Segment> {
        // Offsets are added to the seed, so segments stay 2^40 apart.
        Arc::new(Segment { file, name: id.file_name(), seed: self.salt.wrapping_add(id.0 << 40) })
    }

    pub(super) fn segment(&self, id: SegmentId) -> Result<Arc<Segment>> {
        // Opening under the lock keeps a removed segment from being cached, and so from holding its space.
        let mut open = self.open.lock();
        let segment =
            open.try_get_or_insert(id, || match self.disk.open_if_present(&id.file_name())? {
                Some(file) => Ok(self.wrap(id, file)),
                None => Err(Error::from(Damage::MissingFile(id.file_name()))),
            });
        segment.cloned()
    }

    /// Makes the next reads open the files by name again, so that a deleted one is noticed.
    pub fn close_files(&self) {
        self.open.lock().clear();
    }

    /// A chunk's verified frame; its payload begins at `HEADER`.
    pub fn read(&self, id: ChunkId, place: Place) -> Result<(Frame, Vec<u8>)> {
        let (frame, bytes) =
            self.segment(place.segment)?.frames().read(place.offset, place.size.into())?;
        if frame.kind != Kind::Chunk || frame.id != id.0 {
            return Err(Damage::WrongFrame { file: place.segment.file_name(), chunk: id.0 }.into());
        }
        Ok((frame, bytes))
    }

    pub fn decode(&self, id: ChunkId, place: Place) -> Result<Vec<u8>> {
        let (frame, bytes) = self.read(id, place)?;
        let (payload, len) = (&bytes[HEADER..], frame.decoded_len as usize);
        let is_model =
            Pipeline::of_payload(payload, len).is_ok_and(|pipeline| pipeline.decodes_slowly());
        if is_model {
            let mut running = self.models.lock();
            self.model_done.wait_while(&mut running, |running| *running >= MAX_MODELS);
            *running += 1;
        }
        let result = catch_unwind(|| codec::decode(payload, len));
        if is_model {
            *self.models.lock() -= 1;
            self.model_done.notify_one();
        }
        let result = result.unwrap_or(Err(codec::Error::Corrupt("the decoder panicked")));
        result.map_err(|error| Damage::Undecodable { chunk: id.0, source: Arc::new(error) }.into())
    }

    /// The first chunk with a sound header at or after `offset`.
    pub fn next_chunk(
        &self,
        segment: SegmentId,
        mut offset: u64,
    ) -> Result<Option<(ChunkId, Place)>> {
        let file = self.segment(segment)?;
        while let Some((at, frame)) = file.frames().next(offset)? {
            if frame.kind == Kind::Chunk {
                return Ok(Some((
                    ChunkId(frame.id),
                    Place { segment, offset: at, size: frame.size() as u32 },
                )));
            }
            offset = at + frame.size();
        }
        Ok(None)
    }

    /// Frees a dead chunk's payload where it lies. The header stays, so the segment can still be walked.
    pub fn punch(&self, place: Place) -> Result<()> {
        let segment = self.segment(place.segment)?;
        let len = u64::from(place.size) - HEADER as u64;
        segment.file.punch(place.offset + HEADER as u64, len).map(drop).context(&segment.name)
    }

    /// What a segment takes on the host.
    pub fn allocated(&self, id: SegmentId) -> Result<u64> {
        let segment = self.segment(id)?;
        segment.file.allocated().context(&segment.name)
    }

    /// The caller has made sure that no durable state needs the rest of this sealed segment.
    pub fn shorten(&self, id: SegmentId, len: u64) -> Result<()> {
        let segment = self.segment(id)?;
        segment.file.truncate(len).context(&segment.name)?;
        self.sizes.lock().insert(id, len);
        disk::sync(segment.file.sync(), &segment.name)
    }

    /// The caller has made sure that no durable state needs these segments.
    pub fn remove(&self, ids: &[SegmentId]) -> Result<()> {
        for id in ids {
            self.disk.remove(&id.file_name()).context(id.file_name())?;
            self.open.lock().pop(id);
            self.sizes.lock().remove(id);
        }
        disk::sync(self.disk.sync(), "the store's directory")
    }
}
