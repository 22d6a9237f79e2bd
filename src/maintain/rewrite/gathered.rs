//! Holds bytes that are being rewritten, and remembers which slice of which chunk each came from.

use std::collections::{HashSet, VecDeque};

use super::moves::Move;
use crate::error::{Error, Result};
use crate::segments::{Cache, ChunkId, Place, Slice};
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

/// An old slice, and where its bytes go in `Gathered::data`.
struct Slot<'a> {
    old: &'a OldSlice,
    at: usize,
}

#[derive(Default)]
pub(super) struct Gathered {
    /// Read and not yet cut into blocks.
    pub data: Vec<u8>,
    /// Where the bytes came from for which `map_next_bytes_to` has not been called.
    origins: VecDeque<OldSlice>,
}

impl Gathered {
    pub fn next_file_offset(&self) -> Option<u64> {
        self.origins.front().map(|old| old.file_offset)
    }

    /// Appends the slices that can still be read, loading each chunk once. Gives the error if any is damaged.
    pub fn load(
        &mut self,
        chunks: &Chunks,
        cache: &Cache,
        slices: &[OldSlice],
        keep_going: KeepGoing,
    ) -> Result<Option<Error>> {
        let begin = self.data.len();
        let mut slots = self.make_slots(slices);
        slots.sort_by_key(|slot| slot.old.slice.chunk);
        let mut missing = HashSet::new();
        let mut damage = None;
        for slots in slots.chunk_by(|a, b| a.old.slice.chunk == b.old.slice.chunk) {
            keep_going()?;
            let first = slots[0].old;
            match chunks.load(cache, first.slice.chunk, first.place) {
                Ok(Some(chunk)) => {
                    for Slot { old, at } in slots {
                        let bytes = old.slice.of(&chunk)?;
                        self.data[*at..][..bytes.len()].copy_from_slice(bytes);
                    }
                    continue;
                }
                Ok(None) => {}
                Err(error) if error.is_temporary() => return Err(error),
                Err(error) => damage = Some(error),
            }
            missing.insert(first.slice.chunk);
        }
        self.keep_all_but(&missing, slices, begin);
        Ok(damage)
    }

    fn make_slots<'a>(&mut self, slices: &'a [OldSlice]) -> Vec<Slot<'a>> {
        let mut slots = Vec::with_capacity(slices.len());
        let mut at = self.data.len();
        for old in slices {
            slots.push(Slot { old, at });
            at += old.slice.len as usize;
        }
        self.data.resize(at, 0);
        slots
    }

    /// Closes the gaps that the missing chunks have left from `begin` on, and notes the origins of the rest.
    fn keep_all_but(&mut self, missing: &HashSet<ChunkId>, slices: &[OldSlice], begin: usize) {
        let mut read_at = begin;
        let mut write_at = begin;
        for old in slices {
            let len = old.slice.len as usize;
            if !missing.contains(&old.slice.chunk) {
                if write_at != read_at {
                    self.data.copy_within(read_at..read_at + len, write_at);
                }
                write_at += len;
                self.origins.push_back(*old);
            }
            read_at += len;
        }
        self.data.truncate(write_at);
    }

    /// Adds the moves that lead the next `to.len` bytes to `to`. Gives the time when the newest of them was written.
    pub fn map_next_bytes_to(&mut self, to: Slice, moves: &mut Vec<Move>) -> u64 {
        let mut done = 0;
        let mut newest = 0;
        while done < to.len
            && let Some(origin) = self.origins.front_mut()
        {
            let len = origin.slice.len.min(to.len - done);
            let next = Move {
                from: origin.slice.part(0, len),
                to: to.part(done, len),
                stored_per_byte: origin.stored_per_byte,
            };
            match moves.last_mut() {
                Some(last) if last.is_continued_by(&next) => *last = last.part(0, last.len() + len),
                _ => moves.push(next),
            }
            done += len;
            newest = newest.max(origin.written);
            origin.file_offset += u64::from(len);
            origin.slice = origin.slice.part(len, origin.slice.len - len);
            if origin.slice.len == 0 {
                self.origins.pop_front();
            }
        }
        newest
    }
}
