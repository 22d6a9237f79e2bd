//! What the simulated disk holds: each file and the directory, both as they are now and as they are durable.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

/// A power cut keeps or loses this many bytes as a whole.
const SECTOR: usize = 512;
/// A power cut draws one of these for each file, as the chance that one of its unsynced changes remains.
const SURVIVAL_CHANCES: [f64; 5] = [0.0, 0.5, 0.9, 0.99, 1.0];
/// The changes of one file in this many reach the disk out of order.
const REORDERED_ONE_IN: u8 = 4;

/// A file's place in the list of all that the disk has ever had.
pub type FileIndex = usize;

fn survival_chance(rng: &mut Rng) -> f64 {
    SURVIVAL_CHANCES[rng.usize(..SURVIVAL_CHANCES.len())]
}

#[derive(Clone)]
enum Change {
    /// Within one sector.
    Write {
        offset: usize,
        bytes: Vec<u8>,
    },
    Resize(usize),
}

impl Change {
    /// A write beyond the end leaves `filler` in the gap.
    fn apply(&self, content: &mut Vec<u8>, filler: u8) {
        match self {
            Self::Resize(len) => content.resize(*len, 0),
            Self::Write { offset, bytes } => {
                let end = offset + bytes.len();
                content.resize(content.len().max(end), filler);
                content[*offset..end].copy_from_slice(bytes);
            }
        }
    }
}

#[derive(Clone, Default)]
pub struct Content {
    /// The name that it was created with.
    pub name: String,
    pub current: Vec<u8>,
    /// The numbers of the blocks that it takes on the host.
    pub blocks: BTreeSet<u64>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

impl Content {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    fn change(&mut self, change: Change) {
        change.apply(&mut self.current, 0);
        self.unsynced.push(change);
    }

    pub fn write(&mut self, mut offset: usize, mut data: &[u8]) {
        while !data.is_empty() {
            let (part, rest) = data.split_at(data.len().min(SECTOR - offset % SECTOR));
            self.change(Change::Write { offset, bytes: part.to_vec() });
            offset += part.len();
            data = rest;
        }
    }

    pub fn resize(&mut self, len: usize) {
        self.change(Change::Resize(len));
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.durable, 0);
        }
    }

    /// The unsynced changes never reach the disk, but stay readable until `forget_cache`.
    pub fn fail_sync(&mut self) {
        self.unsynced.clear();
    }

    pub fn forget_cache(&mut self) {
        self.current = self.durable.clone();
        for change in &self.unsynced {
            change.apply(&mut self.current, 0);
        }
    }

    pub fn rot(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        change(&mut self.current);
        self.durable = self.current.clone();
    }

    pub fn after_power_cut(&self, name: &str, rng: &mut Rng) -> Self {
        let chance = survival_chance(rng);
        let filler = if rng.bool() { 0 } else { rng.u8(..) };
        let mut kept: Vec<_> = self.unsynced.iter().filter(|_| rng.f64() < chance).collect();
        if rng.u8(..REORDERED_ONE_IN) == 0 {
            rng.shuffle(&mut kept);
        }
        let mut durable = self.durable.clone();
        for change in kept {
            change.apply(&mut durable, filler);
        }
        Self { current: durable.clone(), durable, blocks: self.blocks.clone(), ..Self::new(name) }
    }
}

/// One atomic change of the directory.
#[derive(Clone)]
pub enum NameChange {
    Create { name: String, file: FileIndex },
    Remove { name: String },
    Rename { from: String, to: String, file: FileIndex },
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, FileIndex>) {
        match self {
            Self::Create { name, file } => names.insert(name.clone(), *file),
            Self::Remove { name } => names.remove(name),
            Self::Rename { from, to, file } => {
                names.remove(from);
                names.insert(to.clone(), *file)
            }
        };
    }
}

#[derive(Clone, Default)]
pub struct Directory {
    pub current: BTreeMap<String, FileIndex>,
    durable: BTreeMap<String, FileIndex>,
    unsynced: Vec<NameChange>,
}

impl Directory {
    pub fn change(&mut self, change: NameChange) {
        change.apply(&mut self.current);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        self.durable = self.current.clone();
        self.unsynced.clear();
    }

    pub fn names_after_power_cut(&self, rng: &mut Rng) -> BTreeMap<String, FileIndex> {
        let chance = survival_chance(rng);
        let mut names = self.durable.clone();
        for change in &self.unsynced {
            if rng.f64() < chance {
                change.apply(&mut names);
            }
        }
        names
    }
}
