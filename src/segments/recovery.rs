//! Finds the commits that reached the segments but not the database.
//!
//! A record is written only after the one before it was synced. So every record but the last is known
//! to have been durable, and the last counts if a seal follows it or if all before it verifies.
//! That is judged by the disk: after a failed sync the host's cache still shows what was never written.

use super::frame::{HEADER, Kind};
use super::{Position, SegmentId, Segments};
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

struct Candidate {
    record: Record,
    end: Position,
    /// Where its chunks begin in its segment.
    from: u64,
}

impl Segments {
    /// Hands each whole record after `start` to `replay`, in order.
    pub fn recover(
        &self,
        start: Position,
        mut replay: impl FnMut(Record) -> Result<()>,
    ) -> Result<Recovered> {
        let mut found = Recovered { end: start, resume: start, lost: None };
        let mut candidate: Option<Candidate> = None;
        let mut accept = |candidate: Candidate, found: &mut Recovered| {
            (found.end, found.resume) = (candidate.end, candidate.end);
            replay(candidate.record)
        };
        for id in self.sizes().into_keys().filter(|id| *id >= start.segment) {
            let segment = self.segment(id)?;
            segment.file.forget_cache().context(&segment.name)?;
            let mut next = if id == start.segment { start.offset } else { 0 };
            let mut from = next;
            while let Some((offset, frame)) = segment.frames().next(next)? {
                next = offset + frame.size();
                let proven = match frame.kind {
                    Kind::Chunk => continue,
                    Kind::Record => frame.id.saturating_sub(1),
                    Kind::Seal => frame.id,
                };
                if let Some(durable) = candidate.take_if(|candidate| candidate.end.commit <= proven)
                {
                    accept(durable, &mut found)?;
                }
                if proven > found.end.commit {
                    let (commit, file) = (found.end.commit + 1, segment.name.clone());
                    found.lost = Some(Damage::LostCommit { commit, file });
                    return Ok(found);
                }
                if frame.kind == Kind::Seal && (id, offset) == (found.end.segment, found.end.offset)
                {
                    found.resume.offset = next;
                }
                if frame.kind == Kind::Record && frame.id == found.end.commit + 1 {
                    let Some((_, bytes)) = sound(segment.frames().read(offset, frame.size()))?
                    else {
                        continue;
                    };
                    let record = Record {
                        payload: bytes[HEADER..].to_vec(),
                        decoded_len: frame.decoded_len as usize,
                    };
                    let end = Position { commit: frame.id, segment: id, offset: next };
                    candidate =
                        Some(Candidate { record, end, from: std::mem::replace(&mut from, next) });
                }
            }
        }
        if let Some(last) = candidate
            && self.is_whole(last.end.segment, last.from, last.end.offset)?
        {
            accept(last, &mut found)?;
        }
        Ok(found)
    }

    fn is_whole(&self, id: SegmentId, mut offset: u64, end: u64) -> Result<bool> {
        let segment = self.segment(id)?;
        while offset < end {
            match segment.frames().next(offset)? {
                Some((_, frame))
                    if sound(segment.frames().read(offset, frame.size()))?.is_some() =>
                {
                    offset += frame.size()
                }
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// Damage becomes `None`. A failing disk stays an error, since it says nothing about what was written.
fn sound<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(_)) => Ok(None),
        result => result.map(Some),
    }
}
