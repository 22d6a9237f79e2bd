//! Appends frames to the last segment, into the space that its `Room` holds.

use std::sync::Arc;

use super::accounts::Accounts;
use super::address::{Place, Position, SegmentId};
use super::files::{Segment, SegmentFiles};
use super::frame::Frame;
use super::margins::Urgency;
use super::room::{Room, TailEnd};
use crate::disk::{self, HOST_BLOCK};
use crate::error::{Context, Error, Result};

/// The host is told to start writing after this many bytes, so that the next sync is short.
const WRITE_BEHIND: u64 = 2 << 20;
/// A host that copies on write frees what it wrote in one go only as a whole, and the reserve must cover that.
const WRITE_BEHIND_ON_COPYING_HOST: u64 = 512 << 10;

pub(super) struct Tail {
    files: Arc<SegmentFiles>,
    end: TailEnd,
    room: Room,
    /// The host has been told to write out everything before this offset.
    written_behind: u64,
    write_behind_every: u64,
    /// Sealed since the last commit, which must sync them and the directory.
    sealed: Vec<Arc<Segment>>,
}

/// A range that is due to be written out. Starting that may block, so it is done outside the tail's lock.
pub(super) struct WriteBehind {
    segment: Arc<Segment>,
    offset: u64,
    len: u64,
}

impl WriteBehind {
    pub fn start(self) {
        self.segment.file.write_behind(self.offset, self.len);
    }
}

impl Tail {
    /// Cuts off whatever follows `end`, and makes what precedes it durable.
    pub fn resume(
        files: Arc<SegmentFiles>,
        accounts: Arc<Accounts>,
        end: Position,
    ) -> Result<Self> {
        let sizes = files.sizes();
        let later: Vec<_> = sizes.keys().copied().filter(|id| *id > end.segment).collect();
        if !later.is_empty() {
            files.remove(&later)?;
        }
        // A segment that is gone or cut short is damage, which appending must not cover up.
        let is_intact = sizes.get(&end.segment).is_some_and(|size| *size >= end.offset);
        let id = if is_intact { end.segment } else { SegmentId(end.segment.0 + 1) };
        let len = if is_intact { end.offset } else { 0 };
        let segment = files.create(id)?;
        if sizes.get(&id).is_some_and(|size| *size > len) {
            segment.truncate(len)?;
        }
        let mut room = Room::new(Arc::clone(&files), accounts)?;
        segment.sync()?;
        disk::sync(files.disk().sync(), &segment.name)?;
        files.set_size(id, len);
        let write_behind_every = if files.disk().copies_on_write() {
            WRITE_BEHIND_ON_COPYING_HOST
        } else {
            WRITE_BEHIND
        };
        let end = TailEnd { segment, offset: len };
        room.fill_for_first_time(&end)?;
        Ok(Self { files, end, room, written_behind: len, write_behind_every, sealed: Vec::new() })
    }

    pub fn segment(&self) -> &Arc<Segment> {
        &self.end.segment
    }

    pub fn len(&self) -> u64 {
        self.end.offset
    }

    /// Appends a frame, spending `promised` bytes. On failure the promise stands.
    pub fn write(&mut self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Place> {
        let offset = self.end.offset;
        while let Err(error) = self.end.segment.frames().write(offset, frame, payload) {
            let may_fit_now =
                matches!(error, Error::NoSpace) && self.room.free_from_reserve(frame.size())?;
            if !may_fit_now {
                return Err(error);
            }
            self.files.disk().settle_space();
        }
        self.room.spend(frame.size(), promised)?;
        self.end.offset += frame.size();
        self.files.set_size(self.end.segment.id, self.end.offset);
        Ok(Place { segment: self.end.segment.id, offset, size: frame.size() as u32 })
    }

    pub fn take_due_write_behind(&mut self) -> Option<WriteBehind> {
        let offset = self.written_behind;
        if self.end.offset - offset < self.write_behind_every {
            return None;
        }
        // The last block is still being filled.
        self.written_behind = self.end.offset / HOST_BLOCK * HOST_BLOCK;
        let segment = Arc::clone(&self.end.segment);
        Some(WriteBehind { segment, offset, len: self.written_behind - offset })
    }

    /// Seals this segment. After `NoSpace` or `Unavailable` it is still the tail.
    pub fn start_next_segment(&mut self) -> Result<()> {
        let id = SegmentId(self.end.segment.id.0 + 1);
        let next = match self.create_with_room(id) {
            Err(Error::NoSpace) => {
                self.files.disk().remove(&id.file_name()).context(id.file_name())?;
                return Err(Error::NoSpace);
            }
            next => next?,
        };
        // This gives back the room beyond its end.
        self.end.segment.truncate(self.end.offset)?;
        let unwritten = self.end.offset - self.written_behind;
        self.end.segment.file.write_behind(self.written_behind, unwritten);
        let sealed = std::mem::replace(&mut self.end, TailEnd { segment: next, offset: 0 });
        self.sealed.push(sealed.segment);
        self.written_behind = 0;
        self.files.set_size(id, 0);
        Ok(())
    }

    fn create_with_room(&self, id: SegmentId) -> Result<Arc<Segment>> {
        let segment = self.files.create(id)?;
        self.room.allocate_again_in(&segment)?;
        Ok(segment)
    }

    /// The segments that were sealed since the last call. The caller must sync them.
    pub fn take_sealed(&mut self) -> Vec<Arc<Segment>> {
        std::mem::take(&mut self.sealed)
    }

    pub fn room(&self) -> &Room {
        &self.room
    }

    pub fn take_from_host(&mut self, urgency: Urgency) -> Result<()> {
        self.room.take_from_host(&self.end, urgency)
    }

    pub fn restore_reserve(&mut self) -> Result<()> {
        self.room.restore_reserve(&self.end)
    }

    pub fn release_slack(&mut self) -> Result<()> {
        self.room.release_slack(&self.end)
    }

    pub fn release_reserve(&mut self) -> Result<bool> {
        self.room.release_reserve()
    }
}
