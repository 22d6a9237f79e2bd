//! Notices the files that are read or overwritten at random, and marks them as needing small chunks.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::Fs;
use crate::codec::chooser::random_access::is_executable;
use crate::codec::{Policy, Profile};
use crate::error::Result;
use crate::meta::{Chore, Ino};

/// A smaller file lies in one chunk or two, which stay in the cache while it is in use.
pub const MIN_RANDOM_FILE: u64 = 2 << 20;
/// A jump counts for this many bytes, and every byte that is transferred counts against it. So jumps add up only
/// while the transfers between them are shorter than this.
const JUMP_BYTES: u64 = 64 << 10;
/// More than a program makes that looks at a file's header, index and a few samples.
const RANDOM_AFTER_READS: u64 = 128;
const RANDOM_AFTER_OVERWRITES: u64 = 32;
/// Archivers go back to fill in a few bytes of each member's header. Databases write sectors at least.
const MIN_OVERWRITE: u64 = 512;
/// As many threads may go through one file in order, each at a place of its own.
const REMEMBERED_PLACES: usize = 64;
/// A transfer continues another one if it is no further from it than this, and than this part of the file.
const MAX_GAP: u64 = 256 << 10;
const FILE_PER_BYTE_OF_GAP: u64 = 1024;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SIGNATURE_LEN: usize = 4;

/// The reads, or the overwrites, of one file.
#[derive(Default)]
struct Transfers {
    /// The last transfer at each place, the newest first.
    places: VecDeque<Range<u64>>,
    score: u64,
}

impl Transfers {
    /// True each time that about `jumps` jumps have added up.
    fn note(&mut self, range: &Range<u64>, file_size: u64, jumps: u64) -> bool {
        let gap = MAX_GAP.min(file_size / FILE_PER_BYTE_OF_GAP);
        let is_near =
            |place: &Range<u64>| range.start <= place.end + gap && place.start <= range.end + gap;
        match self.places.iter().position(is_near) {
            Some(index) => _ = self.places.remove(index),
            None => self.score += JUMP_BYTES,
        }
        self.places.truncate(REMEMBERED_PLACES - 1);
        self.places.push_front(range.clone());
        self.score = self.score.saturating_sub(range.end - range.start);
        let is_random = self.score >= jumps * JUMP_BYTES;
        if is_random {
            self.score = 0;
        }
        is_random
    }
}

pub(super) struct RandomAccess {
    reads: Mutex<LruCache<Ino, Transfers>>,
    overwrites: Mutex<LruCache<Ino, Transfers>>,
}

impl Default for RandomAccess {
    fn default() -> Self {
        Self {
            reads: Mutex::new(LruCache::new(REMEMBERED_FILES)),
            overwrites: Mutex::new(LruCache::new(REMEMBERED_FILES)),
        }
    }
}

impl RandomAccess {
    /// True now and then, for as long as the file is read at random.
    pub fn note_read(&self, ino: Ino, size: u64, range: &Range<u64>) -> bool {
        if size < MIN_RANDOM_FILE {
            return false;
        }
        let mut reads = self.reads.lock();
        reads.get_or_insert_mut(ino, Transfers::default).note(range, size, RANDOM_AFTER_READS)
    }

    /// The same for a write of which every byte has replaced another.
    pub fn note_overwrite(&self, ino: Ino, size: u64, range: &Range<u64>) -> bool {
        if size < MIN_RANDOM_FILE || range.end - range.start < MIN_OVERWRITE {
            return false;
        }
        let mut overwrites = self.overwrites.lock();
        let transfers = overwrites.get_or_insert_mut(ino, Transfers::default);
        transfers.note(range, size, RANDOM_AFTER_OVERWRITES)
    }
}

/// `None` for a policy that asks for the smallest size at any cost, or names a codec.
pub fn policy_for_splitting(policy: &Policy) -> Option<Policy> {
    match policy {
        Policy::Profile(Profile::Archive) | Policy::Codec(_) => None,
        Policy::Profile(profile) => Some(Policy::Profile(Profile::Balanced.min(*profile))),
    }
}

impl Fs {
    /// Or a shared library.
    pub(super) fn is_program(&self, ino: Ino) -> Result<bool> {
        let mut signature = Vec::new();
        self.read(ino, 0, SIGNATURE_LEN, &mut signature)?;
        Ok(is_executable(&signature))
    }
}

/// The caller holds no lock. These only give hints, so they pass over every error, and a read-only store's refusal.
impl Fs {
    /// Has rewrites keep the file's chunks small from now on.
    pub(super) fn keep_chunks_small(&self, ino: Ino) {
        let _ = self.mark_as_random(ino, None);
    }

    /// Also asks for the chunks to be split that are large already.
    pub(super) fn ask_for_small_chunks(&self, ino: Ino) {
        let _ = self.mark_as_random(ino, Some(Chore::Split));
    }

    fn mark_as_random(&self, ino: Ino, chore: Option<Chore>) -> Result<()> {
        ino.require_live()?;
        self.store.check_writable()?;
        // This change has no admission, and must not spend what is kept for deleting.
        if self.store.segments().is_short_of_space()? {
            return Ok(());
        }
        if self.is_program(ino)? {
            return Ok(());
        }
        self.store.transact(|txn| {
            txn.update_inode(ino, |txn, inode| {
                // The file may have been emptied since, to hold something else.
                inode.random_reads |= inode.size >= MIN_RANDOM_FILE;
                if let Some(chore) = chore {
                    txn.add_chore(chore, ino.0);
                }
                Ok(())
            })
        })?;
        if chore.is_some() {
            self.store.request_maintenance();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const SIZE: u64 = 256 << 20;
    const PAGE: u64 = 4096;

    fn is_random(reads: impl IntoIterator<Item = (u64, u64)>) -> bool {
        let access = RandomAccess::default();
        reads.into_iter().any(|(at, len)| access.note_read(Ino(2), SIZE, &(at..at + len)))
    }

    fn scattered(count: usize) -> impl Iterator<Item = u64> {
        let mut rng = Rng::with_seed(1);
        (0..count).map(move |_| rng.u64(..SIZE / PAGE) * PAGE)
    }

    #[test]
    fn lookups_are_random_even_if_each_goes_on_for_a_few_pages() {
        assert!(is_random(scattered(200).map(|at| (at, PAGE))));
        assert!(is_random(scattered(400).flat_map(|at| [(at, PAGE), (at + PAGE, 4 * PAGE)])));
    }

    #[test]
    fn reading_backwards_or_in_parallel_is_not_random() {
        assert!(!is_random((0..SIZE / PAGE).rev().map(|page| (page * PAGE, PAGE))));
        let turns_of_threads =
            |page| (0..48).map(move |thread| (thread * SIZE / 48 + page * PAGE, PAGE));
        assert!(!is_random((0..1000).flat_map(turns_of_threads)));
        let mut pages: Vec<u64> = (0..SIZE / PAGE).collect();
        let mut rng = Rng::with_seed(1);
        for nearby in pages.chunks_mut(16) {
            rng.shuffle(nearby);
        }
        assert!(!is_random(pages.into_iter().map(|page| (page * PAGE, PAGE))));
    }

    #[test]
    fn a_few_samples_or_long_reads_are_not_random() {
        assert!(!is_random((0..100).flat_map(|_| scattered(40)).map(|at| (at, PAGE))));
        assert!(!is_random(scattered(10_000).map(|at| (at, 128 << 10))));
    }
}
