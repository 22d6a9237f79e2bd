//! Holds small files back for a while, so that those which resemble each other can be packed side by side.
//!
//! A file that is nearly a copy of another goes behind all the rest. It costs next to nothing wherever it lies, since a base
//! makes up for any distance, and so it leaves the room in the packs to files that can learn from each other.
//! All others keep their order, since the files of one directory have much in common, and are read together.

use std::collections::HashMap;

use super::block::Block;
use super::destination::Destination;
use crate::codec::similar::{Sketch, anchors};

const MAX_BYTES: usize = 24 << 20;
const MAX_FILES: usize = 16 << 10;
/// A file joins a group that has this share of its sketch, and at least this many hashes of it.
const ALIKE_PERCENT: usize = 60;
const MIN_SHARED_HASHES: usize = 3;
const NEAR_COPY_PERCENT: usize = 85;
/// A shorter file has too few anchors to find its base.
const MIN_NEAR_COPY: usize = 2 << 10;

pub(super) struct WaitingFile {
    pub destination: Destination,
    pub blocks: Vec<Block>,
}

#[derive(Default)]
struct Group {
    files: Vec<WaitingFile>,
    near_copies: Vec<WaitingFile>,
}

struct Vote {
    group: usize,
    /// Of the file's sketch.
    shared_percent: usize,
}

#[derive(Default)]
pub(super) struct SideBySide {
    /// In the order of their first files.
    groups: Vec<Group>,
    /// For each owner and hash of a sketch, the last group that had it.
    group_with: HashMap<(u32, u64), usize>,
    bytes: usize,
    files: usize,
}

impl WaitingFile {
    fn len(&self) -> usize {
        self.blocks.iter().map(|block| block.data.len()).sum()
    }

    fn can_have_a_base(&self) -> bool {
        self.len() >= MIN_NEAR_COPY
            && self.blocks.iter().all(|block| block.kind.streams().is_empty())
    }

    /// Of what the coder will see, so for compressed streams of their content.
    fn sketch(&self) -> Sketch {
        let mut sketch = Sketch::default();
        for block in &self.blocks {
            sketch.merge(&Sketch::of(&block.anchors));
            for placed in block.kind.streams() {
                let bytes = &block.data[placed.offset..][..placed.stream.len];
                sketch.merge(&Sketch::of(&anchors(&placed.stream.content(bytes))));
            }
        }
        sketch
    }
}

impl SideBySide {
    pub fn add(&mut self, file: WaitingFile) {
        let (owner, sketch) = (file.destination.owner, file.sketch());
        let Vote { group, shared_percent } = self.find_group(owner, &sketch).unwrap_or_else(|| {
            self.groups.push(Group::default());
            Vote { group: self.groups.len() - 1, shared_percent: 0 }
        });
        for &hash in sketch.hashes() {
            self.group_with.insert((owner, hash), group);
        }
        self.bytes += file.len();
        self.files += 1;
        if shared_percent >= NEAR_COPY_PERCENT && file.can_have_a_base() {
            self.groups[group].near_copies.push(file);
        } else {
            self.groups[group].files.push(file);
        }
    }

    fn find_group(&self, owner: u32, sketch: &Sketch) -> Option<Vote> {
        let hashes = sketch.hashes();
        let mut votes: Vec<usize> = hashes
            .iter()
            .filter_map(|&hash| self.group_with.get(&(owner, hash)).copied())
            .collect();
        votes.sort_unstable();
        let most = votes.chunk_by(|a, b| a == b).max_by_key(|votes| votes.len())?;
        let shared_percent = most.len() * 100 / hashes.len();
        let is_alike = most.len() >= MIN_SHARED_HASHES && shared_percent >= ALIKE_PERCENT;
        is_alike.then_some(Vote { group: most[0], shared_percent })
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.files >= MAX_FILES
    }

    pub fn take_in_order(&mut self) -> Vec<WaitingFile> {
        let mut files = Vec::new();
        let mut near_copies = Vec::new();
        for group in std::mem::take(self).groups {
            files.extend(group.files);
            near_copies.extend(group.near_copies);
        }
        files.extend(near_copies);
        files
    }
}
