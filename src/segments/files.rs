//! The set of segment files: finding, reading and removing them.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::address::{ChunkId, Place, SegmentId};
use super::frame::{Frame, Frames, HEADER, Kind};
use crate::disk::{self, Disk, File};
use crate::error::{Context, Damage, Result};

const MAX_OPEN: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A frame's offset is added to its segment's seed, so the seeds lie further apart than a segment is long.
const SEED_SHIFT: u32 = 40;

/// Nobody holds both of its locks at once.
pub(super) struct SegmentFiles {
    disk: Arc<dyn Disk>,
    salt: u64,
    sizes: Mutex<BTreeMap<SegmentId, u64>>,
    open: Mutex<LruCache<SegmentId, Arc<Segment>>>,
}

/// One open file.
pub(super) struct Segment {
    pub id: SegmentId,
    pub file: Arc<dyn File>,
    pub name: String,
    seed: u64,
}

impl SegmentFiles {
    pub fn find(disk: Arc<dyn Disk>, salt: u64) -> Result<Self> {
        let mut sizes = BTreeMap::new();
        for name in disk.list().context_of_read("cannot list the store")? {
            if let Some(id) = SegmentId::from_file_name(&name) {
                let file = disk.open(&name).context_of_read(&name)?;
                sizes.insert(id, file.size().context_of_read(&name)?);
            }
        }
        Ok(Self { disk, salt, sizes: Mutex::new(sizes), open: Mutex::new(LruCache::new(MAX_OPEN)) })
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn sizes(&self) -> BTreeMap<SegmentId, u64> {
        self.sizes.lock().clone()
    }

    pub fn total_size(&self) -> u64 {
        self.sizes.lock().values().sum()
    }

    pub fn set_size(&self, id: SegmentId, size: u64) {
        self.sizes.lock().insert(id, size);
    }

    fn segment_of(&self, id: SegmentId, file: Arc<dyn File>) -> Arc<Segment> {
        let seed = self.salt.wrapping_add(id.0 << SEED_SHIFT);
        Arc::new(Segment { id, file, name: id.file_name(), seed })
    }

    /// Opens a segment for appending, making an empty one if there is none. `set_size` adds it to the set.
    pub fn create(&self, id: SegmentId) -> Result<Arc<Segment>> {
        let name = id.file_name();
        let file = self.disk.create(&name).context(&name)?;
        Ok(self.segment_of(id, file))
    }

    pub fn open(&self, id: SegmentId) -> Result<Arc<Segment>> {
        // Opening under the lock keeps a removed segment from being cached, and so from holding its space.
        let mut open = self.open.lock();
        if let Some(segment) = open.get(&id) {
            return Ok(Arc::clone(segment));
        }
        let Some(file) = self.disk.open_if_present(&id.file_name())? else {
            return Err(Damage::MissingFile(id.file_name()).into());
        };
        let segment = self.segment_of(id, file);
        open.put(id, Arc::clone(&segment));
        Ok(segment)
    }

    pub fn close_all(&self) {
        self.open.lock().clear();
    }

    pub fn shorten(&self, id: SegmentId, len: u64) -> Result<()> {
        let segment = self.open(id)?;
        segment.truncate(len)?;
        self.set_size(id, len);
        segment.sync()
    }

    pub fn remove(&self, ids: &[SegmentId]) -> Result<()> {
        for id in ids {
            self.disk.remove(&id.file_name()).context(id.file_name())?;
            self.open.lock().pop(id);
            self.sizes.lock().remove(id);
        }
        disk::sync_directory(&*self.disk)
    }
}

impl Segment {
    pub fn frames(&self) -> Frames<'_> {
        Frames { file: &*self.file, name: &self.name, seed: self.seed }
    }

    pub fn read_chunk(&self, id: ChunkId, place: Place) -> Result<(Frame, Vec<u8>)> {
        let (frame, bytes) = self.frames().read(place.offset, place.size.into())?;
        if frame.kind != Kind::Chunk || frame.id != id.0 {
            return Err(Damage::WrongFrame { file: self.name.clone(), chunk: id.0 }.into());
        }
        Ok((frame, bytes))
    }

    pub fn next_chunk(&self, mut from: u64) -> Result<Option<(ChunkId, Place)>> {
        while let Some((offset, frame)) = self.frames().next(from)? {
            if frame.kind == Kind::Chunk {
                let place = Place { segment: self.id, offset, size: frame.size() as u32 };
                return Ok(Some((ChunkId(frame.id), place)));
            }
            from = offset + frame.size();
        }
        Ok(None)
    }

    pub fn punch_payload(&self, place: Place) -> Result<()> {
        let len = u64::from(place.size) - HEADER as u64;
        self.file.punch(place.offset + HEADER as u64, len).context(&self.name)?;
        Ok(())
    }

    pub fn allocated(&self) -> Result<u64> {
        self.file.allocated().context_of_read(&self.name)
    }

    pub fn truncate(&self, len: u64) -> Result<()> {
        self.file.truncate(len).context(&self.name)
    }

    pub fn sync(&self) -> Result<()> {
        disk::sync(self.file.sync(), &self.name)
    }
}
