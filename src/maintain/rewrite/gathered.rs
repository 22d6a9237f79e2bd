//! Holds bytes that are being rewritten, and remembers which slice of which chunk each came from.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::segments::{Cache, Place, Slice};
use crate::store::{Chunks, KeepGoing};

/// A slice that is to be rewritten.
#[derive(Clone, Copy)]
pub(super) struct OldSlice {
    pub file_offset: u64,
    pub slice: Slice,
    /// These three describe its chunk.
    pub place: Place,
    pub stored_per_byte: f32,
    pub written: u64,
}

/// An old slice, and where its bytes lie among others.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub at: usize,
    pub old: OldSlice,
}

impl Origin {
    fn end(&self) -> usize {
        self.at + self.old.slice.len as usize
    }

    /// The part that lies in this range, which it overlaps.
    fn clip(&self, range: &Range<usize>) -> Self {
        let at = self.at.max(range.start);
        let skip = (at - self.at) as u32;
        let slice = self.old.slice.part(skip, (self.end().min(range.end) - at) as u32);
        let file_offset = self.old.file_offset + u64::from(skip);
        Self { at, old: OldSlice { file_offset, slice, ..self.old } }
    }

    /// Its place in a copy of all those bytes.
    pub fn part_of(&self, copy: Slice) -> Slice {
        copy.part(self.at as u32, self.old.slice.len)
    }
}

/// Bytes that have been taken out, with origins that count from their start.
pub(super) struct Taken {
    pub data: Vec<u8>,
    pub origins: Vec<Origin>,
}

#[derive(Default)]
pub(super) struct Gathered {
    /// Read and not yet dropped.
    data: Vec<u8>,
    /// By their place in `data`, for the bytes that have not been taken.
    origins: BTreeMap<usize, OldSlice>,
    /// The gaps between slices that end below this file offset are zeros in `data`. All others are closed.
    keeps_gaps_below: u64,
}

impl Gathered {
    pub fn keeping_gaps_below(file_offset: u64) -> Self {
        Self { keeps_gaps_below: file_offset, ..Self::default() }
    }

    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// The part of the file from its first byte that has not been taken to its last.
    pub fn file_range(&self) -> Option<Range<u64>> {
        let (first, last) = (self.origins.values().next()?, self.origins.values().next_back()?);
        Some(first.file_offset..last.file_offset + u64::from(last.slice.len))
    }

    /// Appends the slices, loading each chunk once. Those that cannot be read get no origin, and so stay where they
    /// are. Gives the error if any is damaged.
    pub fn load(
        &mut self,
        chunks: &Chunks,
        cache: &Cache,
        slices: &[OldSlice],
        keep_going: KeepGoing,
    ) -> Result<Option<Error>> {
        let mut slots = self.make_slots(slices);
        slots.sort_by_key(|slot| slot.old.slice.chunk);
        let mut damage = None;
        for slots in slots.chunk_by(|a, b| a.old.slice.chunk == b.old.slice.chunk) {
            keep_going()?;
            let first = slots[0].old;
            match chunks.load(cache, first.slice.chunk, first.place) {
                Ok(Some(chunk)) => {
                    for slot in slots {
                        self.data[slot.at..slot.end()].copy_from_slice(slot.old.slice.of(&chunk)?);
                        self.origins.insert(slot.at, slot.old);
                    }
                }
                Ok(None) => {}
                Err(error) if error.is_temporary() => return Err(error),
                Err(error) => damage = Some(error),
            }
        }
        Ok(damage)
    }

    /// Appends bytes that are at hand, as if they had been loaded from this slice.
    pub fn append(&mut self, old: OldSlice, bytes: &[u8]) {
        self.origins.insert(self.data.len(), old);
        self.data.extend_from_slice(bytes);
    }

    fn make_slots(&mut self, slices: &[OldSlice]) -> Vec<Origin> {
        let mut slots = Vec::with_capacity(slices.len());
        let mut at = self.data.len();
        let mut previous_end = None;
        for &old in slices {
            if let Some(end) = previous_end.filter(|_| old.file_offset < self.keeps_gaps_below) {
                at += old.file_offset.saturating_sub(end) as usize;
            }
            slots.push(Origin { at, old });
            at += old.slice.len as usize;
            previous_end = Some(old.file_offset + u64::from(old.slice.len));
        }
        self.data.resize(at, 0);
        slots
    }

    /// The whole origins that overlap a range.
    fn overlapping(&self, range: &Range<usize>) -> impl Iterator<Item = Origin> {
        let before = self.origins.range(..range.start).next_back();
        let all = before.into_iter().chain(self.origins.range(range.clone()));
        all.map(|(&at, &old)| Origin { at, old })
            .filter(|origin| origin.end() > range.start && !range.is_empty())
    }

    /// Whether each of these bytes is one of the file's, and has not been taken.
    pub fn is_whole(&self, range: &Range<usize>) -> bool {
        let lens = self.overlapping(range).map(|origin| origin.clip(range).old.slice.len as usize);
        lens.sum::<usize>() == range.len()
    }

    /// Takes those bytes of the range that have an origin.
    pub fn take_without_gaps(&mut self, range: &Range<usize>) -> Taken {
        let mut origins = self.remove_origins(range);
        let mut data = Vec::with_capacity(range.len());
        for origin in &mut origins {
            let at = data.len();
            data.extend_from_slice(&self.data[origin.at..origin.end()]);
            origin.at = at;
        }
        Taken { data, origins }
    }

    /// Copies all bytes of the range, also those that have been taken before.
    pub fn take_with_gaps(&mut self, range: &Range<usize>) -> Taken {
        let mut origins = self.remove_origins(range);
        for origin in &mut origins {
            origin.at -= range.start;
        }
        Taken { data: self.data[range.clone()].to_vec(), origins }
    }

    fn remove_origins(&mut self, range: &Range<usize>) -> Vec<Origin> {
        let whole: Vec<Origin> = self.overlapping(range).collect();
        for origin in &whole {
            self.origins.remove(&origin.at);
            for outside in [origin.at..range.start, range.end..origin.end()] {
                if !outside.is_empty() {
                    self.origins.insert(outside.start, origin.clip(&outside).old);
                }
            }
        }
        whole.iter().map(|origin| origin.clip(range)).collect()
    }

    /// Forgets the first bytes, all of which have been taken.
    pub fn drop_front(&mut self, len: usize) {
        self.data.drain(..len);
        let rest = self.origins.split_off(&len);
        self.origins = rest.into_iter().map(|(at, old)| (at - len, old)).collect();
    }
}
