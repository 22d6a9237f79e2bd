//! Returns the dead space of segments to the host: removes empty ones, and empties mostly dead ones.

mod effort;
mod evacuate;
mod full_disk;

use std::collections::HashMap;
use std::sync::Arc;

pub use effort::Effort;

use super::chunks::Chunks;
use super::commits::{Commits, VersionAndFreeSpace};
use super::health::Health;
use super::metadata::Metadata;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::segments::{SegmentId, Segments, Urgency};
use crate::threads::locks::Mutex;

/// Asked before each chunk is copied. An error stops the work there.
pub type KeepGoing<'a> = &'a mut dyn FnMut() -> Result<()>;

pub(super) struct Compactor {
    /// Held by whoever empties, punches or removes segments.
    pub history: Mutex<History>,
    pub disk: Arc<dyn Disk>,
    pub segments: Arc<Segments>,
    pub tables: Arc<Tables>,
    pub commits: Arc<Commits>,
    pub chunks: Arc<Chunks>,
    pub metadata: Arc<Metadata>,
    pub health: Arc<Health>,
}

/// What freeing space on a full disk remembers, so as not to repeat itself.
#[derive(Default)]
pub(super) struct History {
    /// The live bytes of each segment when it was last punched.
    punched: HashMap<SegmentId, u64>,
    /// How things stood after the last attempt.
    last_attempt: Option<VersionAndFreeSpace>,
}

struct SegmentUsage {
    id: SegmentId,
    size: u64,
    live: u64,
}

impl SegmentUsage {
    fn dead(&self) -> u64 {
        self.size.saturating_sub(self.live)
    }
}

impl Compactor {
    /// Each segment that is worth it is emptied once, so this always ends.
    pub fn compact(&self, effort: Effort, keep_going: KeepGoing) -> Result<()> {
        self.health.check_writable()?;
        let mut candidates = self.usage_of_segments()?;
        let store_size = candidates.iter().map(|segment| segment.size).sum::<u64>().max(1) as f64;
        let mut dead_bytes: u64 = candidates.iter().map(SegmentUsage::dead).sum();
        if let Some(tail) = candidates.pop()
            && effort != Effort::Busy
            && effort.is_worth_emptying(&tail, dead_bytes as f64 / store_size)
        {
            // Sealed now, or the other segments' chunks would be copied into it and out again.
            self.seal_tail().or_else(Error::ignore_no_space)?;
            candidates.push(tail);
        }
        self.remove_empty_segments()?;
        // The largest dead share comes first.
        candidates.sort_by(|a, b| (b.dead() * a.size).cmp(&(a.dead() * b.size)));
        for segment in candidates {
            if effort.is_worth_emptying(&segment, dead_bytes as f64 / store_size) {
                self.empty(
                    &mut self.history.lock(),
                    segment.id,
                    Urgency::LeaveHalfOfHeadroom,
                    keep_going,
                )?;
            }
            dead_bytes -= segment.dead();
        }
        Ok(())
    }

    /// `NoSpace` means that some must stay until the database has room for their records.
    pub fn remove_empty_segments(&self) -> Result<()> {
        self.remove_empty(&mut self.history.lock())
    }

    /// All segments, the tail last.
    fn usage_of_segments(&self) -> Result<Vec<SegmentUsage>> {
        let mut all = Vec::new();
        for (id, size) in self.segments.sizes() {
            all.push(SegmentUsage { id, size, live: self.live_bytes(id)? });
        }
        Ok(all)
    }

    fn live_bytes(&self, segment: SegmentId) -> Result<u64> {
        self.metadata.read().live(segment)
    }

    fn seal_tail(&self) -> Result<()> {
        self.health.stop_on_failure(self.segments.seal_tail())
    }

    /// Moves a segment's chunks away and removes it. A damaged chunk stays, and keeps its segment.
    fn empty(
        &self,
        history: &mut History,
        segment: SegmentId,
        urgency: Urgency,
        keep_going: KeepGoing,
    ) -> Result<()> {
        let sizes = self.segments.sizes();
        if !sizes.contains_key(&segment) {
            return Ok(());
        }
        if sizes.keys().next_back() == Some(&segment) {
            self.seal_tail()?;
        }
        match self.evacuate(segment, urgency, keep_going) {
            Err(error @ Error::Damaged(_)) => {
                tracing::warn!("cannot reclaim {}: {error}", segment.file_name());
            }
            result => result?,
        }
        self.remove_empty(history)
    }

    fn remove_empty(&self, history: &mut History) -> Result<()> {
        let mut sealed = self.usage_of_segments()?;
        sealed.pop();
        sealed.retain(|segment| segment.live == 0);
        if sealed.is_empty() {
            return Ok(());
        }
        // After this no chunk is still on its way into these segments.
        self.commits.commit_appended()?;
        let mut empty = Vec::new();
        for segment in sealed {
            if self.live_bytes(segment.id)? == 0 {
                empty.push(segment.id);
            }
        }
        let Some(&last) = empty.last() else { return Ok(()) };
        let first_needed = self.move_recovery_past(last)?;
        empty.retain(|segment| *segment < first_needed);
        if !empty.is_empty() {
            history.punched.retain(|segment, _| empty.binary_search(segment).is_err());
            self.health.stop_on_failure(self.segments.remove(&empty))?;
        }
        if last < first_needed { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Makes every change so far durable, and applies it if the database has the room. Gives the first segment that
    /// recovery still reads, which is then beyond `sealed`.
    fn move_recovery_past(&self, sealed: SegmentId) -> Result<SegmentId> {
        if self.commits.commit_appended()?.segment <= sealed {
            self.commits.force_commit()?;
        }
        self.commits.apply().or_else(Error::ignore_no_space)?;
        Ok(self.tables.position()?.segment)
    }
}
