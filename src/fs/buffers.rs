//! Data on its way to a segment. A write maps its extents at once, to a chunk that so far exists only here.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Fs;
use super::encoders::Stage;
use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, Plan};
use crate::meta::Ino;
use crate::segments::{ChunkId, Slice};

const MAX_OPEN: usize = 16;

/// Only data that agrees in all of these shares a chunk.
#[derive(Clone, PartialEq)]
pub(super) struct PackKind {
    pub owner: u32,
    pub policy: Arc<Policy>,
    pub content: Content,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    /// Pieces of any files.
    Class(Class),
    /// Writes that follow each other in one file.
    Run(Ino),
}

pub(super) enum Planning {
    Ready(Plan),
    /// Once the run is whole, by its file's chooser. With the file offset at which it begins.
    OfRun(Arc<Mutex<Chooser>>, u64),
}

/// A chunk in memory. Once sealed, it takes no more data.
pub(super) struct Buffer {
    pub id: ChunkId,
    pub data: Vec<u8>,
    pub policy: Arc<Policy>,
    pub planning: Planning,
    pub promised: u64,
    pub overwrites: u32,
    pub stage: Mutex<Stage>,
}

impl Buffer {
    pub fn new(id: ChunkId, data: Vec<u8>, policy: &Arc<Policy>, planning: Planning) -> Self {
        let (policy, stage) = (Arc::clone(policy), Mutex::new(Stage::InMemory));
        Self { id, data, policy, planning, promised: 0, overwrites: 0, stage }
    }

    pub fn plan(&self) -> Plan {
        match &self.planning {
            Planning::Ready(plan) => plan.clone(),
            Planning::OfRun(chooser, offset) => {
                chooser.lock().plan_whole(&self.policy, *offset, &self.data)
            }
        }
    }
}

/// A buffer that is still filling.
pub(super) struct Open {
    kind: PackKind,
    pub buffer: Buffer,
    /// The file offset at which the last piece ended.
    pub file_end: u64,
}

#[derive(Default)]
pub(super) struct Buffers {
    /// Oldest first.
    open: Vec<Open>,
    pub sealed: HashMap<ChunkId, Arc<Buffer>>,
}

impl Buffers {
    fn all(&self) -> impl Iterator<Item = &Buffer> {
        self.open.iter().map(|open| &open.buffer).chain(self.sealed.values().map(Arc::as_ref))
    }

    pub fn bytes(&self, id: ChunkId) -> Option<&[u8]> {
        let open = self.open.iter().map(|open| &open.buffer).find(|buffer| buffer.id == id);
        open.or_else(|| self.sealed.get(&id).map(Arc::as_ref)).map(|buffer| &buffer.data[..])
    }

    /// Adds the chunk to `jobs`, which the caller hands to `Fs::encode_all`.
    pub fn seal(&mut self, buffer: Buffer, jobs: &mut Vec<Arc<Buffer>>) {
        let buffer = Arc::new(buffer);
        self.sealed.insert(buffer.id, Arc::clone(&buffer));
        jobs.push(buffer);
    }

    /// Gives the jobs.
    pub fn seal_all(&mut self) -> Vec<Arc<Buffer>> {
        let mut jobs = Vec::new();
        for open in std::mem::take(&mut self.open) {
            self.seal(open.buffer, &mut jobs);
        }
        jobs
    }

    pub fn find(&self, kind: &PackKind) -> Option<&Open> {
        self.open.iter().find(|open| open.kind == *kind)
    }

    /// Replaces the open buffer of this kind, or the oldest if there are too many, with a new one.
    pub fn start(&mut self, kind: &PackKind, buffer: Buffer, jobs: &mut Vec<Arc<Buffer>>) {
        let same = self.open.iter().position(|open| open.kind == *kind);
        if let Some(index) = same.or((self.open.len() >= MAX_OPEN).then_some(0)) {
            let replaced = self.open.remove(index);
            self.seal(replaced.buffer, jobs);
        }
        self.open.push(Open { kind: kind.clone(), buffer, file_end: 0 });
    }

    /// Adds a piece that lies at `offset` in its file to the open buffer of this kind, if there is one.
    pub fn append(
        &mut self,
        kind: &PackKind,
        offset: u64,
        data: &[u8],
    ) -> Option<(&mut Buffer, Slice)> {
        let open = self.open.iter_mut().find(|open| open.kind == *kind)?;
        let slice = Slice::new(open.buffer.id, open.buffer.data.len(), data.len());
        open.buffer.data.extend_from_slice(data);
        open.file_end = offset + data.len() as u64;
        Some((&mut open.buffer, slice))
    }
}

impl Fs {
    /// The bytes in write buffers.
    pub fn dirty_bytes(&self) -> u64 {
        self.state.read().buffers.all().map(|buffer| buffer.data.len() as u64).sum()
    }
}
