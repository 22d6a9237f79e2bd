//! Takes the parts of one buffer through the search, a few at a time.

use std::collections::HashSet;

use super::comparison::{Comparison, Match, compare, relocate};
use super::originals::{Answer, Query, look_up};
use super::probe::{Landmark, PROBE_EVERY, PROBE_LEN, Probe, hash_block, is_found_by_block_hash};
use super::reader::{Patience, Reader};
use super::{Copies, Found, Part};
use crate::error::Result;
use crate::meta::{Meta, Reference, Txn};
use crate::store::buffers::Buffer;

/// A pack with more extents than this has mostly pieces that are too short to matter.
const MAX_EXTENTS: usize = 16 << 10;
/// What is done under one hold of the lock.
const EXTENTS_AT_ONCE: usize = 32;
const MATCHES_AT_ONCE: usize = 256;
/// A commit, or the end of a buffer, may have cut a probe in two. A slow log's probe is in hundreds of chunks.
const MAX_STORED_CHUNKS_OF_PROBE: usize = 2;
/// A shorter part of a file that is used at random is taken for a changed page.
const MIN_PART_OF_RANDOM_FILE: u32 = 32 << 10;

pub(super) struct Search<'a> {
    copies: &'a Copies,
    buffer: &'a Buffer,
    reader: Reader<'a>,
    found: Found,
}

/// A part on its way through the search.
struct Candidate {
    part: Part,
    query: Option<Query>,
    answer: Answer,
}

impl Part {
    fn probe_start(&self) -> u64 {
        Probe::start_before(self.extent.start)
    }

    fn overlaps_probe(&self) -> bool {
        self.extent.start < self.probe_start() + PROBE_LEN
    }
}

impl Candidate {
    /// Its probe's landmark, unless the index has that.
    fn missing_landmark(&self) -> Option<Landmark> {
        let query = self.query.as_ref()?;
        (!self.answer.is_entered).then_some(query.landmark)
    }

    fn enter(&mut self, txn: &mut Txn) {
        if let Some(landmark) = self.missing_landmark() {
            txn.put_fingerprint(&landmark.fingerprint, landmark.first_byte);
            self.answer.is_entered = true;
        }
    }
}

impl<'a> Search<'a> {
    pub fn new(copies: &'a Copies, buffer: &'a Buffer, patience: Patience) -> Self {
        Self {
            copies,
            buffer,
            reader: Reader::new(copies, buffer, patience),
            found: Found::default(),
        }
    }

    pub fn into_found(self) -> Found {
        self.found
    }

    pub fn run(&mut self) -> Result<()> {
        let metadata = &self.copies.metadata;
        let references: Vec<Reference> = metadata
            .read()
            .references(self.buffer.id, None)
            .take(MAX_EXTENTS)
            .collect::<Result<_>>()?;
        for references in references.chunks(EXTENTS_AT_ONCE) {
            let parts = parts_of(&metadata.read(), references)?;
            let mut candidates = Vec::new();
            for part in parts {
                let query = self.query_for(&part)?;
                candidates.push(Candidate { part, query, answer: Answer::default() });
            }
            self.look_up_or_enter(&mut candidates)?;
            self.share(&mut candidates)?;
            self.note_landmarks(&candidates);
        }
        Ok(())
    }

    /// Encoders finish in any order, so a part behind its probe asks for it too, as long as that is in a buffer.
    /// Once it is not, its search has left an original to follow, if there is one.
    fn query_for(&mut self, part: &Part) -> Result<Option<Query>> {
        let start = part.probe_start();
        let is_changed_page =
            part.inode.random_reads && part.extent.slice.len < MIN_PART_OF_RANDOM_FILE;
        if is_changed_page && !part.overlaps_probe() {
            return Ok(None);
        }
        let view = self.copies.metadata.view();
        let Some(probe) = Probe::at(&view, part.ino, part.inode.size, start)? else {
            return Ok(None);
        };
        let chunks = probe.extents.iter().map(|extent| extent.slice.chunk);
        let stored_chunks: HashSet<_> =
            chunks.filter(|id| *id != self.buffer.id && view.buffered(*id).is_none()).collect();
        let may_have_block_hash = view.totals.hashed > 0 && is_found_by_block_hash(part.inode.size);
        drop(view);
        let may_load = part.overlaps_probe() && !is_changed_page;
        if stored_chunks.len() > if may_load { MAX_STORED_CHUNKS_OF_PROBE } else { 0 } {
            return Ok(None);
        }
        let Some(bytes) = probe.bytes(|slice| self.reader.read(slice))? else { return Ok(None) };
        let salt = self.copies.salt;
        Ok(Some(Query {
            start,
            len: bytes.len(),
            landmark: probe.landmark(salt, &bytes),
            block_hash: may_have_block_hash.then(|| hash_block(salt, part.inode.uid, &bytes)),
        }))
    }

    /// One transaction does both, so that of two copies that are written at once, one finds the other.
    fn look_up_or_enter(&self, candidates: &mut [Candidate]) -> Result<()> {
        if candidates.iter().all(|candidate| candidate.query.is_none()) {
            return Ok(());
        }
        self.copies.metadata.transact(|txn| {
            for candidate in candidates {
                let Some(query) = &candidate.query else { continue };
                let part = &candidate.part;
                candidate.answer = look_up(txn, part, &self.buffer.policy, query)?;
                if candidate.answer.originals.is_empty() {
                    candidate.enter(txn);
                }
            }
            Ok(())
        })
    }

    /// Relocates what is known. A probe whose originals turn out to be different or damaged is entered after all.
    fn share(&mut self, candidates: &mut [Candidate]) -> Result<()> {
        let mut matches: Vec<Match> = Vec::new();
        let mut to_enter = Vec::new();
        for candidate in candidates {
            let best = self.best_comparison(candidate)?;
            let is_probe_stored = best.matches.is_empty() && candidate.part.overlaps_probe();
            if is_probe_stored && candidate.missing_landmark().is_some() {
                to_enter.push(candidate);
            }
            matches.extend(best.matches);
        }
        let metadata = &self.copies.metadata;
        for matches in matches.chunks(MATCHES_AT_ONCE) {
            self.found.shared_bytes += metadata.transact(|txn| {
                matches.iter().map(|found| relocate(txn, *found)).sum::<Result<u64>>()
            })?;
        }
        if !to_enter.is_empty() {
            metadata.transact(|txn| {
                for candidate in to_enter {
                    candidate.enter(txn);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Tries the original that the file has followed so far, and then those of its probe.
    fn best_comparison(
        &mut self,
        Candidate { part, answer, .. }: &Candidate,
    ) -> Result<Comparison> {
        let followed = self.copies.followed_by(part.ino);
        let others = answer.originals.iter().copied().filter(|other| Some(*other) != followed);
        let mut best = Comparison::default();
        let mut to_follow = followed;
        for original in followed.into_iter().chain(others) {
            let comparison =
                compare(&self.copies.metadata, &mut self.reader, self.buffer, part, original)?;
            if comparison.equal_bytes() > best.equal_bytes() {
                best = comparison;
                to_follow = Some(original);
            } else if comparison.has_difference && to_follow == Some(original) {
                to_follow = None;
            }
            if best.equal_bytes() == u64::from(part.extent.slice.len) {
                break;
            }
        }
        if to_follow != followed {
            self.copies.follow(part.ino, to_follow);
        }
        Ok(best)
    }

    fn note_landmarks(&mut self, candidates: &[Candidate]) {
        for candidate in candidates {
            if let Some(query) = &candidate.query
                && candidate.answer.is_entered
                && query.landmark.first_byte.chunk == self.buffer.id
            {
                self.found.landmarks.push(query.landmark);
            }
        }
    }
}

fn parts_of(meta: &Meta, references: &[Reference]) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for &Reference { ino, extent } in references {
        let Some(inode) = meta.find_inode(ino)? else { continue };
        let probe_starts =
            (Probe::start_before(extent.start)..extent.end()).step_by(PROBE_EVERY as usize);
        let pieces = probe_starts.filter_map(|start| extent.clip(start, start + PROBE_EVERY));
        parts.extend(pieces.map(|extent| Part { ino, inode: inode.clone(), extent }));
    }
    Ok(parts)
}
