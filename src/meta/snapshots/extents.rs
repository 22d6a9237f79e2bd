//! Puts the extents of a snapshot's file together: from shadows where ranges were saved, and else from the live file.

use std::iter::empty;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::SnapshotId;
use super::reading::{Rows, Version, rows_or_error};
use super::saved::{SavedRange, end_of_stretch, start_of_stretch};
use crate::error::Result;
use crate::meta::{Extent, Ino, Meta};

/// Many callers want only the first extent.
const LIVE_EXTENTS_AT_ONCE: usize = 8;
/// A read of this many bytes is likely to go on through its stretch.
const LONG_READ: u64 = 64 << 10;
const REMEMBERED_STRETCHES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_REMEMBERED_EXTENTS: usize = 1024;

/// Prefetching asks for a stretch, and then each read of it does.
pub struct RecentStretches(Mutex<LruCache<StretchOfSnapshot, Vec<Extent>>>);

#[derive(PartialEq, Eq, Hash)]
struct StretchOfSnapshot {
    snapshot: SnapshotId,
    ino: Ino,
    start: u64,
    /// Any change may have relocated its data.
    row_changes: u64,
}

impl Default for RecentStretches {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_STRETCHES)))
    }
}

impl Meta {
    /// Unlike those of the live tree, they may be cut where the range or a stretch ends.
    pub(in crate::meta) fn extents_in_snapshot(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> Rows<'_, Extent> {
        rows_or_error(self.try_extents_in_snapshot(ino, range))
    }

    fn try_extents_in_snapshot(&self, ino: Ino, range: Range<u64>) -> Result<Rows<'_, Extent>> {
        let Some(snapshot) = self.snapshot_of(ino)? else { return Ok(Box::new(empty())) };
        let live = ino.in_live_tree();
        Ok(match self.version(snapshot, live)? {
            Version::Unchanged => Box::new(self.live_extents(live, range.start, range.end)),
            Version::Absent => Box::new(empty()),
            Version::Saved(inode) => Box::new(FormerExtents {
                meta: self,
                snapshot: snapshot.id,
                ino: live,
                rest: range.start..range.end.min(inode.size),
                ready: Vec::new().into_iter(),
            }),
        })
    }
}

/// Ends after the first error.
struct FormerExtents<'a> {
    meta: &'a Meta,
    snapshot: SnapshotId,
    ino: Ino,
    rest: Range<u64>,
    ready: std::vec::IntoIter<Extent>,
}

impl FormerExtents<'_> {
    /// Takes some of the rest.
    fn read_on(&mut self) -> Result<Vec<Extent>> {
        let Range { start, end } = self.rest;
        let unchanged_to = match self.meta.next_saved_range(self.ino, start, self.snapshot)? {
            Some(saved) => end.min(start_of_stretch(saved.range.start)),
            None => end,
        };
        if unchanged_to <= start {
            self.rest.start = end.min(end_of_stretch(start));
            return self.of_changed_stretch(start..self.rest.start);
        }
        let extents =
            self.meta.extents_within(self.ino, start..unchanged_to, LIVE_EXTENTS_AT_ONCE)?;
        self.rest.start = extents.get(LIVE_EXTENTS_AT_ONCE - 1).map_or(unchanged_to, Extent::end);
        Ok(extents)
    }

    fn of_changed_stretch(&self, range: Range<u64>) -> Result<Vec<Extent>> {
        let clip =
            |all: &[Extent]| all.iter().filter_map(|it| it.clip(range.start, range.end)).collect();
        let start = start_of_stretch(range.start);
        let key = StretchOfSnapshot {
            snapshot: self.snapshot,
            ino: self.ino,
            start,
            row_changes: self.meta.row_changes,
        };
        if let Some(all) = self.meta.recent_stretches.0.lock().get(&key) {
            return Ok(clip(all));
        }
        if range.end - range.start < LONG_READ {
            return self.put_together(range);
        }
        let all = self.put_together(start..end_of_stretch(start))?;
        let extents = clip(&all);
        if all.len() <= MAX_REMEMBERED_EXTENTS {
            self.meta.recent_stretches.0.lock().put(key, all);
        }
        Ok(extents)
    }

    fn put_together(&self, range: Range<u64>) -> Result<Vec<Extent>> {
        let tags = self.snapshot..self.meta.snapshots.end();
        let saved = self.meta.saved_parts(self.ino, tags, range.clone())?;
        let mut extents = Vec::new();
        for SavedRange { range, shadow, .. } in saved.parts {
            if let Some(shadow) = shadow {
                extents.extend(self.meta.extents_within(shadow, range, usize::MAX)?);
            }
        }
        if let Some(first_gap) = saved.covered.gaps(&range).next() {
            let rest = first_gap.start..range.end;
            for live in self.meta.extents_within(self.ino, rest, usize::MAX)? {
                for gap in saved.covered.gaps(&(live.start..live.end())) {
                    extents.extend(live.clip(gap.start, gap.end));
                }
            }
        }
        extents.sort_unstable_by_key(|extent| extent.start);
        Ok(Extent::join_all(extents))
    }
}

impl Iterator for FormerExtents<'_> {
    type Item = Result<Extent>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.len() == 0 && !self.rest.is_empty() {
            match self.read_on() {
                Ok(extents) => self.ready = extents.into_iter(),
                Err(error) => {
                    self.rest = 0..0;
                    return Some(Err(error));
                }
            }
        }
        self.ready.next().map(Ok)
    }
}
