//! Cuts the data of a write into pieces: drops its holes, and decides which pieces become chunks of their own.
//!
//! | Data between two holes | Goes to |
//! |---|---|
//! | Under 128 KiB and under half a pack | A pack, unless `write.rs` finds that it belongs to a large file's run |
//! | Under half of `own_chunk_size` | Its file's run |
//! | Longer | Chunks of its own |

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::MAX_WRITE;
use crate::codec::Policy;
use crate::codec::chooser::{Chooser, Class, Plan, PlannedStretch, classify};
use crate::meta::Ino;
use crate::threads::blocking;

pub const FILE_PAGE: usize = 4096;
/// Shorter stretches of zeros amid data compress to less than the extent that a hole would add.
pub(super) const MIN_HOLE: usize = 16 << 10;
/// Pieces from this size on gain little from sharing a chunk.
pub(super) const MAX_PACKED: usize = 128 << 10;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Piece {
    /// Within the write's data.
    pub range: Range<usize>,
    pub destination: Destination,
}

pub(super) enum Destination {
    /// The data is copied here already, so that no lock is held meanwhile.
    OwnChunk { data: Vec<u8>, plan: Plan },
    /// Too short for a chunk, but a part of something that deserves chunks of its own.
    Run,
    /// Its file's run if it continues that, and otherwise a pack.
    RunOrPack,
}

/// What was learnt about the content of the files that were written last.
pub(super) struct Choosers(Mutex<LruCache<Ino, Arc<Mutex<Chooser>>>>);

impl Default for Choosers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_FILES)))
    }
}

impl Choosers {
    pub fn of(&self, ino: Ino) -> Arc<Mutex<Chooser>> {
        Arc::clone(self.0.lock().get_or_insert(ino, Arc::default))
    }
}

/// Only the policies that take their time have chunks this large.
fn is_slow(policy: &Policy) -> bool {
    policy.chunk_size() >= MAX_WRITE
}

/// Packs of a slow policy are kept short here, so that a writer never waits long; optimize joins them later.
pub(super) fn pack_size(policy: &Policy) -> usize {
    policy.chunk_size().min(MAX_WRITE)
}

/// Under a fast policy a large file is cut finer than packs are, which costs about 6% in size and makes
/// reading it a third faster, in order and at random.
pub(super) fn own_chunk_size(policy: &Policy) -> usize {
    if is_slow(policy) { MAX_WRITE } else { MAX_PACKED }
}

/// `offset` is where the data goes in the file.
pub(super) fn cut(
    choosers: &Choosers,
    ino: Ino,
    policy: &Policy,
    offset: u64,
    data: &[u8],
) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for range in ranges_between_holes(offset, data) {
        if range.len() < MAX_PACKED.min(pack_size(policy) / 2) {
            // The filters for sound, pictures and numbers need a chunk of one file alone.
            let is_signal = is_slow(policy)
                && range.len() >= FILE_PAGE
                && classify(&data[range.clone()]) == Class::Signal;
            let destination = if is_signal { Destination::Run } else { Destination::RunOrPack };
            pieces.push(Piece { range, destination });
        } else if range.len() < own_chunk_size(policy) / 2 {
            pieces.push(Piece { range, destination: Destination::Run });
        } else {
            cut_into_chunks(&choosers.of(ino), policy, offset, data, range, &mut pieces);
        }
    }
    pieces
}

fn cut_into_chunks(
    chooser: &Mutex<Chooser>,
    policy: &Policy,
    offset: u64,
    data: &[u8],
    range: Range<usize>,
    pieces: &mut Vec<Piece>,
) {
    if is_slow(policy) {
        // Planning then takes milliseconds.
        blocking::announce();
    }
    // Equal parts leave no short one at the end.
    let parts = range.len().div_ceil(own_chunk_size(policy));
    let part_len = range.len().div_ceil(parts).next_multiple_of(FILE_PAGE);
    for mut start in range.clone().step_by(part_len) {
        let part = &data[start..range.end.min(start + part_len)];
        let stretches = chooser.lock().plan(policy, offset + start as u64, part);
        for PlannedStretch { len, plan } in stretches {
            let range = start..start + len;
            let destination = Destination::OwnChunk { data: data[range.clone()].to_vec(), plan };
            pieces.push(Piece { range, destination });
            start += len;
        }
    }
}

/// Holes begin and end at the file's pages or at the write's ends.
fn ranges_between_holes(offset: u64, data: &[u8]) -> Vec<Range<usize>> {
    static ZEROS: [u8; FILE_PAGE] = [0; FILE_PAGE];
    let mut ranges: Vec<Range<usize>> = Vec::new();
    let mut start = 0;
    while start < data.len() {
        let offset_in_page = ((offset + start as u64) % FILE_PAGE as u64) as usize;
        let end = data.len().min(start + FILE_PAGE - offset_in_page);
        if data[start..end] != ZEROS[..end - start] {
            match ranges.last_mut() {
                Some(last) if start - last.end < MIN_HOLE => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        start = end;
    }
    ranges
}
