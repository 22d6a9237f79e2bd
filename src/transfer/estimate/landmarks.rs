//! Remembers where some anchors of the tree first occur, so that a sample can be led to earlier data that it resembles.

use std::collections::HashMap;

use super::survey::{File, Reader};
use crate::codec::similar::anchors;

/// At first one anchor in eight is a landmark. Half of them are dropped whenever there are too many.
const RARITY_BITS: u32 = 3;
const MAX_LANDMARKS: usize = 400_000;
/// Long files have a window at each multiple of a spacing, which is as small as this many windows allow.
const MAX_WINDOWS: u64 = 16 << 10;
const MIN_SPACING: u64 = 32 << 10;
const WINDOW: u64 = 2 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    /// Its number in the survey.
    pub file: usize,
    pub offset: u64,
}

/// A landmark at `offset` in a file, which was `first` seen at an earlier spot.
#[derive(Clone, Copy)]
pub struct Repeat {
    pub offset: u64,
    pub first: Spot,
}

#[derive(Default)]
pub struct Landmarks {
    /// By owner and hash.
    first_spots: HashMap<(u32, u64), Spot>,
    halvings: u32,
    spacing: u64,
}

fn is_landmark(hash: u64, halvings: u32) -> bool {
    hash.leading_zeros() >= RARITY_BITS + halvings
}

impl Landmarks {
    /// The `window` lies at `start` in the file.
    pub fn add(&mut self, file: &File, start: u64, window: &[u8]) {
        if file.is_duplicate {
            return;
        }
        for anchor in anchors(window) {
            if is_landmark(anchor.hash, self.halvings) {
                let spot = Spot { file: file.number, offset: start + u64::from(anchor.offset) };
                let first = self.first_spots.entry((file.owner, anchor.hash)).or_insert(spot);
                *first = spot.min(*first);
            }
        }
        if self.first_spots.len() > MAX_LANDMARKS {
            self.halvings += 1;
            self.first_spots.retain(|(_, hash), _| is_landmark(*hash, self.halvings));
        }
    }

    pub fn add_long_files(&mut self, files: &[File], reader: &mut Reader) {
        let distinct = || files.iter().filter(|file| !file.is_duplicate);
        let bytes = distinct().map(|file| file.len).fold(0, u64::saturating_add);
        self.spacing = MIN_SPACING.max(bytes / MAX_WINDOWS);
        for file in distinct() {
            for start in (0..file.len).step_by(self.spacing as usize).skip(1) {
                self.add(file, start, &reader.read(file, start..start + WINDOW));
            }
        }
    }

    /// Of the windows in long files.
    pub fn spacing(&self) -> u64 {
        self.spacing.max(MIN_SPACING)
    }

    /// Those in `data`, which lies at `start` in the file.
    pub fn repeats(&self, file: &File, start: u64, data: &[u8]) -> Vec<Repeat> {
        let mut repeats = Vec::new();
        for anchor in anchors(data) {
            let offset = start + u64::from(anchor.offset);
            if is_landmark(anchor.hash, self.halvings)
                && let Some(&first) = self.first_spots.get(&(file.owner, anchor.hash))
                && first < (Spot { file: file.number, offset })
            {
                repeats.push(Repeat { offset, first });
            }
        }
        repeats
    }
}
