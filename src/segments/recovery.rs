//! Finds the commits that reached the segments but not the database.
//!
//! A record is written only after the one before it was synced. So every record but the last is known
//! to have been durable, and the last counts if a seal follows it or if all before it verifies.
//! That is judged by the disk: after a failed sync the host's cache still shows what was never written.

use super::address::Position;
use super::files::{Segment, SegmentFiles};
use super::frame::{Frame, HEADER, Kind};
use crate::error::{Context, Damage, Error, Result};

pub struct Record {
    pub payload: Vec<u8>,
    pub decoded_len: usize,
}

pub struct Recovered {
    /// The end of the last record that was replayed.
    pub end: Position,
    /// Where appending may resume: past `end` if a seal follows it.
    pub resume: Position,
    /// Set when a commit that was durable cannot be read: damage, not a crash.
    pub lost: Option<Damage>,
}

/// A sound record that nothing has yet shown to have been durable.
struct Candidate {
    record: Record,
    end: Position,
    /// Where its chunks begin in its segment.
    chunks_start: u64,
}

struct Search<F> {
    found: Recovered,
    candidate: Option<Candidate>,
    replay: F,
}

/// Hands each whole record after `start` to `replay`, in order.
pub(super) fn recover(
    files: &SegmentFiles,
    start: Position,
    replay: impl FnMut(Record) -> Result<()>,
) -> Result<Recovered> {
    let found = Recovered { end: start, resume: start, lost: None };
    let mut search = Search { found, candidate: None, replay };
    for id in files.sizes().into_keys().filter(|id| *id >= start.segment) {
        let offset = if id == start.segment { start.offset } else { 0 };
        search.read_segment(&*files.open(id)?, offset)?;
        if search.found.lost.is_some() {
            return Ok(search.found);
        }
    }
    if let Some(last) = search.candidate.take()
        && is_whole(&*files.open(last.end.segment)?, last.chunks_start, last.end.offset)?
    {
        search.accept(last)?;
    }
    Ok(search.found)
}

impl<F: FnMut(Record) -> Result<()>> Search<F> {
    /// Stops at the first sign of a lost commit.
    fn read_segment(&mut self, segment: &Segment, start: u64) -> Result<()> {
        segment.file.forget_cache().context_of_read(&segment.name)?;
        let mut next = start;
        let mut chunks_start = start;
        while let Some((offset, frame)) = segment.frames().next(next)? {
            next = offset + frame.size();
            let durable_commit = match frame.kind {
                Kind::Chunk => continue,
                Kind::Record => frame.id.saturating_sub(1),
                Kind::Seal => frame.id,
            };
            if let Some(durable) = self.candidate.take_if(|last| last.end.commit <= durable_commit)
            {
                self.accept(durable)?;
            }
            let replayed = self.found.end;
            if durable_commit > replayed.commit {
                let file = segment.name.clone();
                self.found.lost = Some(Damage::LostCommit { commit: replayed.commit + 1, file });
                return Ok(());
            }
            let follows_replayed = segment.id == replayed.segment && offset == replayed.offset;
            if frame.kind == Kind::Seal && follows_replayed {
                self.found.resume.offset = next;
            }
            if frame.kind == Kind::Record
                && frame.id == replayed.commit + 1
                && let Some(bytes) = read_if_sound(segment, offset, &frame)?
            {
                let payload = bytes[HEADER..].to_vec();
                let record = Record { payload, decoded_len: frame.decoded_len as usize };
                let end = Position { commit: frame.id, segment: segment.id, offset: next };
                self.candidate = Some(Candidate { record, end, chunks_start });
                chunks_start = next;
            }
        }
        Ok(())
    }

    fn accept(&mut self, candidate: Candidate) -> Result<()> {
        self.found.end = candidate.end;
        self.found.resume = candidate.end;
        (self.replay)(candidate.record)
    }
}

/// Whether sound frames fill the range without a gap.
fn is_whole(segment: &Segment, mut offset: u64, end: u64) -> Result<bool> {
    while offset < end {
        let Some((_, frame)) = segment.frames().next(offset)? else { return Ok(false) };
        if read_if_sound(segment, offset, &frame)?.is_none() {
            return Ok(false);
        }
        offset += frame.size();
    }
    Ok(true)
}

/// Damage becomes `None`. A failing disk stays an error, since it says nothing about what was written.
fn read_if_sound(segment: &Segment, offset: u64, frame: &Frame) -> Result<Option<Vec<u8>>> {
    match segment.frames().read(offset, frame.size()) {
        Ok((_, bytes)) => Ok(Some(bytes)),
        Err(Error::Damaged(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
