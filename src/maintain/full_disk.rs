//! Frees space on a full disk: first what takes no space to free, then what takes the reserve.

use std::cmp::Reverse;

use super::compact::{empty, remove_empty, survey};
use super::evacuate::chunks_in;
use crate::error::{Error, Result};
use crate::fs::{Fs, Reclaiming};
use crate::segments::Urgency;

/// Punching stops once this much is free: it only has to get things moving again.
const ENOUGH_PUNCHED: u64 = 64 << 20;
const BLOCK: u32 = 4096;
/// A segment is copied for as little as this much dead space.
const LEAST_DEAD: u64 = 32 << 10;
/// The most bytes copied for each one freed: where that is the only way, and for what punching has left.
const MOST_COPIED: u64 = 512;
const MOST_COPIED_AFTER_PUNCHING: u64 = 16;

/// Promises `bytes` to maintenance, with the first urgency or else, after freeing what it can, with the second.
pub fn promise(fs: &Fs, bytes: u64, usual: Urgency, at_most: Urgency) -> Result<()> {
    match fs.segments.promise(bytes, usual) {
        Err(Error::NoSpace) => free_at_once(fs),
        result => return fs.guard(result),
    }
    fs.guard(fs.segments.promise(bytes, at_most))
}

/// Quick if nothing has changed since the last call.
pub fn free_at_once(fs: &Fs) {
    if let Err(error) = try_to_free(fs, &mut fs.reclaiming.lock())
        && error.is_failure()
    {
        tracing::warn!("cannot free space: {error}");
    }
}

fn try_to_free(fs: &Fs, state: &mut Reclaiming) -> Result<()> {
    fs.check_writable()?;
    if state.last_attempt == Some(fs.circumstances()?) {
        return Ok(());
    }
    let mut result = free(fs, state);
    if matches!(result, Err(Error::NoSpace)) && fs.guard(fs.segments.release_reserve())? {
        fs.disk.settle_space();
        result = free(fs, state);
    }
    fs.guard(fs.segments.restore_reserve())?;
    state.last_attempt = Some(fs.circumstances()?);
    result
}

/// Takes every step that it can. `NoSpace` means that more could be freed with more room.
fn free(fs: &Fs, state: &mut Reclaiming) -> Result<()> {
    let mut outcome = Ok(());
    for step in [remove_empty, punch_dead, apply_deletions, empty_until_there_is_room] {
        match step(fs, state) {
            Err(Error::NoSpace) => outcome = Err(Error::NoSpace),
            result => result?,
        }
    }
    outcome
}

/// Frees dead chunks where they lie.
fn punch_dead(fs: &Fs, state: &mut Reclaiming) -> Result<()> {
    if !fs.segments.can_punch() {
        return Ok(());
    }
    let mut all = survey(fs)?;
    all.retain(|segment| {
        segment.dead() >= BLOCK.into() && state.punched.get(&segment.id) != Some(&segment.live)
    });
    all.sort_by_key(|segment| Reverse(segment.dead()));
    let mut freed = 0;
    for segment in all {
        // Every chunk below the surveyed size has its row after this, so one without a row is dead for good.
        fs.commit_appended()?;
        let mut dead = Vec::new();
        for chunk in chunks_in(fs, segment.id, segment.size)? {
            if chunk.place.size > BLOCK && !chunk.is_live(fs)? {
                dead.push(chunk.place);
            }
        }
        if !dead.is_empty() {
            // Recovery verifies every frame between the last two records. A chunk that never got a row may lie
            // behind the last one, so it takes two more to be past all of these.
            fs.force_commit()?;
            fs.force_commit()?;
            dead.iter().try_for_each(|place| fs.segments.punch(*place))?;
        }
        if state.punched.insert(segment.id, segment.live).is_none() {
            freed += segment.dead();
        }
        if freed >= ENOUGH_PUNCHED {
            break;
        }
    }
    Ok(())
}

/// Rows that would only grow the database are not worth the reserve.
fn apply_deletions(fs: &Fs, _: &mut Reclaiming) -> Result<()> {
    match fs.apply() {
        Err(Error::NoSpace) if !fs.meta().is_mostly_deletions() => Ok(()),
        result => result.map(drop),
    }
}

fn empty_until_there_is_room(fs: &Fs, state: &mut Reclaiming) -> Result<()> {
    let most_copied =
        if fs.segments.can_punch() { MOST_COPIED_AFTER_PUNCHING } else { MOST_COPIED };
    let is_worth_it = |dead: u64, live: u64| dead >= LEAST_DEAD.max(live / most_copied);
    let mut all = survey(fs)?;
    all.retain(|segment| is_worth_it(segment.dead(), segment.live));
    all.sort_by_key(|segment| Reverse(segment.dead()));
    let (tail, mut outcome) = (fs.segments.sizes().into_keys().next_back(), Ok(()));
    for segment in all {
        let is_punched = fs.segments.can_punch() && fs.segments.sizes().contains_key(&segment.id);
        if is_punched {
            let ahead = if Some(segment.id) == tail { fs.segments.room_in_tail() } else { 0 };
            let dead = fs.segments.allocated(segment.id)?.saturating_sub(segment.live + ahead);
            if !is_worth_it(dead, segment.live) {
                continue;
            }
        }
        if !is_still_short(fs)? {
            return Ok(());
        }
        match empty(fs, state, segment.id, Urgency::Free, &mut |_| Ok(())) {
            Err(Error::NoSpace) => outcome = Err(Error::NoSpace),
            result => result?,
        }
    }
    is_still_short(fs).and(outcome)
}

fn is_still_short(fs: &Fs) -> Result<bool> {
    if fs.segments.is_short_of_space()? {
        fs.disk.settle_space();
    }
    fs.segments.is_short_of_space()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::simulated::Simulated;
    use crate::fs::Options;
    use crate::segments::frame::{Frame, Kind};

    #[test]
    fn punching_a_chunk_that_never_had_a_row_undoes_no_commit() {
        let disk = Simulated::default();
        let open = |disk: Simulated| {
            let options = Options { create: true, workers: 0, ..Options::default() };
            Fs::open(Arc::new(disk), options).unwrap()
        };
        let fs = open(disk.clone());
        let payload = vec![7; 20_000];
        let frame = Frame::new(Kind::Chunk, fs.new_chunk_id().0, &payload, payload.len());
        fs.segments.append(&frame, &payload, 0).unwrap();
        punch_dead(&fs, &mut Reclaiming::default()).unwrap();
        for seed in 0..100 {
            let recovered = open(disk.after_power_cut(&mut fastrand::Rng::with_seed(seed)));
            assert_eq!(recovered.meta().totals, fs.meta().totals, "seed {seed}");
        }
    }
}
