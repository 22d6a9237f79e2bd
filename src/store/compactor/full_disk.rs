//! Frees space on a full disk: first what takes no space to free, then what takes the reserve.

use std::cmp::Reverse;

use super::{Compactor, History, SegmentUsage};
use crate::error::{Error, Result};
use crate::segments::Urgency;

/// Punching stops once this much is free: it only has to get things moving again.
const ENOUGH_PUNCHED: u64 = 64 << 20;
const HOST_BLOCK: u32 = 4096;
/// A segment is copied for as little as this much dead space.
const LEAST_DEAD: u64 = 32 << 10;
/// The most bytes copied for each one freed: where that is the only way, and for what punching has left.
const MOST_COPIED: u64 = 512;
const MOST_COPIED_AFTER_PUNCHING: u64 = 16;

impl Compactor {
    pub fn promise(&self, bytes: u64, usual: Urgency, at_most: Urgency) -> Result<()> {
        let mut result = self.segments.promise(bytes, usual);
        if matches!(result, Err(Error::NoSpace)) {
            self.free_at_once();
            result = self.segments.promise(bytes, at_most);
        }
        self.health.stop_on_failure(result)
    }

    pub fn free_at_once(&self) {
        if let Err(error) = self.try_to_free(&mut self.history.lock())
            && error.is_failure()
        {
            tracing::warn!("cannot free space: {error}");
        }
    }

    fn try_to_free(&self, history: &mut History) -> Result<()> {
        self.health.check_writable()?;
        if history.last_attempt == Some(self.commits.version_and_free_space()?) {
            return Ok(());
        }
        let user_changes = self.metadata.user_changes();
        let mut result = self.take_every_step(history);
        if matches!(result, Err(Error::NoSpace))
            && self.health.stop_on_failure(self.segments.release_reserve())?
        {
            self.disk.settle_space();
            result = self.take_every_step(history);
        }
        self.health.stop_on_failure(self.segments.restore_reserve())?;
        // What was deleted meanwhile may have come too late for some of the steps.
        let has_seen_everything = self.metadata.user_changes() == user_changes;
        if has_seen_everything && !matches!(result, Err(Error::Unavailable { .. })) {
            history.last_attempt = Some(self.commits.version_and_free_space()?);
        }
        result
    }

    /// `NoSpace` means that more could be freed with more room.
    fn take_every_step(&self, history: &mut History) -> Result<()> {
        let mut lacked_room = false;
        let mut go_on_after = |result: Result<()>| {
            lacked_room |= matches!(result, Err(Error::NoSpace));
            result.or_else(Error::ignore_no_space)
        };
        go_on_after(self.remove_empty(history))?;
        go_on_after(self.punch_dead_chunks(history))?;
        go_on_after(self.apply_deletions())?;
        go_on_after(self.empty_until_there_is_room(history))?;
        if lacked_room { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Frees dead chunks where they lie.
    fn punch_dead_chunks(&self, history: &mut History) -> Result<()> {
        if !self.segments.can_punch() {
            return Ok(());
        }
        let mut candidates = self.usage_of_segments()?;
        candidates.retain(|segment| {
            let is_unchanged = history.punched.get(&segment.id) == Some(&segment.live);
            segment.dead() >= HOST_BLOCK.into() && !is_unchanged
        });
        candidates.sort_by_key(|segment| Reverse(segment.dead()));
        let mut freed = 0;
        for segment in candidates {
            self.punch_segment(&segment)?;
            let is_first_time = history.punched.insert(segment.id, segment.live).is_none();
            if is_first_time {
                freed += segment.dead();
            }
            if freed >= ENOUGH_PUNCHED {
                break;
            }
        }
        Ok(())
    }

    fn punch_segment(&self, segment: &SegmentUsage) -> Result<()> {
        // Every chunk below `segment.size` has its row after this, so one without a row is dead for good.
        self.commits.commit_appended()?;
        let mut dead = Vec::new();
        for frame in self.frames_in(segment.id, segment.size)? {
            if frame.place.size > HOST_BLOCK && !self.is_live(frame)? {
                dead.push(frame.place);
            }
        }
        if dead.is_empty() {
            return Ok(());
        }
        // Recovery verifies every frame between the last two records. A chunk that never got a row may lie
        // behind the last one, so it takes two more to be past all of these.
        self.commits.force_commit()?;
        self.commits.force_commit()?;
        for place in dead {
            self.segments.punch(place)?;
        }
        Ok(())
    }

    /// Rows that would only grow the database are not worth the reserve.
    fn apply_deletions(&self) -> Result<()> {
        match self.commits.apply() {
            Err(Error::NoSpace) if !self.metadata.read().is_mostly_deletions() => Ok(()),
            result => result,
        }
    }

    fn empty_until_there_is_room(&self, history: &mut History) -> Result<()> {
        let mut candidates = self.usage_of_segments()?;
        candidates.retain(|segment| self.is_worth_copying(segment.dead(), segment.live));
        candidates.sort_by_key(|segment| Reverse(segment.dead()));
        let mut outcome = Ok(());
        for segment in candidates {
            if !self.is_worth_copying(self.dead_bytes_on_host(&segment)?, segment.live) {
                continue;
            }
            if !self.is_still_short_of_space()? {
                return Ok(());
            }
            match self.empty(history, segment.id, Urgency::UseReserve, &mut || Ok(())) {
                Err(Error::NoSpace) => outcome = Err(Error::NoSpace),
                result => result?,
            }
        }
        // The caller's next look at the host's free space must see what was freed here.
        self.is_still_short_of_space()?;
        outcome
    }

    fn is_worth_copying(&self, dead: u64, live: u64) -> bool {
        let most_copied =
            if self.segments.can_punch() { MOST_COPIED_AFTER_PUNCHING } else { MOST_COPIED };
        dead >= LEAST_DEAD.max(live / most_copied)
    }

    /// The dead bytes that punching has not freed already.
    fn dead_bytes_on_host(&self, segment: &SegmentUsage) -> Result<u64> {
        let sizes = self.segments.sizes();
        if !self.segments.can_punch() || !sizes.contains_key(&segment.id) {
            return Ok(segment.dead());
        }
        let is_tail = sizes.keys().next_back() == Some(&segment.id);
        let taken_ahead = if is_tail { self.segments.room_in_tail() } else { 0 };
        Ok(self.segments.allocated(segment.id)?.saturating_sub(segment.live + taken_ahead))
    }

    fn is_still_short_of_space(&self) -> Result<bool> {
        if self.segments.is_short_of_space()? {
            self.disk.settle_space();
        }
        self.segments.is_short_of_space()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::Disk;
    use crate::disk::simulated::{Host, Simulated};
    use crate::segments::frame::{Frame, Kind};
    use crate::store::{Options, Store};

    #[test]
    fn a_released_reserve_is_not_taken_back_by_other_changes() {
        for host in [Host::LikeExt4, Host::LikeExfat] {
            let disk = Simulated::on(host);
            disk.set_capacity(Some(16 << 20));
            let options = Options { create: true, workers: 0, ..Options::default() };
            let store = Store::open(Arc::new(disk.clone()), &options).unwrap();
            let reserve = || disk.open("reserve").unwrap().allocated().unwrap();
            let whole = reserve();
            assert!(store.segments.release_reserve().unwrap());
            store.segments.promise(1, Urgency::LeaveReserve).unwrap();
            store.segments.release_promise(1);
            store.segments.release_slack().unwrap();
            assert!(reserve() + (64 << 10) < whole, "{host:?}: {} of {whole}", reserve());
            store.segments.restore_reserve().unwrap();
            assert!(reserve() >= whole, "{host:?}: {} of {whole}", reserve());
        }
    }

    #[test]
    fn punching_a_chunk_that_never_had_a_row_undoes_no_commit() {
        let disk = Simulated::default();
        let open = |disk: Simulated| {
            let options = Options { create: true, workers: 0, ..Options::default() };
            Store::open(Arc::new(disk), &options).unwrap()
        };
        let store = open(disk.clone());
        let payload = vec![7; 20_000];
        let frame = Frame::new(Kind::Chunk, store.new_chunk_id().0, &payload, payload.len());
        store.segments.append(&frame, &payload, 0).unwrap();
        store.compactor.punch_dead_chunks(&mut History::default()).unwrap();
        for seed in 0..100 {
            let recovered = open(disk.after_power_cut(&mut fastrand::Rng::with_seed(seed)));
            assert_eq!(recovered.meta().totals, store.meta().totals, "seed {seed}");
        }
    }
}
