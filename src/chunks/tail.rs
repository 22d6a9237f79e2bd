//! Appends frames to the last segment, into space that was taken from the host before it was promised.
//!
//! Whoever accepts data first calls `promise`. The bytes come out of blocks already allocated beyond the
//! segment's end, so nobody else filling the disk can take them away. On top of all promises lies a
//! *ballast*, which lets deletions be recorded on a full disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::frame::{Frame, HEADER, Kind};
use super::segments::Segment;
use super::{Place, Position, SegmentId, Segments, blocking};
use crate::error::{Context, Error, Result};
use crate::store;

const MIN_BALLAST: u64 = 96 << 10;
const MAX_BALLAST: u64 = 4 << 20;
/// Space is taken in steps that double between these two.
const MIN_STEP: u64 = 256 << 10;
const MAX_STEP: u64 = 16 << 20;
/// New data leaves this much of the host to the database and to reclaim.
const MAX_HEADROOM: u64 = 12 << 20;
const WRITE_BEHIND: u64 = 2 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Must leave the headroom.
    Grow,
    /// Leads to free space, so it may take the host's last block.
    Free,
}

pub(super) struct Tail {
    id: SegmentId,
    segment: Arc<Segment>,
    len: u64,
    /// Allocated beyond `len`: promises, slack and ballast.
    room: u64,
    ballast: u64,
    step: u64,
    written_behind: u64,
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
        store::sync(segment.file.sync().and_then(|()| self.disk.sync()), &segment.name)?;
        self.sizes.lock().insert(id, len);
        let mut tail = Tail {
            id,
            segment,
            len,
            room: 0,
            ballast: 0,
            step: MIN_STEP,
            written_behind: len,
            sealed: Vec::new(),
        };
        self.refill_ballast(&mut tail)?;
        *self.tail.lock() = Some(tail);
        Ok(())
    }

    fn with_tail<T>(&self, work: impl FnOnce(&mut Tail) -> Result<T>) -> Result<T> {
        work(self.tail.lock().as_mut().ok_or(rustix::io::Errno::ROFS)?)
    }

    /// Sets the ballast for the store's present size, and takes it from the host if the host has it.
    fn refill_ballast(&self, tail: &mut Tail) -> Result<()> {
        let wanted =
            (MIN_BALLAST + self.sizes.lock().values().sum::<u64>() / 2048).min(MAX_BALLAST);
        self.charge(wanted as i64 - tail.ballast as i64);
        tail.ballast = wanted;
        // Most of it is often there already, from an earlier mount, so take what can be had.
        let mut missing = (-self.slack.load(Relaxed)).max(0) as u64;
        while missing >= 4096 && !self.extend(tail, missing)? {
            missing /= 2;
        }
        Ok(())
    }

    fn extend(&self, tail: &mut Tail, len: u64) -> Result<bool> {
        match tail.segment.file.reserve(tail.len + tail.room, len).context(&tail.segment.name) {
            Err(Error::NoSpace) => return Ok(false),
            result => result?,
        };
        tail.room += len;
        self.charge(-(len as i64));
        Ok(true)
    }

    /// Takes bytes from the slack with no check, or gives them back.
    pub fn charge(&self, bytes: i64) {
        self.slack.fetch_sub(bytes, Relaxed);
    }

    /// Guarantees room for `bytes`, which a later append spends or `charge` gives back.
    pub fn promise(&self, bytes: u64, urgency: Urgency) -> Result<()> {
        if self.slack.fetch_sub(bytes as i64, Relaxed) >= bytes as i64 {
            return Ok(());
        }
        let result = self.with_tail(|tail| {
            let Ok(missing @ 1..) = u64::try_from(-self.slack.load(Relaxed)) else { return Ok(()) };
            let space = self.disk.space().context("cannot ask the host for its free space")?;
            let spare = match urgency {
                // Some network filesystems report no size at all.
                Urgency::Grow if space.total > 0 => {
                    space.available.saturating_sub(MAX_HEADROOM.min(space.total / 16))
                }
                _ => u64::MAX,
            };
            let ahead =
                if urgency == Urgency::Grow { tail.step.min(spare / 8) } else { MIN_BALLAST };
            tail.step = (tail.step * 2).min(MAX_STEP);
            for len in [missing + ahead, missing] {
                if len <= spare && self.extend(tail, len)? {
                    return Ok(());
                }
            }
            Err(Error::NoSpace)
        });
        result.inspect_err(|_| self.charge(-(bytes as i64)))
    }

    /// The share of the ballast that is still unspent, from 0 to 1.
    pub fn ballast_left(&self) -> f64 {
        let ballast = self.tail.lock().as_ref().map_or(MIN_BALLAST, |tail| tail.ballast);
        (1.0 + self.slack.load(Relaxed) as f64 / ballast as f64).clamp(0.0, 1.0)
    }

    /// Gives the slack back to the host.
    pub fn trim(&self) -> Result<()> {
        self.with_tail(|tail| {
            tail.step = MIN_STEP;
            // Letting go and taking back is not atomic, so it is done only while nothing is promised.
            let slack = self.slack.load(Relaxed);
            let unpromised = tail.room as i64 - slack <= tail.ballast as i64;
            if slack < 32 << 10
                || !unpromised
                || self.slack.compare_exchange(slack, 0, Relaxed, Relaxed).is_err()
            {
                return Ok(());
            }
            self.charge(tail.room as i64 - slack);
            tail.room = 0;
            tail.segment.file.truncate(tail.len).context(&tail.segment.name)?;
            self.refill_ballast(tail)
        })
    }

    /// Appends a frame, spending `promised` bytes. On failure the promise stands.
    pub fn append(&self, frame: &Frame, payload: &[u8], promised: u64) -> Result<Place> {
        let (place, behind) = self.with_tail(|tail| {
            if tail.len >= self.limit {
                self.roll(tail)?;
            }
            let place = self.write(tail, frame, payload, promised)?;
            let from = tail.written_behind;
            let due = tail.len - from >= WRITE_BEHIND;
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
        tail.segment.frames().write(tail.len, frame, payload)?;
        let place = Place { segment: tail.id, offset: tail.len, size: frame.size() as u32 };
        let spent = frame.size().min(tail.room);
        tail.room -= spent;
        tail.len += frame.size();
        self.charge(spent as i64 - promised as i64);
        self.sizes.lock().insert(tail.id, tail.len);
        Ok(place)
    }

    /// Starts a new segment, unless the host lacks the space to move the promises there.
    pub fn seal_tail(&self) -> Result<()> {
        self.with_tail(|tail| if tail.len > 0 { self.roll(tail) } else { Ok(()) })
    }

    fn roll(&self, tail: &mut Tail) -> Result<()> {
        let id = SegmentId(tail.id.0 + 1);
        let name = id.file_name();
        let created =
            self.disk.create(&name).and_then(|file| file.reserve(0, tail.room).map(|_| file));
        let file = match created.context(&name) {
            Err(Error::NoSpace) => return self.disk.remove(&name).context(&name),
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
            sealed
                .iter()
                .try_for_each(|segment| store::sync(segment.file.sync(), &segment.name))?;
            store::sync(self.disk.sync(), "the store's directory")?;
        };
        store::sync(segment.file.sync(), &segment.name)?;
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
