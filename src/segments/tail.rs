//! Appends frames to the last segment, into the space that `room` has promised.

use std::sync::Arc;

use super::files::Segment;
use super::frame::{Frame, HEADER, Kind};
use super::room::Room;
use super::{Place, Position, SegmentId, Segments};
use crate::disk;
use crate::error::{Context, Error, Result};
use crate::threads::blocking;

const WRITE_BEHIND: u64 = 2 << 20;
/// A host that copies on write frees what it wrote in one go only as a whole, and the reserve must cover that.
const WRITE_BEHIND_IN_PIECES: u64 = 512 << 10;

pub(super) struct Tail {
    id: SegmentId,
    pub segment: Arc<Segment>,
    pub len: u64,
    pub room: Room,
    written_behind: u64,
    write_behind_every: u64,
    /// Sealed since the last commit, which must sync them and the directory.
    sealed: Vec<Arc<Segment>>,
}

impl Segments {
    /// Cuts off whatever follows `end`, makes what precedes it durable, and appends from there.
    pub fn resume(&self, end: Position) -> Result<()> {
        let sizes = self.sizes();
        let later: Vec<_> = sizes.keys().copied().filter(|id| *id > end.segment).collect();
        if !later.is_empty() {
            self.remove(&later)?;
        }
        // A segment that is gone or cut short is damage, which appending must not cover up.
        let intact = sizes.get(&end.segment).is_some_and(|size| *size >= end.offset);
        let (id, len) =
            if intact { (end.segment, end.offset) } else { (SegmentId(end.segment.0 + 1), 0) };
        let segment = self.wrap(id, self.disk.create(&id.file_name()).context(id.file_name())?);
        if sizes.get(&id).is_some_and(|size| *size > len) {
            segment.file.truncate(len).context(&segment.name)?;
        }
        let room = Room::new(Arc::clone(&self.disk))?;
        disk::sync(segment.file.sync().and_then(|()| self.disk.sync()), &segment.name)?;
        self.sizes.lock().insert(id, len);
        let write_behind_every =
            if self.disk.copies_on_write() { WRITE_BEHIND_IN_PIECES } else { WRITE_BEHIND };
        let mut tail = Tail {
            id,
            segment,
            len,
            room,
            written_behind: len,
            write_behind_every,
            sealed: Vec::new(),
        };
        self.take_first_room(&mut tail)?;
        *self.tail.lock() = Some(tail);
        Ok(())
    }

    pub(super) fn with_tail<T>(&self, work: impl FnOnce(&mut Tail) -> Result<T>) -> Result<T> {
        work(self.tail.lock().as_mut().ok_or(rustix::io::Errno::ROFS)?)
    }

    /// Appends a frame, spending `promised` bytes. On failure the promise stands.
    pub fn append(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Place> {
        let (place, behind) = self.with_tail(|tail| {
            if tail.len >= self.limit {
                // Without room for a new segment, this one grows longer.
                self.roll(tail).or_else(Error::ignore_no_space)?;
            }
            let place = self.write(tail, frame, payload, promised)?;
            let from = tail.written_behind;
            let due = tail.len - from >= tail.write_behind_every;
            if due {
                tail.written_behind = tail.len & !4095;
            }
            Ok((place, due.then(|| (Arc::clone(&tail.segment), from, tail.written_behind - from))))
        })?;
        if let Some((segment, from, len)) = behind {
            segment.file.write_behind(from, len);
        }
        Ok(place)
    }

    fn write(
        &self,
        tail: &mut Tail,
        frame: &Frame,
        payload: &[u8],
        promised: u64,
    ) -> Result<Place> {
        loop {
            match tail.segment.frames().write(tail.len, frame, payload) {
                Err(Error::NoSpace) if tail.room.make_good(frame.size())? => {
                    self.disk.settle_space()
                }
                result => break result?,
            }
        }
        let place = Place { segment: tail.id, offset: tail.len, size: frame.size() as u32 };
        let spent = tail.room.spend(frame.size())?;
        tail.len += frame.size();
        self.charge(spent as i64 - promised as i64);
        self.sizes.lock().insert(tail.id, tail.len);
        Ok(place)
    }

    /// Starts a new segment. `NoSpace` means that the host lacks the space to move the promises there.
    pub fn seal_tail(&self) -> Result<()> {
        self.with_tail(|tail| if tail.len > 0 { self.roll(tail) } else { Ok(()) })
    }

    fn roll(&self, tail: &mut Tail) -> Result<()> {
        let id = SegmentId(tail.id.0 + 1);
        let name = id.file_name();
        let created =
            self.disk.create(&name).and_then(|file| tail.room.take_in(&*file).map(|()| file));
        let file = match created.context(&name) {
            Err(Error::NoSpace) => {
                self.disk.remove(&name).context(&name)?;
                return Err(Error::NoSpace);
            }
            file => file?,
        };
        tail.segment.file.truncate(tail.len).context(&tail.segment.name)?;
        tail.segment.file.write_behind(tail.written_behind, tail.len - tail.written_behind);
        tail.sealed.push(std::mem::replace(&mut tail.segment, self.wrap(id, file)));
        (tail.id, tail.len, tail.written_behind) = (id, 0, 0);
        self.sizes.lock().insert(id, 0);
        Ok(())
    }

    /// Appends a commit's record and makes everything up to it durable. One caller at a time.
    ///
    /// Earlier segments are synced before the record is written, so a record needs only its own segment
    /// to be checked. `NoSpace` means that nothing was written and the call may be repeated.
    pub fn commit(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Position> {
        blocking::announce();
        let (place, segment) = loop {
            let mut sealed = Vec::new();
            let written = self.with_tail(|tail| {
                sealed = std::mem::take(&mut tail.sealed);
                let place = sealed
                    .is_empty()
                    .then(|| self.write(tail, frame, payload, promised))
                    .transpose()?;
                Ok(place.map(|place| (place, Arc::clone(&tail.segment))))
            })?;
            if let Some(written) = written {
                break written;
            }
            sealed.iter().try_for_each(|segment| disk::sync(segment.file.sync(), &segment.name))?;
            disk::sync(self.disk.sync(), "the store's directory")?;
        };
        disk::sync(segment.file.sync(), &segment.name)?;
        // The seal spares recovery from verifying this commit's chunks. The commit stands without it.
        match self
            .with_tail(|tail| self.write(tail, &Frame::new(Kind::Seal, frame.id, &[], 0), &[], 0))
        {
            Ok(_) | Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        Ok(Position {
            commit: frame.id,
            segment: place.segment,
            offset: place.offset + u64::from(place.size),
        })
    }

    /// The most that a chunk of `len` decoded bytes can take.
    pub fn worst_case(len: usize) -> u64 {
        (HEADER + len + 1) as u64
    }
}
