//! A filesystem and its model, for tests that tell one story step by step.

use super::model::{Model, Picture};
use super::workload::Op;
use super::{TestFs, assert_clean, open, options};
use crate::disk::simulated::Simulated;
use crate::fs::NewNode;
use crate::maintain::rows;
use crate::meta::{Chunk, Ino, Kind};
use crate::segments::ChunkId;

pub struct Scene {
    pub disk: Simulated,
    pub(super) fs: TestFs,
    pub model: Model,
}

/// Of a file that `add_file` made.
pub fn name(ino: Ino) -> (Ino, Vec<u8>) {
    (Ino::ROOT, ino.0.to_string().into())
}

impl Scene {
    pub fn new() -> Self {
        let disk = Simulated::default();
        Self { fs: open(&disk, options()).unwrap(), disk, model: Model::new() }
    }

    pub fn run(&mut self, op: Op) {
        op.run(&self.fs).unwrap();
        self.model.apply(&op).unwrap();
    }

    pub fn add_file(&mut self, owner: u32, data: Vec<u8>) -> Ino {
        let ino = Ino(self.model.next);
        self.run(Op::Create(name(ino), NewNode::new(Kind::File, 0o644, owner, 0)));
        self.run(Op::Write(ino, 0, data));
        self.run(Op::Commit);
        ino
    }

    pub fn remove(&mut self, ino: Ino) {
        self.run(Op::Remove(name(ino), false));
    }

    /// One for each extent.
    pub fn chunks_of(&self, ino: Ino) -> Vec<(ChunkId, Chunk)> {
        let ids = rows::extents(self.fs.store(), ino).map(|extent| extent.unwrap().slice.chunk);
        ids.map(|id| (id, self.fs.meta().chunk(id).unwrap())).collect()
    }

    /// Opens the store again, so that nothing is cached.
    pub fn reopen(&mut self) {
        self.run(Op::Commit);
        self.disk = self.disk.after_kill();
        self.fs = open(&self.disk, options()).unwrap();
    }

    /// Of all chunks, whether files refer to them or not. It also checks the store, and compares it with the model.
    pub fn stored(&self) -> usize {
        self.fs.commit().unwrap();
        let cold = open(&self.disk.after_kill(), options()).unwrap();
        assert_eq!(self.model.difference(&Picture::take_whole(&cold)), None);
        assert_clean(&self.fs, "the scene");
        self.fs.meta().live_segments().map(|row| row.unwrap().1 as usize).sum()
    }
}
