//! Puts the extents of a snapshot's file together: from shadows where ranges were saved, and else from the live file.

use std::iter::empty;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::SnapshotId;
use super::reading::{Rows, Version, rows_or_error};
use super::saved::{REGION, SavedRange, end_of_region, start_of_region};
use crate::error::Result;
use crate::meta::{Extent, Ino, Meta};

/// Many callers want only the first extent.
const LIVE_EXTENTS_AT_ONCE: usize = 8;
/// Where a file is in more pieces than these, this many times fewer bytes are put together at once.
const MAX_AT_ONCE: usize = 512;
const SHRINKAGE: u64 = 8;
const REMEMBERED_REGIONES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Prefetching asks for a region, and then each read of it does.
pub struct RecentRegions(Mutex<LruCache<RegionOfSnapshot, Vec<Extent>>>);

#[derive(PartialEq, Eq, Hash)]
struct RegionOfSnapshot {
    snapshot: SnapshotId,
    ino: Ino,
    start: u64,
    /// Any change may have relocated its data.
    row_changes: u64,
}

impl Default for RecentRegions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_REGIONES)))
    }
}

impl Meta {
    /// Unlike those of the live tree, they may be cut where the range or a region ends.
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
                bytes_at_once: REGION,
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
    bytes_at_once: u64,
    ready: std::vec::IntoIter<Extent>,
}

impl FormerExtents<'_> {
    /// Takes some of the rest.
    fn read_on(&mut self) -> Result<Vec<Extent>> {
        let Range { start, end } = self.rest;
        let unchanged_to = match self.meta.next_saved_range(self.ino, start, self.snapshot)? {
            Some(saved) => end.min(start_of_region(saved.range.start)),
            None => end,
        };
        if unchanged_to <= start {
            return self.read_on_in_changed_region();
        }
        let extents =
            self.meta.extents_within(self.ino, start..unchanged_to, LIVE_EXTENTS_AT_ONCE)?;
        self.rest.start = extents.get(LIVE_EXTENTS_AT_ONCE - 1).map_or(unchanged_to, Extent::end);
        Ok(extents)
    }

    fn read_on_in_changed_region(&mut self) -> Result<Vec<Extent>> {
        let Range { start, end } = self.rest;
        let mut range = start..end.min(end_of_region(start));
        if let Some(extents) = self.of_whole_region(&range)? {
            self.rest.start = range.end;
            return Ok(extents);
        }
        loop {
            range.end = range.end.min(start + self.bytes_at_once);
            let Some(extents) = self.put_together(range.clone())? else {
                self.bytes_at_once = (range.end - start).div_ceil(SHRINKAGE);
                continue;
            };
            if extents.len() < MAX_AT_ONCE / SHRINKAGE as usize {
                self.bytes_at_once = REGION.min(2 * self.bytes_at_once);
            }
            self.rest.start = range.end;
            return Ok(extents);
        }
    }

    /// `None` unless the region is remembered, or is mostly wanted and not in very many pieces.
    fn of_whole_region(&mut self, range: &Range<u64>) -> Result<Option<Vec<Extent>>> {
        let clip =
            |all: &[Extent]| all.iter().filter_map(|it| it.clip(range.start, range.end)).collect();
        let start = start_of_region(range.start);
        let key = RegionOfSnapshot {
            snapshot: self.snapshot,
            ino: self.ino,
            start,
            row_changes: self.meta.row_changes,
        };
        if let Some(all) = self.meta.recent_regions.0.lock().get(&key) {
            return Ok(Some(clip(all)));
        }
        if self.bytes_at_once.min(range.end - range.start) <= REGION / 2 {
            return Ok(None);
        }
        let Some(all) = self.put_together(start..end_of_region(start))? else {
            self.bytes_at_once = REGION / SHRINKAGE;
            return Ok(None);
        };
        let extents = clip(&all);
        self.meta.recent_regions.0.lock().put(key, all);
        Ok(Some(extents))
    }

    /// `None` if that takes more than `MAX_AT_ONCE` ranges or extents, which no range of fewer bytes does.
    fn put_together(&self, range: Range<u64>) -> Result<Option<Vec<Extent>>> {
        let tags = self.snapshot..self.meta.snapshots.end();
        let saved = self.meta.first_saved_parts(self.ino, tags, range.clone(), MAX_AT_ONCE)?;
        if saved.parts.len() > MAX_AT_ONCE {
            return Ok(None);
        }
        let mut extents = Vec::new();
        for SavedRange { range, shadow, .. } in saved.parts {
            if let Some(shadow) = shadow {
                extents.extend(self.meta.extents_within(shadow, range, MAX_AT_ONCE + 1)?);
            }
            if extents.len() > MAX_AT_ONCE {
                return Ok(None);
            }
        }
        if let Some(first_gap) = saved.covered.gaps(&range).next() {
            let rest = first_gap.start..range.end;
            let live = self.meta.extents_within(self.ino, rest, MAX_AT_ONCE + 1)?;
            if live.len() > MAX_AT_ONCE {
                return Ok(None);
            }
            for live in live {
                for gap in saved.covered.gaps(&(live.start..live.end())) {
                    extents.extend(live.clip(gap.start, gap.end));
                }
            }
        }
        extents.sort_unstable_by_key(|extent| extent.start);
        Ok(Some(Extent::join_all(extents)))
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
