//! Returns the dead space of segments to the host: removes empty ones, and empties mostly dead ones.

use super::Watch;
use super::evacuate::evacuate;
use crate::error::{Error, Result};
use crate::fs::{Fs, Reclaiming};
use crate::segments::{SegmentId, Urgency};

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

impl Effort {
    pub fn repacks(self) -> bool {
        matches!(self, Self::Quiet | Self::Thorough)
    }
}

pub struct Segment {
    pub id: SegmentId,
    pub size: u64,
    pub live: u64,
}

impl Segment {
    pub fn dead(&self) -> u64 {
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
pub fn survey(fs: &Fs) -> Result<Vec<Segment>> {
    fs.segments
        .sizes()
        .into_iter()
        .map(|(id, size)| Ok(Segment { id, size, live: fs.meta().live(id)? }))
        .collect()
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
        // Sealed now, or the other segments' chunks would be copied into it and out again.
        fs.guard(fs.segments.seal_tail()).or_else(Error::ignore_no_space)?;
        all.push(tail);
    }
    remove_empty(fs, &mut fs.reclaiming.lock())?;
    all.sort_by(|a, b| (b.dead() * a.size).cmp(&(a.dead() * b.size)));
    for segment in all {
        if segment.is_worth_emptying(effort, dead as f64 / total as f64) {
            empty(fs, &mut fs.reclaiming.lock(), segment.id, Urgency::Rewrite, watch)?;
        }
        dead -= segment.dead();
    }
    Ok(())
}

/// Moves a segment's chunks away and removes it. A damaged chunk stays, and keeps its segment.
pub fn empty(
    fs: &Fs,
    state: &mut Reclaiming,
    id: SegmentId,
    urgency: Urgency,
    watch: Watch,
) -> Result<()> {
    let sizes = fs.segments.sizes();
    if !sizes.contains_key(&id) {
        return Ok(());
    }
    if sizes.keys().next_back() == Some(&id) {
        fs.guard(fs.segments.seal_tail())?;
    }
    match evacuate(fs, id, urgency, watch) {
        Err(error @ Error::Damaged(_)) => {
            tracing::warn!("cannot reclaim {}: {error}", id.file_name())
        }
        result => result?,
    }
    remove_empty(fs, state)
}

/// `NoSpace` means that some must stay until the database has room for their records.
pub fn remove_empty(fs: &Fs, state: &mut Reclaiming) -> Result<()> {
    let mut sealed = survey(fs)?;
    sealed.pop();
    sealed.retain(|segment| segment.live == 0);
    if sealed.is_empty() {
        return Ok(());
    }
    // After this no chunk is still on its way into these segments.
    fs.commit_appended()?;
    let mut empty = Vec::new();
    for segment in sealed {
        if fs.meta().live(segment.id)? == 0 {
            empty.push(segment.id);
        }
    }
    let Some(last) = empty.last() else { return Ok(()) };
    let first_needed = move_recovery_past(fs, *last)?;
    let (unneeded, needed) = empty.split_at(empty.partition_point(|id| *id < first_needed));
    if !unneeded.is_empty() {
        state.punched.retain(|id, _| unneeded.binary_search(id).is_err());
        fs.guard(fs.segments.remove(unneeded))?;
    }
    if needed.is_empty() { Ok(()) } else { Err(Error::NoSpace) }
}

/// Makes every change so far durable, and applies it if the database has the room. Gives the first segment that
/// recovery still reads, which is then beyond `sealed`.
pub fn move_recovery_past(fs: &Fs, sealed: SegmentId) -> Result<SegmentId> {
    if fs.commit_appended()?.segment <= sealed {
        fs.force_commit()?;
    }
    fs.apply().map(drop).or_else(Error::ignore_no_space)?;
    Ok(fs.tables.position()?.segment)
}
