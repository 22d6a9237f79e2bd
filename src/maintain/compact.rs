//! Returns the dead space of segments to the host: removes empty ones, empties mostly dead ones, and on
//! a full disk punches dead chunks out where they lie.

use super::{Progress, Watch};
use crate::chunks::frame::HEADER;
use crate::chunks::{ChunkId, Place, SegmentId, Urgency};
use crate::error::{Error, Result};
use crate::fs::Fs;

/// Punching stops once this much is free: it only has to get things moving again.
const ENOUGH_PUNCHED: u64 = 64 << 20;

/// How much copying a dead byte is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Other work is going on, and may yet free the rest for nothing: at most one byte copied per byte freed.
    Busy,
    /// The store is about to close: only segments that take next to no copying.
    Closing,
    /// At most nine.
    Quiet,
    /// The user has asked for the smallest store.
    Thorough,
}

struct Segment {
    id: SegmentId,
    size: u64,
    live: u64,
}

impl Segment {
    fn dead(&self) -> u64 {
        self.size.saturating_sub(self.live)
    }

    /// `waste` is the dead share of the whole store.
    fn is_worth_emptying(&self, effort: Effort, waste: f64) -> bool {
        let share = self.dead() as f64 / self.size.max(1) as f64;
        match effort {
            Effort::Busy => share >= 0.5 && waste >= 0.25 && self.dead() >= 1 << 20,
            Effort::Closing => share >= 0.9 && self.live <= 256 << 10 && self.dead() >= 128 << 10,
            Effort::Quiet => {
                (share >= 0.5 || (share >= 0.1 && waste >= 0.04)) && self.dead() >= 128 << 10
            }
            Effort::Thorough => {
                (share >= 0.2 || (share >= 0.005 && waste >= 0.002)) && self.dead() >= 16 << 10
            }
        }
    }
}

/// All segments, the tail last.
fn survey(fs: &Fs) -> Result<Vec<Segment>> {
    fs.segments
        .sizes()
        .into_iter()
        .map(|(id, size)| Ok(Segment { id, size, live: fs.meta().live(id)? }))
        .collect()
}

/// Promises `bytes` to work that leads to free space.
pub fn promise(fs: &Fs, bytes: u64) -> Result<()> {
    match fs.segments.promise(bytes, Urgency::Grow) {
        Err(Error::NoSpace) => free_at_once(fs),
        result => return fs.guard(result),
    }
    fs.guard(fs.segments.promise(bytes, Urgency::Free))
}

/// Each segment that is worth it is emptied once, so this always ends.
pub fn segments(fs: &Fs, effort: Effort, watch: Watch) -> Result<()> {
    fs.check_writable()?;
    let mut all = survey(fs)?;
    let (mut dead, total) = all
        .iter()
        .fold((0, 1), |(dead, total), segment| (dead + segment.dead(), total + segment.size));
    let tail = all.pop().filter(|tail| {
        effort != Effort::Busy && tail.is_worth_emptying(effort, dead as f64 / total as f64)
    });
    if let Some(tail) = tail {
        fs.guard(fs.segments.seal_tail())?;
        all.extend(
            Some(tail).filter(|tail| fs.segments.sizes().keys().next_back() != Some(&tail.id)),
        );
    }
    remove_empty(fs)?;
    all.sort_by(|a, b| (b.dead() * a.size).cmp(&(a.dead() * b.size)));
    for segment in all {
        if segment.live > 0 && segment.is_worth_emptying(effort, dead as f64 / total as f64) {
            match empty(fs, segment.id, watch) {
                Err(error @ Error::Damaged(_)) => {
                    log::warn!("cannot reclaim {}: {error}", segment.id.file_name())
                }
                result => result?,
            }
            remove_empty(fs)?;
        }
        dead -= segment.dead();
    }
    Ok(())
}

fn is_live(fs: &Fs, id: ChunkId, place: Place) -> Result<bool> {
    Ok(fs
        .meta()
        .find_chunk(id)?
        .is_some_and(|chunk| chunk.stored.is_some_and(|stored| stored.place == place)))
}

/// Copies the live chunks to the tail as they are. A damaged one stays, and keeps its segment.
fn empty(fs: &Fs, segment: SegmentId, watch: Watch) -> Result<()> {
    // Chunks that were on their way into this segment get their rows.
    fs.commit()?;
    let mut offset = 0;
    while fs.meta().live(segment)? > 0
        && let Some((id, place)) = fs.segments.next_chunk(segment, offset)?
    {
        offset = place.offset + u64::from(place.size);
        watch(Progress::default())?;
        if !is_live(fs, id, place)? {
            continue;
        }
        let Ok((frame, bytes)) = fs.segments.read(id, place) else { continue };
        fs.relieve()?;
        promise(fs, frame.size())?;
        let _gate = fs.enter_gate();
        let moved = fs.guard(fs.segments.append(&frame, &bytes[HEADER..], frame.size()));
        let moved = moved.inspect_err(|_| fs.segments.charge(-(frame.size() as i64)))?;
        fs.record(|txn| {
            txn.update_chunk(id, |chunk| {
                chunk.stored.iter_mut().for_each(|stored| stored.place = moved)
            })
        })?;
    }
    Ok(())
}

pub fn remove_empty(fs: &Fs) -> Result<()> {
    let mut punched = fs.reclaiming.lock();
    let mut sealed = survey(fs)?;
    sealed.pop();
    sealed.retain(|segment| segment.live == 0);
    if sealed.is_empty() {
        return Ok(());
    }
    // After this commit no chunk is still on its way into these segments, and recovery starts beyond them.
    fs.force_commit()?;
    let mut empty = Vec::new();
    for segment in sealed {
        empty.extend((fs.meta().live(segment.id)? == 0).then_some(segment.id));
    }
    let applied = fs.apply()?;
    empty.retain(|id| *id < applied.segment);
    punched.retain(|id, _| !empty.contains(id));
    fs.guard(fs.segments.remove(&empty))
}

/// Frees what takes no space to free. Quick if nothing has died since the last call.
pub fn free_at_once(fs: &Fs) {
    for result in [punch_dead(fs), remove_empty(fs)] {
        if let Err(error @ (Error::Io(_) | Error::Damaged(_))) = result {
            log::warn!("cannot free space: {error}");
        }
    }
}

fn punch_dead(fs: &Fs) -> Result<()> {
    let mut punched = fs.reclaiming.lock();
    let mut all = survey(fs)?;
    all.retain(|segment| segment.dead() >= 4096 && punched.get(&segment.id) != Some(&segment.live));
    all.sort_by_key(|segment| std::cmp::Reverse(segment.dead()));
    let mut freed = 0;
    for segment in all {
        // Every chunk below the surveyed size has its row after this, so one without a row is dead for good.
        fs.commit()?;
        let (mut dead, mut offset) = (Vec::new(), 0);
        while let Some((id, place)) = fs
            .segments
            .next_chunk(segment.id, offset)?
            .filter(|(_, place)| place.offset < segment.size)
        {
            offset = place.offset + u64::from(place.size);
            dead.extend((place.size > 4096 && !is_live(fs, id, place)?).then_some(place));
        }
        if !dead.is_empty() {
            // Their death becomes durable, and they are no longer among the last commit's chunks, which recovery verifies.
            fs.force_commit()?;
            dead.iter().try_for_each(|place| fs.segments.punch(*place))?;
        }
        if punched.insert(segment.id, segment.live).is_none() {
            freed += segment.dead();
        }
        if freed >= ENOUGH_PUNCHED {
            break;
        }
    }
    Ok(())
}
