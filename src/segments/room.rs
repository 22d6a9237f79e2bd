//! Takes space from the host before it is promised, and gives back what is not needed.
//!
//! ```text
//! room = promises + slack + ballast
//! ```
//!
//! A *promise* is space for data that was accepted and is not yet appended. The *slack* is what the next promises
//! come out of, without asking the host. When more is promised than the slack had, the difference is the *shortfall*,
//! which the host must make up. The *ballast* is kept for recording deletions. The room is held in one of two ways:
//!
//! ```text
//! in the tail (ext4, XFS)     tail     [ frames ][ room, allocated beyond the file's end ]
//!                             reserve  [ for reclaim ]
//!
//! in the reserve (the rest)   tail     [ frames ]
//!                             reserve  [ for reclaim ][ as many bytes as the room ]
//! ```
//!
//! In the first, appends land in blocks that nobody else can take. In the second they take new blocks, and the
//! reserve file is cut by as much when the host has none to give.

use std::sync::Arc;

use super::accounts::Accounts;
use super::files::{Segment, SegmentFiles};
use super::margins::{LOW_SPACE, MIN_BALLAST, Margins, Urgency, ballast_for};
use super::reserve::{HoldMethod, Reserve};
use crate::disk::{HOST_BLOCK, Space};
use crate::error::{Context, Error, Result};

/// Slack for new data is taken in steps that double between these two.
pub(super) const MIN_STEP: u64 = 256 << 10;
const MAX_STEP: u64 = 16 << 20;
/// Neither a step nor the allowance for rows is more than one part in this many of the spare space.
const SPARE_PARTS: u64 = 8;
/// The host is asked again after at most this many bytes of changed rows.
const MAX_ROW_ALLOWANCE: u64 = 256 << 10;
/// With less than this to spare, a few large writes would be refused.
const SHORT_OF_SPACE: u64 = 3 << 20;
/// Less slack than this is not worth giving back.
const MIN_RELEASED: i64 = 32 << 10;
/// The reserve is cut down once it is too large by one part in this many.
const EXCESS_PARTS: u64 = 4;
/// Where the room is held in the reserve, no more slack is taken than one part in this many of the reserve.
const RESERVE_PER_BYTE_OF_SLACK: u64 = 2;

/// Where the next frame goes, and so where the room begins.
pub(super) struct TailEnd {
    pub segment: Arc<Segment>,
    pub offset: u64,
}

pub(super) struct Room {
    files: Arc<SegmentFiles>,
    accounts: Arc<Accounts>,
    /// Promises, slack and ballast together.
    len: u64,
    ballast: u64,
    step: u64,
    reserve: Reserve,
    /// Work that frees space is using the reserve's space, so nobody else may take that back for the reserve.
    is_reserve_released: bool,
    reserve_on_append: ReserveOnAppend,
    /// A host that copies on write may report space as free for many seconds after it was taken.
    host_counts_late: bool,
    /// What such a host may not have counted yet.
    uncounted: u64,
}

#[derive(Clone, Copy)]
enum ReserveOnAppend {
    Stays,
    /// The host cannot hold both the promised data and the reserve's part for the room. So each append cuts the
    /// reserve to `base` plus what is left of the room.
    Shrinks {
        base: u64,
    },
}

/// What a promise asks of the host, in bytes.
struct Request {
    /// What the room lacks for the promises so far.
    shortfall: u64,
    /// Slack to take as well if the host has it, so that the next promises need not ask.
    ahead: u64,
    /// What the reserve must hold, apart from its part for the room.
    reserve_to_keep: u64,
    /// The most that may be taken; see `Margins::spare`.
    spare: u64,
}

impl Room {
    pub fn new(files: Arc<SegmentFiles>, accounts: Arc<Accounts>) -> Result<Self> {
        Ok(Self {
            host_counts_late: files.disk().copies_on_write(),
            reserve: Reserve::open(Arc::clone(files.disk()))?,
            files,
            accounts,
            len: 0,
            ballast: 0,
            step: MIN_STEP,
            is_reserve_released: false,
            reserve_on_append: ReserveOnAppend::Stays,
            uncounted: 0,
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn ballast(&self) -> u64 {
        self.ballast
    }

    pub fn host_punches(&self) -> bool {
        self.reserve.host_punches()
    }

    pub fn is_short_of_space(&self, space: Space) -> bool {
        self.margins(space).spare(Urgency::LeaveHeadroom, &self.accounts) < SHORT_OF_SPACE
    }

    fn is_in_tail(&self) -> bool {
        self.reserve.hold_method() == HoldMethod::BeyondEnd
    }

    /// The part of the room that the host knows nothing of.
    fn unallocated(&self) -> u64 {
        if self.is_in_tail() { 0 } else { self.len }
    }

    /// What the host would have if the reserve were given back and the promises kept.
    fn free(&self, space: Space) -> u64 {
        (space.usable() + self.reserve.len()).saturating_sub(self.unallocated())
    }

    fn margins(&self, space: Space) -> Margins {
        Margins {
            space,
            free: self.free(space),
            stored: self.files.total_size() + self.accounts.table_bytes(),
            reserve_len: self.reserve.len(),
            hold_method: self.reserve.hold_method(),
            host_punches: self.reserve.host_punches(),
        }
    }

    fn note_taken(&mut self, bytes: u64) {
        if self.host_counts_late {
            self.uncounted += bytes;
        }
    }

    /// Books an append of `bytes`, for which `promised` were set aside.
    pub fn spend(&mut self, bytes: u64, promised: u64) -> Result<()> {
        let from_room = bytes.min(self.len);
        self.len -= from_room;
        self.note_taken(bytes);
        if let ReserveOnAppend::Shrinks { base } = self.reserve_on_append {
            self.reserve.shrink_to(base + self.len)?;
        }
        self.accounts.replace_debit(promised, from_room);
        Ok(())
    }

    /// For an append that the host has refused although it was promised. True if any space was given back.
    pub fn free_from_reserve(&mut self, bytes: u64) -> Result<bool> {
        self.reserve
            .shrink_to(self.reserve.len().saturating_sub(bytes.next_multiple_of(HOST_BLOCK)))
    }

    /// Gives back the reserve, except its part for the room. False if that is nothing.
    pub fn release_reserve(&mut self) -> Result<bool> {
        self.is_reserve_released = self.reserve.shrink_to(self.unallocated())?;
        Ok(self.is_reserve_released)
    }

    pub fn restore_reserve(&mut self, end: &TailEnd) -> Result<()> {
        self.is_reserve_released = false;
        self.refill(end)
    }

    fn reserve_to_keep(&self, margins: &Margins, urgency: Urgency) -> u64 {
        if self.is_reserve_released { 0 } else { margins.reserve_to_keep(urgency, &self.accounts) }
    }

    /// Makes the room cover all that has been promised, or fails with `NoSpace`.
    pub fn take_from_host(&mut self, end: &TailEnd, urgency: Urgency) -> Result<()> {
        let disk = self.files.disk();
        let mut margins = self.margins(disk.checked_space()?);
        let shortfall = self.accounts.shortfall();
        if self.uncounted > 0 && margins.spare(urgency, &self.accounts) < shortfall + self.uncounted
        {
            disk.settle_space();
            self.uncounted = 0;
            margins = self.margins(disk.checked_space()?);
        }
        let mut spare = margins.spare(urgency, &self.accounts);
        if self.is_reserve_released && urgency != Urgency::UseReserve {
            spare = spare.min(margins.free.saturating_sub(margins.reserve_for_reclaim()));
        }
        if spare < shortfall || (urgency == Urgency::LeaveHeadroom && spare == 0) {
            return Err(Error::NoSpace);
        }
        let ahead = if urgency == Urgency::LeaveHeadroom {
            self.accounts.set_row_allowance((spare / SPARE_PARTS).min(MAX_ROW_ALLOWANCE));
            self.accounts.set_most_owed(margins.most_owed_to_tables());
            self.next_step(shortfall, spare)
        } else {
            MIN_BALLAST.min(spare - shortfall)
        };
        let reserve_to_keep = self.reserve_to_keep(&margins, urgency);
        let request = Request { shortfall, ahead, reserve_to_keep, spare };
        let is_taken = if self.is_in_tail() {
            self.take_in_tail(end, &request, urgency)?
        } else {
            self.take_in_reserve(&request, &margins)?
        };
        if is_taken { Ok(()) } else { Err(Error::NoSpace) }
    }

    fn next_step(&mut self, shortfall: u64, spare: u64) -> u64 {
        if shortfall == 0 {
            return 0;
        }
        let step = self.step.min((spare - shortfall) / SPARE_PARTS);
        self.step = (self.step + step).min(MAX_STEP);
        step
    }

    fn take_in_tail(&mut self, end: &TailEnd, request: &Request, urgency: Urgency) -> Result<bool> {
        let Request { shortfall, ahead, reserve_to_keep, .. } = *request;
        if !self.reserve.grow_to(reserve_to_keep)? {
            return Ok(false);
        }
        if shortfall == 0 || self.grow(end, shortfall + ahead)? || self.grow(end, shortfall)? {
            return Ok(true);
        }
        if urgency == Urgency::UseReserve && self.reserve.shrink_to(0)? {
            return self.grow(end, shortfall);
        }
        Ok(false)
    }

    fn take_in_reserve(&mut self, request: &Request, margins: &Margins) -> Result<bool> {
        // On a host with much free space the reserve may get no part for the room. The slack is therefore kept
        // within what the reserve holds for reclaim anyway.
        let held_anyway = request.reserve_to_keep.min(margins.reserve_for_reclaim());
        let ahead = request.ahead.min(held_anyway / RESERVE_PER_BYTE_OF_SLACK);
        for more in [request.shortfall + ahead, request.shortfall] {
            if self.grow_reserve_for(more, request, margins.space)? {
                self.add_slack(more);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Makes the reserve's part for the room as large as the room and `more`. False if the host lacks the space.
    fn grow_reserve_for(&mut self, more: u64, request: &Request, space: Space) -> Result<bool> {
        let kept = request.reserve_to_keep;
        // Writing noise costs as much as writing data, so it is done only when it may matter.
        if self.reserve.hold_method() == HoldMethod::Written && self.free(space) >= LOW_SPACE {
            self.reserve_on_append = ReserveOnAppend::Stays;
            return self.reserve.grow_to(kept);
        }
        let len_before = self.reserve.len();
        if !self.reserve.grow_to(kept + self.len + more)? {
            self.reserve.shrink_to(len_before.max(kept + self.len))?;
            return Ok(false);
        }
        self.note_taken(self.reserve.len() - len_before);
        let has_space_for_both = request.spare >= more + self.reserve.len() - kept;
        self.reserve_on_append = if has_space_for_both {
            ReserveOnAppend::Stays
        } else {
            ReserveOnAppend::Shrinks { base: kept }
        };
        Ok(true)
    }

    /// Adds `more` to the room. False if the host lacks the space.
    fn grow(&mut self, end: &TailEnd, more: u64) -> Result<bool> {
        if self.is_in_tail() && !self.allocate_behind_room(end, more)? {
            return Ok(false);
        }
        self.add_slack(more);
        Ok(true)
    }

    fn add_slack(&mut self, bytes: u64) {
        self.len += bytes;
        self.accounts.credit(bytes);
    }

    fn allocate_behind_room(&self, end: &TailEnd, more: u64) -> Result<bool> {
        let allocated_before = end.segment.allocated()?;
        match self.allocate(&end.segment, end.offset + self.len, more) {
            Ok(()) => return Ok(true),
            Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        if end.segment.allocated()? > allocated_before {
            // The host keeps what it allocated before it ran out, and only all of the room can be let go.
            end.segment.truncate(end.offset)?;
            self.files.disk().settle_space();
            self.allocate(&end.segment, end.offset, self.len).or_else(Error::ignore_no_space)?;
        }
        Ok(false)
    }

    /// Allocates as much as the room in the segment that is to become the tail.
    pub fn allocate_again_in(&self, next: &Segment) -> Result<()> {
        self.allocate(next, 0, self.len)
    }

    fn allocate(&self, segment: &Segment, offset: u64, len: u64) -> Result<()> {
        if self.is_in_tail() && len > 0 {
            segment.file.reserve(offset, len).context(&segment.name)?;
        }
        Ok(())
    }

    /// Takes the ballast and the reserve, as far as the host has them.
    pub fn fill_for_first_time(&mut self, end: &TailEnd) -> Result<()> {
        if self.is_in_tail() {
            // An earlier mount has left its ballast, which a full XFS would refuse to allocate again.
            let left =
                end.segment.allocated()?.saturating_sub(end.offset.next_multiple_of(HOST_BLOCK));
            self.add_slack(left.min(MIN_BALLAST));
        }
        self.refill(end)
    }

    /// Sets the ballast and the reserve for the store's present size, and takes what the host has of them.
    fn refill(&mut self, end: &TailEnd) -> Result<()> {
        let ballast = ballast_for(self.files.total_size());
        self.accounts.replace_debit(self.ballast, ballast);
        self.ballast = ballast;
        let space = self.files.disk().checked_space()?;
        let spare = self.margins(space).spare(Urgency::UseReserve, &self.accounts);
        let mut more = self.accounts.shortfall().min(spare);
        // If the host refuses, half as much is asked for.
        while more >= HOST_BLOCK && !self.grow(end, more)? {
            more /= 2;
        }
        let wanted =
            self.reserve_to_keep(&self.margins(space), Urgency::LeaveHeadroom) + self.unallocated();
        if self.reserve.len() > wanted + wanted / EXCESS_PARTS {
            self.reserve.shrink_to(wanted)?;
        }
        if self.reserve.len() < wanted {
            self.reserve.grow_to(wanted)?;
            self.reserve.sync();
        }
        Ok(())
    }

    /// Gives the slack back to the host, and fits the reserve to the store.
    pub fn release_slack(&mut self, end: &TailEnd) -> Result<()> {
        self.step = MIN_STEP;
        self.accounts.set_row_allowance(0);
        // Letting go and taking back is not atomic, so it is done only while nothing is promised.
        let slack = self.accounts.slack();
        let is_nothing_promised = self.len as i64 - slack <= self.ballast as i64;
        if slack >= MIN_RELEASED && is_nothing_promised && self.accounts.try_take_slack(slack) {
            // The host can only take back the whole room, and `refill` then takes the ballast anew. So the debit
            // of the slack, which `try_take_slack` has made, becomes a debit of the whole room.
            self.accounts.replace_debit(slack as u64, self.len);
            self.len = 0;
            if self.is_in_tail() {
                end.segment.truncate(end.offset)?;
            }
        }
        self.refill(end)
    }
}
