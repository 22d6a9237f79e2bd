//! Copies the live chunks of a sealed segment to the tail, as they are.
//!
//! No copy starts without its space. If there is too little for the whole segment, its last chunks go first and
//! the file is cut short behind the rest, so that each batch returns at least what it took.

use super::{Compactor, KeepGoing};
use crate::error::{Damage, Error, Result};
use crate::segments::{ChunkId, Place, SegmentId, Urgency};

/// About what the rows take that say where a chunk has gone.
const ROWS_OF_A_MOVE: u64 = 128;

/// A chunk's frame in a segment. It is live if the chunk's row names this place.
#[derive(Clone, Copy)]
pub(super) struct ChunkFrame {
    id: ChunkId,
    pub place: Place,
}

impl ChunkFrame {
    fn size(&self) -> u64 {
        self.place.size.into()
    }

    fn end(&self) -> u64 {
        self.place.offset + self.size()
    }
}

/// Frames that have the space for their copies.
struct Batch {
    frames: Vec<ChunkFrame>,
    promised: u64,
}

impl Compactor {
    /// Every chunk with a sound header that begins below `size`, in order.
    pub(super) fn frames_in(&self, segment: SegmentId, size: u64) -> Result<Vec<ChunkFrame>> {
        let mut frames = Vec::new();
        let mut offset = 0;
        while let Some((id, place)) = self.segments.next_chunk(segment, offset)?
            && place.offset < size
        {
            let frame = ChunkFrame { id, place };
            offset = frame.end();
            frames.push(frame);
        }
        Ok(frames)
    }

    pub(super) fn is_live(&self, frame: ChunkFrame) -> Result<bool> {
        Ok(self.chunks.place_of(frame.id)? == Some(frame.place))
    }

    fn only_live(&self, frames: Vec<ChunkFrame>) -> Result<Vec<ChunkFrame>> {
        let mut live = Vec::new();
        for frame in frames {
            if self.is_live(frame)? {
                live.push(frame);
            }
        }
        Ok(live)
    }

    /// The caller holds `history`. `NoSpace` leaves the segment with some of its chunks.
    pub(super) fn evacuate(
        &self,
        segment: SegmentId,
        urgency: Urgency,
        keep_going: KeepGoing,
    ) -> Result<()> {
        // Chunks that were on their way into this segment get their rows.
        self.commits.commit_appended()?;
        if self.live_bytes(segment)? == 0 {
            return Ok(());
        }
        let mut left = self.only_live(self.frames_in(segment, u64::MAX)?)?;
        if urgency == Urgency::UseReserve {
            // The copies may take the last block, so the database goes first.
            left = self.cut_behind(segment, left)?;
        }
        while !left.is_empty() {
            let count = left.len();
            let mut batch = match self.take_last(&mut left, count, urgency) {
                Err(Error::NoSpace) => {
                    left = self.cut_behind(segment, left)?;
                    self.take_as_many_as_fit(&mut left, urgency)?
                }
                batch => batch?,
            };
            let result = self.copy(&mut batch, keep_going);
            self.segments.release_promise(batch.promised);
            result?;
        }
        Ok(())
    }

    /// Takes the last `count` frames out of `left`, if space can be promised to them.
    fn take_last(
        &self,
        left: &mut Vec<ChunkFrame>,
        count: usize,
        urgency: Urgency,
    ) -> Result<Batch> {
        let first = left.len() - count;
        let promised = left[first..].iter().map(|frame| frame.size() + ROWS_OF_A_MOVE).sum();
        self.health.stop_on_failure(self.segments.promise(promised, urgency))?;
        Ok(Batch { frames: left.split_off(first), promised })
    }

    fn take_as_many_as_fit(&self, left: &mut Vec<ChunkFrame>, urgency: Urgency) -> Result<Batch> {
        let mut count = left.len();
        loop {
            match self.take_last(left, count, urgency) {
                Err(Error::NoSpace) if count > 1 => count /= 2,
                result => return result,
            }
        }
    }

    /// Leaves in `batch.promised` what it has not spent.
    fn copy(&self, batch: &mut Batch, keep_going: KeepGoing) -> Result<()> {
        for frame in &batch.frames {
            keep_going()?;
            if self.is_live(*frame)? {
                self.commits.limit_backlog().or_else(Error::ignore_no_space)?;
                self.chunks.copy_to_tail(frame.id, frame.place, &mut batch.promised)?;
            }
        }
        Ok(())
    }

    /// Cuts the segment off behind the last of these frames that is still live, and gives the live ones.
    fn cut_behind(&self, segment: SegmentId, left: Vec<ChunkFrame>) -> Result<Vec<ChunkFrame>> {
        let recovery_reads_it = self.tables.position()?.segment <= segment;
        if recovery_reads_it && self.move_recovery_past(segment)? <= segment {
            return Err(Error::NoSpace);
        }
        let left = self.require_all_live_frames(segment, left)?;
        let end = left.last().map_or(0, ChunkFrame::end);
        if self.segments.sizes().get(&segment).is_some_and(|size| *size > end) {
            // The moves and deaths of the chunks behind the cut must be durable first.
            self.commits.commit()?;
            self.health.stop_on_failure(self.segments.shorten(segment, end))?;
            self.disk.settle_space();
        }
        Ok(left)
    }

    /// Gives those of the frames that are live. Fails if the segment has other live chunks, which a cut might hit.
    fn require_all_live_frames(
        &self,
        segment: SegmentId,
        mut frames: Vec<ChunkFrame>,
    ) -> Result<Vec<ChunkFrame>> {
        loop {
            let live_before = self.live_bytes(segment)?;
            frames = self.only_live(frames)?;
            if frames.iter().map(ChunkFrame::size).sum::<u64>() == live_before {
                return Ok(frames);
            }
            // Unless some chunk has died meanwhile, there is one that was not found or not copied.
            if self.live_bytes(segment)? == live_before {
                return Err(Damage::Rows("it holds a chunk that cannot be read".into()).into());
            }
        }
    }
}
