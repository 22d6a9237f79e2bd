//! Data on its way to a segment. A write maps its extents at once, to a chunk that so far exists only here.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, Plan};
use crate::meta::Ino;
use crate::segments::{ChunkId, Segments, Slice};

const MAX_OPEN: usize = 16;

/// Only data that agrees in all of these shares a buffer.
#[derive(Clone, PartialEq)]
pub struct BufferKey {
    pub owner: u32,
    pub policy: Arc<Policy>,
    pub content: Content,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// Pieces of any files.
    Pack(Class),
    /// Writes that follow each other in one file.
    Run(Ino),
}

/// How a buffer's codec is chosen.
pub enum Planning {
    Ready(Plan),
    /// Once the run is whole, by its file's chooser.
    OfRun {
        chooser: Arc<Mutex<Chooser>>,
        file_offset: u64,
    },
}

/// How far a sealed buffer has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    InMemory,
    /// In a segment, under the fallback policy and not its own.
    StoredWithFallback,
    Stored,
}

/// A chunk in memory. Once sealed, it takes no more data.
pub(super) struct Buffer {
    pub id: ChunkId,
    pub data: Vec<u8>,
    pub policy: Arc<Policy>,
    planning: Planning,
    /// The space that is set aside for it.
    pub promised: u64,
    /// How many of its pieces replaced data in the middle of a large file.
    pub overwrites: u32,
    /// Locked for as long as the next stage takes.
    pub stage: Mutex<Stage>,
}

impl Buffer {
    fn new(id: ChunkId, data: Vec<u8>, policy: &Arc<Policy>, planning: Planning) -> Self {
        Self {
            id,
            data,
            policy: Arc::clone(policy),
            planning,
            promised: 0,
            overwrites: 0,
            stage: Mutex::new(Stage::InMemory),
        }
    }

    pub fn plan(&self) -> Plan {
        match &self.planning {
            Planning::Ready(plan) => plan.clone(),
            Planning::OfRun { chooser, file_offset } => {
                chooser.lock().plan_whole(&self.policy, *file_offset, &self.data)
            }
        }
    }
}

/// A buffer that is still filling.
struct OpenBuffer {
    key: BufferKey,
    buffer: Buffer,
    last: Option<LastStretch>,
}

/// The last pieces of a buffer, as far as they follow each other in one file.
#[derive(Clone, Copy)]
struct LastStretch {
    ino: Ino,
    /// Where it ends in the file.
    end: u64,
    len: usize,
}

/// An open pack whose last piece ends where another begins.
pub struct ContinuedPack {
    pub class: Class,
    /// The bytes of that file that it ends with.
    pub stretch_len: usize,
}

#[derive(Default)]
pub(super) struct Buffers {
    /// Oldest first.
    open: Vec<OpenBuffer>,
    sealed: HashMap<ChunkId, Arc<Buffer>>,
}

impl Buffers {
    pub fn bytes(&self, id: ChunkId) -> Option<&[u8]> {
        match self.open.iter().find(|open| open.buffer.id == id) {
            Some(open) => Some(&open.buffer.data),
            None => Some(&self.sealed.get(&id)?.data),
        }
    }

    pub fn total_bytes(&self) -> u64 {
        let open: usize = self.open.iter().map(|open| open.buffer.data.len()).sum();
        let sealed: usize = self.sealed.values().map(|buffer| buffer.data.len()).sum();
        (open + sealed) as u64
    }

    pub fn has_sealed(&self) -> bool {
        !self.sealed.is_empty()
    }

    pub fn all_sealed(&self) -> Vec<Arc<Buffer>> {
        self.sealed.values().cloned().collect()
    }

    /// Gives the buffers that were open, which someone must now encode.
    pub fn seal_all(&mut self) -> Vec<Arc<Buffer>> {
        let open = std::mem::take(&mut self.open);
        open.into_iter().map(|open| self.seal(open.buffer)).collect()
    }

    fn seal(&mut self, buffer: Buffer) -> Arc<Buffer> {
        let buffer = Arc::new(buffer);
        self.sealed.insert(buffer.id, Arc::clone(&buffer));
        buffer
    }

    /// For a sealed buffer whose row now says where it is stored.
    pub fn remove(&mut self, id: ChunkId) {
        self.sealed.remove(&id);
    }

    fn index_of(&self, key: &BufferKey) -> Option<usize> {
        self.open.iter().position(|open| open.key == *key)
    }
}

/// What one write leaves to do after its transaction, whether or not that succeeded.
pub(super) struct WriteOutcome {
    /// The part of its promise that no buffer has taken over.
    pub unspent: u64,
    pub sealed: Vec<Arc<Buffer>>,
}

/// Adds the pieces of one write to the buffers.
pub struct BufferWriter<'a> {
    pub(super) buffers: &'a mut Buffers,
    pub(super) outcome: &'a mut WriteOutcome,
}

impl BufferWriter<'_> {
    /// Makes a chunk of one piece alone.
    pub fn add_chunk(
        &mut self,
        id: ChunkId,
        data: Vec<u8>,
        policy: &Arc<Policy>,
        plan: Plan,
    ) -> Slice {
        let mut buffer = Buffer::new(id, data, policy, Planning::Ready(plan));
        let slice = Slice::new(id, 0, buffer.data.len());
        buffer.promised = Segments::worst_case(buffer.data.len());
        self.outcome.unspent -= buffer.promised;
        self.outcome.sealed.push(self.buffers.seal(buffer));
        slice
    }

    /// The bytes in the open buffer with this key, if there is one.
    pub fn open_len(&self, key: &BufferKey) -> Option<usize> {
        Some(self.buffers.open[self.buffers.index_of(key)?].buffer.data.len())
    }

    /// The file offset at which the last piece in the open buffer with this key ended.
    pub fn file_end(&self, key: &BufferKey) -> Option<u64> {
        Some(self.buffers.open[self.buffers.index_of(key)?].last?.end)
    }

    pub fn pack_ending_at(&self, ino: Ino, file_offset: u64) -> Option<ContinuedPack> {
        for open in &self.buffers.open {
            if let (Content::Pack(class), Some(last)) = (open.key.content, open.last)
                && last.ino == ino
                && last.end == file_offset
            {
                return Some(ContinuedPack { class, stretch_len: last.len });
            }
        }
        None
    }

    /// Opens a buffer. The one that had this key is sealed, or else the oldest if there are too many.
    pub fn open(&mut self, key: &BufferKey, id: ChunkId, capacity: usize, planning: Planning) {
        let replaced = match self.buffers.index_of(key) {
            None if self.buffers.open.len() >= MAX_OPEN => Some(0),
            same_key => same_key,
        };
        if let Some(index) = replaced {
            let open = self.buffers.open.remove(index);
            self.outcome.sealed.push(self.buffers.seal(open.buffer));
        }
        let buffer = Buffer::new(id, Vec::with_capacity(capacity), &key.policy, planning);
        self.buffers.open.push(OpenBuffer { key: key.clone(), buffer, last: None });
    }

    /// Adds a piece to the open buffer with this key, if there is one.
    pub fn append(
        &mut self,
        key: &BufferKey,
        ino: Ino,
        file_offset: u64,
        data: &[u8],
    ) -> Option<Slice> {
        let index = self.buffers.index_of(key)?;
        let open = &mut self.buffers.open[index];
        let slice = Slice::new(open.buffer.id, open.buffer.data.len(), data.len());
        let promised = Segments::worst_case(data.len());
        open.buffer.data.extend_from_slice(data);
        open.buffer.promised += promised;
        let len_before = match open.last {
            Some(last) if last.ino == ino && last.end == file_offset => last.len,
            _ => 0,
        };
        let end = file_offset + data.len() as u64;
        open.last = Some(LastStretch { ino, end, len: len_before + data.len() });
        self.outcome.unspent -= promised;
        Some(slice)
    }

    /// Notes that the last piece in the open buffer with this key replaced data in the middle of a large file.
    pub fn count_overwrite(&mut self, key: &BufferKey) {
        if let Some(index) = self.buffers.index_of(key) {
            self.buffers.open[index].buffer.overwrites += 1;
        }
    }
}
