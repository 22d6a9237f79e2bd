//! How much of the host is kept back, and from whom. This is only arithmetic; `room` acts on it.
//!
//! - The *ballast* lies in the room on top of all promises, so that deletions can be recorded on a full disk.
//! - The *reserve* is a file, which is given back when freeing space takes some first.
//! - The *headroom* is free space that new data leaves to the database and to reclaim.

use super::accounts::Accounts;
use super::reserve::HoldMethod;
use crate::disk::{HOST_BLOCK, Space};

pub(super) const MIN_BALLAST: u64 = 96 << 10;
const MAX_BALLAST: u64 = 4 << 20;
const MAX_HEADROOM: u64 = 12 << 20;
/// The reserve has the same purpose and counts towards the headroom, except for one part in this many.
const HEADROOM_ALWAYS_FREE: u64 = 3;
/// Enough for a small transaction of the database.
const SMALL_RESERVE: u64 = 128 << 10;
/// Enough to move a usual chunk as well.
const LARGE_RESERVE: u64 = 2 << 20;
/// Enough to move the largest chunk there is.
const MAX_RESERVE: u64 = 18 << 20;
/// The reserve's size changes in steps of this, and not with every write.
const RESERVE_STEP: u64 = 8 * HOST_BLOCK;
/// The most that the reserve holds in addition, for rows that the database does not have yet.
const MAX_FOR_ROWS: u64 = 12 << 20;
/// A changed row goes to the database's log, to the database and to its copy.
const WRITES_PER_ROW: u64 = 3;
/// A host with less than this may soon be full.
pub(super) const LOW_SPACE: u64 = 1 << 30;
/// On a small host, no margin takes more than one part in this many.
const HOST_PARTS: u64 = 16;
/// The records of deletions grow with the store: one byte is kept for this many stored.
const STORED_PER_BYTE_OF_RECORDS: u64 = 2048;
/// The same where freeing space takes copying.
const STORED_PER_BYTE_OF_COPYING: u64 = 32;
/// A small store has little to move, and gets only a part of `LARGE_RESERVE`.
const STORED_PER_BYTE_OF_LARGE_RESERVE: u64 = 2;

/// How much of the host a promise may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// For new data. It leaves the reserve, the headroom, and what the database is about to need.
    LeaveHeadroom,
    /// For copies of stored data. It leaves the reserve too.
    LeaveHalfOfHeadroom,
    /// For changes that add no data.
    LeaveReserve,
    /// For work that leads to free space.
    UseReserve,
}

pub(super) fn ballast_for(segment_bytes: u64) -> u64 {
    (MIN_BALLAST + segment_bytes / STORED_PER_BYTE_OF_RECORDS).min(MAX_BALLAST)
}

/// The state of the host and the store at one moment, from which the margins follow.
pub(super) struct Margins {
    pub space: Space,
    /// What the host would have if the reserve were given back and the promises kept.
    pub free: u64,
    /// The size of the segments and the metadata.
    pub stored: u64,
    pub reserve_len: u64,
    pub hold_method: HoldMethod,
    pub host_punches: bool,
}

impl Margins {
    fn is_low(&self) -> bool {
        self.free < LOW_SPACE
    }

    fn is_room_in_tail(&self) -> bool {
        self.hold_method == HoldMethod::BeyondEnd
    }

    fn capped_for_host(&self, margin: u64) -> u64 {
        margin.min(self.space.total / HOST_PARTS)
    }

    fn headroom(&self) -> u64 {
        let with_reserve = self.capped_for_host(MAX_HEADROOM);
        let rest = with_reserve.saturating_sub(self.reserve_for_reclaim());
        rest.max(with_reserve / HEADROOM_ALWAYS_FREE)
    }

    pub fn reserve_for_reclaim(&self) -> u64 {
        let frees_in_place = self.is_room_in_tail() && self.host_punches;
        let for_size = if frees_in_place && !self.is_low() {
            self.stored / STORED_PER_BYTE_OF_RECORDS
        } else {
            let for_one_chunk = LARGE_RESERVE.min(self.stored / STORED_PER_BYTE_OF_LARGE_RESERVE);
            for_one_chunk + self.stored / STORED_PER_BYTE_OF_COPYING
        };
        let tells_its_size = self.space.total > 0;
        let most = if tells_its_size { self.capped_for_host(MAX_RESERVE) } else { MAX_RESERVE };
        (SMALL_RESERVE + for_size).min(most).next_multiple_of(RESERVE_STEP)
    }

    /// A host that cannot punch frees nothing of the newest segments until the database has taken their records.
    /// So there the reserve also covers the rows so far, and those that may come before the host is asked again.
    pub fn reserve_for_rows(&self, accounts: &Accounts) -> u64 {
        let is_not_worth_writing = self.hold_method == HoldMethod::Written && !self.is_low();
        if self.host_punches || is_not_worth_writing {
            return 0;
        }
        let coming = WRITES_PER_ROW * accounts.row_allowance();
        (accounts.owed_to_tables() + coming).min(self.capped_for_host(MAX_FOR_ROWS))
    }

    /// How far the database may fall behind for `reserve_for_rows` to cover it, if that matters now.
    pub fn most_owed_to_tables(&self) -> Option<u64> {
        let is_at_risk = !self.host_punches && self.is_low();
        is_at_risk.then(|| self.capped_for_host(MAX_FOR_ROWS))
    }

    /// What the reserve must still hold after a promise of this urgency.
    pub fn reserve_to_keep(&self, urgency: Urgency, accounts: &Accounts) -> u64 {
        match urgency {
            Urgency::LeaveHeadroom => self.reserve_for_reclaim() + self.reserve_for_rows(accounts),
            Urgency::LeaveHalfOfHeadroom | Urgency::LeaveReserve => self.reserve_for_reclaim(),
            Urgency::UseReserve => 0,
        }
    }

    /// The *spare* space: what the host has free, less the margins that this urgency must leave.
    pub fn spare(&self, urgency: Urgency, accounts: &Accounts) -> u64 {
        let leaving = |margin: u64| self.free.saturating_sub(margin + self.reserve_for_reclaim());
        match urgency {
            Urgency::LeaveHeadroom => leaving(self.headroom() + accounts.owed_to_tables()),
            Urgency::LeaveHalfOfHeadroom => leaving(self.headroom() / 2),
            // Root may use more than the host calls available, and allocating will show whether we may.
            Urgency::LeaveReserve if self.is_room_in_tail() => {
                self.space.usable().max(self.space.free)
            }
            Urgency::UseReserve if self.is_room_in_tail() => {
                self.free.max(self.space.free + self.reserve_len)
            }
            Urgency::LeaveReserve => leaving(0),
            Urgency::UseReserve => self.free,
        }
    }
}
