//! Decides who may have how much of the host, and takes the space before it is promised.
//!
//! Whoever accepts data first calls `promise`. The bytes come out of blocks already allocated beyond the tail's
//! end, so nobody else filling the disk can take them away. On top of all promises lies a *ballast*, which lets
//! deletions be recorded on a full disk. On hosts where that cannot be done, the reserve file stands for both.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::Segments;
use super::files::Segment;
use super::reserve::{Holding, Reserve};
use super::tail::Tail;
use crate::disk::{Disk, File, Space};
use crate::error::{Context, Error, Result};

const BLOCK: u64 = 4096;
const MIN_BALLAST: u64 = 96 << 10;
const MAX_BALLAST: u64 = 4 << 20;
/// Space is taken in steps that double between these two.
const MIN_STEP: u64 = 256 << 10;
const MAX_STEP: u64 = 16 << 20;
/// New data leaves this much of the host to the database and to reclaim.
const MAX_HEADROOM: u64 = 12 << 20;
/// Enough for a small transaction of the database.
const SMALL_RESERVE: u64 = 128 << 10;
/// Enough to move a chunk as well: a usual one, and the largest there is.
const LARGE_RESERVE: u64 = 2 << 20;
const MAX_RESERVE: u64 = 18 << 20;
/// The most that the reserve holds on top of that, for rows that the database does not have yet.
const MAX_FOR_ROWS: u64 = 12 << 20;
/// A host with less than this may soon be full.
const LOW_SPACE: u64 = 1 << 30;
/// With less than this to spare, a few large writes would be refused.
const SHORT_OF_SPACE: u64 = 3 << 20;
/// The host is asked again after at most this many bytes of changed rows.
const MAX_ROW_ALLOWANCE: u64 = 256 << 10;

/// How much of the host a promise may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// New data: leaves the reserve, the headroom, and what the database is about to need.
    Grow,
    /// Copies of stored data: leave the reserve and half of the headroom.
    Rewrite,
    /// Leaves only the reserve.
    Keep,
    /// Leads to free space, so it may take the reserve too.
    Free,
}

/// The counts that every change touches, without a lock.
#[derive(Default)]
pub(super) struct Accounts {
    /// Bytes of the room that are not yet promised to anyone; below zero, the ballast is in use.
    slack: AtomicI64,
    /// Bytes of rows that may change before the host is asked whether the database can still grow.
    row_allowance: AtomicI64,
    /// What the database and its copy may take for the rows that they do not have yet.
    owed_to_tables: AtomicU64,
    /// What they take now.
    table_bytes: AtomicU64,
    /// What `owed_to_tables` must stay within for the reserve to cover it; zero if that does not matter.
    most_owed: AtomicU64,
}

pub(super) struct Room {
    /// Allocated beyond the tail's end: promises, slack and ballast.
    len: u64,
    ballast: u64,
    step: u64,
    reserve: Reserve,
    /// Set while the host could not hold both the promised data and the part of the reserve that stands for it:
    /// the size of the reserve without that part, which then goes as the data comes.
    bare_reserve: Option<u64>,
    /// A host that copies on write may report space as free for many seconds after it was taken.
    host_counts_late: bool,
    /// What it may not have counted yet.
    uncounted: u64,
}

impl Room {
    pub fn new(disk: Arc<dyn Disk>) -> Result<Self> {
        let (host_counts_late, reserve) = (disk.copies_on_write(), Reserve::open(disk)?);
        Ok(Self {
            len: 0,
            ballast: 0,
            step: MIN_STEP,
            reserve,
            bare_reserve: None,
            host_counts_late,
            uncounted: 0,
        })
    }

    fn is_in_tail(&self) -> bool {
        self.reserve.holding == Holding::BeyondEnd
    }

    fn allocate(&self, file: &dyn File, offset: u64, len: u64) -> io::Result<()> {
        if self.is_in_tail() && len > 0 { file.reserve(offset, len).map(drop) } else { Ok(()) }
    }

    /// Allocates as much again in a new segment.
    pub fn take_in(&self, file: &dyn File) -> io::Result<()> {
        self.allocate(file, 0, self.len)
    }

    /// Gives how much of an append came out of the room.
    pub fn spend(&mut self, bytes: u64) -> Result<u64> {
        let spent = bytes.min(self.len);
        self.len -= spent;
        self.note_taken(bytes);
        if let Some(bare) = self.bare_reserve {
            self.reserve.shrink_to(bare + self.len)?;
        }
        Ok(spent)
    }

    /// For an append that the host has refused although it was promised. True if it is worth repeating.
    pub fn make_good(&mut self, bytes: u64) -> Result<bool> {
        self.reserve.shrink_to(self.reserve.len().saturating_sub(bytes.next_multiple_of(BLOCK)))
    }

    /// Makes the reserve hold `kept`, and stand for the room and `more`. False if the host lacks the space.
    fn cover(&mut self, more: u64, kept: u64, spare: u64, space: &Space) -> Result<bool> {
        // Writing noise costs as much as writing data, so it is done only when it may matter.
        if self.reserve.holding == Holding::Written && self.free(space) >= LOW_SPACE {
            self.bare_reserve = None;
            return self.reserve.grow_to(kept);
        }
        let (before, room) = (self.reserve.len(), self.len + more);
        if !self.reserve.grow_to(kept + room)? {
            self.reserve.shrink_to(before.max(kept + self.len))?;
            return Ok(false);
        }
        self.note_taken(self.reserve.len() - before);
        let is_tight = spare < more + self.reserve.len() - kept;
        self.bare_reserve = is_tight.then_some(kept);
        Ok(true)
    }

    fn note_taken(&mut self, bytes: u64) {
        if self.host_counts_late {
            self.uncounted += bytes;
        }
    }

    /// The part of the room that the host knows nothing of.
    fn unallocated(&self) -> u64 {
        if self.is_in_tail() { 0 } else { self.len }
    }

    /// What the host has, if the reserve were given back and the promises kept.
    fn free(&self, space: &Space) -> u64 {
        (space.usable() + self.reserve.len()).saturating_sub(self.unallocated())
    }
}

fn headroom(space: &Space) -> u64 {
    MAX_HEADROOM.min(space.total / 16)
}

fn most_for_rows(space: &Space) -> u64 {
    MAX_FOR_ROWS.min(space.total / 16)
}

impl Segments {
    fn stored_bytes(&self) -> u64 {
        self.sizes.lock().values().sum()
    }

    /// What the reserve should hold for reclaim.
    fn reserve_wanted(&self, room: &Room, space: &Space) -> u64 {
        let stored = self.stored_bytes() + self.accounts.table_bytes.load(Relaxed);
        let frees_in_place = room.is_in_tail() && room.reserve.host_punches;
        let wanted = match frees_in_place && room.free(space) >= LOW_SPACE {
            true => SMALL_RESERVE + stored / 2048,
            false => SMALL_RESERVE + LARGE_RESERVE.min(stored / 2) + stored / 32,
        };
        let most = if space.total == 0 { MAX_RESERVE } else { MAX_RESERVE.min(space.total / 16) };
        wanted.min(most).next_multiple_of(8 * BLOCK)
    }

    /// A host that cannot punch frees nothing of the newest segments until the database has taken their records.
    /// So there the reserve also covers the rows so far, and those that may come before the host is asked again.
    fn reserve_for_rows(&self, room: &Room, space: &Space) -> u64 {
        let is_needless = room.reserve.holding == Holding::Written && room.free(space) >= LOW_SPACE;
        if room.reserve.host_punches || is_needless {
            return 0;
        }
        let coming = 3 * self.accounts.row_allowance.load(Relaxed).max(0) as u64;
        (self.accounts.owed_to_tables.load(Relaxed) + coming).min(most_for_rows(space))
    }

    /// Whether the database must catch up before new rows are admitted.
    pub fn owes_too_much(&self) -> bool {
        let most = self.accounts.most_owed.load(Relaxed);
        most > 0 && self.accounts.owed_to_tables.load(Relaxed) > most
    }

    /// What a promise of this urgency may still take from the host.
    fn spare(&self, room: &Room, space: &Space, urgency: Urgency) -> u64 {
        let left_alone = match urgency {
            Urgency::Grow => headroom(space) + self.accounts.owed_to_tables.load(Relaxed),
            Urgency::Rewrite => headroom(space) / 2,
            // Root may use more than the host calls available.
            Urgency::Keep if room.is_in_tail() => return space.usable().max(space.free),
            Urgency::Free if room.is_in_tail() => {
                return room.free(space).max(space.free + room.reserve.len());
            }
            Urgency::Keep => 0,
            Urgency::Free => return room.free(space),
        };
        room.free(space).saturating_sub(left_alone + self.reserve_wanted(room, space))
    }

    /// Whether new data would soon be refused.
    pub fn is_short_of_space(&self) -> Result<bool> {
        let space = self.disk.checked_space()?;
        self.with_tail(|tail| Ok(self.spare(&tail.room, &space, Urgency::Grow) < SHORT_OF_SPACE))
    }

    /// What is allocated beyond the tail's end.
    pub fn room_in_tail(&self) -> u64 {
        self.tail.lock().as_ref().map_or(0, |tail| tail.room.len)
    }

    pub fn can_punch(&self) -> bool {
        self.tail.lock().as_ref().is_some_and(|tail| tail.room.reserve.host_punches)
    }

    /// Takes the ballast and the reserve, as far as the host has them.
    pub(super) fn take_first_room(&self, tail: &mut Tail) -> Result<()> {
        if tail.room.is_in_tail() {
            // An earlier mount has left its ballast, which a full XFS would refuse to allocate again.
            let allocated = tail.segment.file.allocated().context(&tail.segment.name)?;
            tail.room.len =
                allocated.saturating_sub(tail.len.next_multiple_of(BLOCK)).min(MIN_BALLAST);
            self.charge(-(tail.room.len as i64));
        }
        self.refill(tail)
    }

    /// Sets the ballast and the reserve for the store's present size, and takes what the host has of them.
    fn refill(&self, tail: &mut Tail) -> Result<()> {
        let ballast = (MIN_BALLAST + self.stored_bytes() / 2048).min(MAX_BALLAST);
        self.charge(ballast as i64 - tail.room.ballast as i64);
        tail.room.ballast = ballast;
        let space = self.disk.checked_space()?;
        let mut missing = self.missing().min(self.spare(&tail.room, &space, Urgency::Free));
        while missing >= BLOCK && !self.extend(tail, missing)? {
            missing /= 2;
        }
        let wanted = self.reserve_wanted(&tail.room, &space)
            + self.reserve_for_rows(&tail.room, &space)
            + tail.room.unallocated();
        if tail.room.reserve.len() > wanted + wanted / 4 {
            tail.room.reserve.shrink_to(wanted)?;
        }
        if tail.room.reserve.len() < wanted {
            tail.room.reserve.grow_to(wanted)?;
            tail.room.reserve.sync();
        }
        Ok(())
    }

    /// Lets work that frees space use the reserve, until `restore_reserve`. False if there is none.
    pub fn release_reserve(&self) -> Result<bool> {
        self.with_tail(|tail| tail.room.reserve.shrink_to(tail.room.unallocated()))
    }

    pub fn restore_reserve(&self) -> Result<()> {
        self.with_tail(|tail| self.refill(tail))
    }

    /// What has been promised or charged beyond the room.
    fn missing(&self) -> u64 {
        (-self.accounts.slack.load(Relaxed)).max(0) as u64
    }

    fn extend(&self, tail: &mut Tail, len: u64) -> Result<bool> {
        let Segment { file, name, .. } = &*tail.segment;
        if tail.room.is_in_tail() {
            let before = file.allocated().context(name)?;
            match tail.room.allocate(&**file, tail.len + tail.room.len, len).context(name) {
                Err(Error::NoSpace) if file.allocated().context(name)? <= before => {
                    return Ok(false);
                }
                Err(Error::NoSpace) => {
                    // The host keeps what it allocated before it ran out, and only all of the room can be let go.
                    file.truncate(tail.len).context(name)?;
                    self.disk.settle_space();
                    let again = tail.room.allocate(&**file, tail.len, tail.room.len).context(name);
                    return again.or_else(Error::ignore_no_space).map(|()| false);
                }
                result => result?,
            }
        }
        tail.room.len += len;
        self.charge(-(len as i64));
        Ok(true)
    }

    /// Takes bytes from the slack with no check, or gives them back.
    pub fn charge(&self, bytes: i64) {
        self.accounts.slack.fetch_sub(bytes, Relaxed);
    }

    /// Gives back a promise, or the part of one, that no append will spend.
    pub fn release_promise(&self, bytes: u64) {
        self.charge(-(bytes as i64));
    }

    /// Promises again, with no check, what an append has spent on a frame that must be written once more.
    pub fn renew_promise(&self, bytes: u64) {
        self.charge(bytes as i64);
    }

    /// Charges changed rows, which go to a record and later to the database.
    pub fn charge_rows(&self, bytes: usize) {
        self.charge(bytes as i64);
        self.accounts.row_allowance.fetch_sub(bytes as i64, Relaxed);
    }

    /// New data leaves this much to the database and its copy.
    pub fn owe_to_tables(&self, bytes: u64) {
        self.accounts.owed_to_tables.store(bytes, Relaxed);
    }

    /// The reserve grows with the metadata too, since deleting it takes room in proportion.
    pub fn note_table_bytes(&self, bytes: u64) {
        self.accounts.table_bytes.store(bytes, Relaxed);
    }

    /// Guarantees room for `bytes`, which a later append spends or `charge` gives back.
    pub fn promise(&self, bytes: u64, urgency: Urgency) -> Result<()> {
        let has_slack = self.accounts.slack.fetch_sub(bytes as i64, Relaxed) >= bytes as i64;
        if has_slack && (urgency != Urgency::Grow || self.accounts.row_allowance.load(Relaxed) > 0)
        {
            return Ok(());
        }
        let result = self.with_tail(|tail| self.take_from_host(tail, urgency));
        result.inspect_err(|_| self.charge(-(bytes as i64)))
    }

    fn take_from_host(&self, tail: &mut Tail, urgency: Urgency) -> Result<()> {
        let (mut space, missing) = (self.disk.checked_space()?, self.missing());
        let uncounted = tail.room.uncounted;
        if uncounted > 0 && self.spare(&tail.room, &space, urgency) < missing + uncounted {
            self.disk.settle_space();
            tail.room.uncounted = 0;
            space = self.disk.checked_space()?;
        }
        let spare = self.spare(&tail.room, &space, urgency);
        if spare < missing || (urgency == Urgency::Grow && spare == 0) {
            return Err(Error::NoSpace);
        }
        let mut ahead = MIN_BALLAST.min(spare - missing);
        if urgency == Urgency::Grow {
            self.accounts.row_allowance.store((spare / 8).min(MAX_ROW_ALLOWANCE) as i64, Relaxed);
            ahead = if missing > 0 { tail.room.step.min((spare - missing) / 8) } else { 0 };
            tail.room.step = (tail.room.step + ahead).min(MAX_STEP);
            let is_at_risk = !tail.room.reserve.host_punches && tail.room.free(&space) < LOW_SPACE;
            let most_owed = if is_at_risk { most_for_rows(&space) } else { 0 };
            self.accounts.most_owed.store(most_owed, Relaxed);
        }
        let wanted = self.reserve_wanted(&tail.room, &space);
        let kept = match urgency {
            Urgency::Grow => wanted + self.reserve_for_rows(&tail.room, &space),
            Urgency::Rewrite | Urgency::Keep => wanted,
            Urgency::Free => 0,
        };
        if !tail.room.is_in_tail() {
            // Slack that is not covered must stay within what the reserve holds anyway.
            for len in [missing + ahead.min(kept.min(wanted) / 2), missing] {
                if tail.room.cover(len, kept, spare, &space)? {
                    return self.extend(tail, len).map(drop);
                }
            }
            return Err(Error::NoSpace);
        }
        if !tail.room.reserve.grow_to(kept)? {
            return Err(Error::NoSpace);
        }
        if missing == 0 || self.extend(tail, missing + ahead)? || self.extend(tail, missing)? {
            return Ok(());
        }
        if urgency == Urgency::Free
            && tail.room.reserve.shrink_to(0)?
            && self.extend(tail, missing)?
        {
            return Ok(());
        }
        Err(Error::NoSpace)
    }

    /// The share of the ballast that is still unspent, from 0 to 1.
    pub fn ballast_left(&self) -> f64 {
        let ballast = self.tail.lock().as_ref().map_or(MIN_BALLAST, |tail| tail.room.ballast);
        (1.0 - self.missing() as f64 / ballast as f64).max(0.0)
    }

    /// Gives the slack back to the host, and fits the reserve to the store.
    pub fn trim(&self) -> Result<()> {
        self.with_tail(|tail| {
            tail.room.step = MIN_STEP;
            self.accounts.row_allowance.store(0, Relaxed);
            // Letting go and taking back is not atomic, so it is done only while nothing is promised.
            let slack = self.accounts.slack.load(Relaxed);
            let unpromised = tail.room.len as i64 - slack <= tail.room.ballast as i64;
            if slack >= 32 << 10
                && unpromised
                && self.accounts.slack.compare_exchange(slack, 0, Relaxed, Relaxed).is_ok()
            {
                self.charge(tail.room.len as i64 - slack);
                tail.room.len = 0;
                if tail.room.is_in_tail() {
                    tail.segment.file.truncate(tail.len).context(&tail.segment.name)?;
                }
            }
            self.refill(tail)
        })
    }
}
