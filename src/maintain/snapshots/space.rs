//! Measures the stored data that only snapshots hold, and how much of it each holds alone.
//!
//! It reads the references of every chunk that a shadow has data in, so its time follows what has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rangemap::{RangeMap, RangeSet};

use super::shadows;
use crate::error::Result;
use crate::maintain::{Progress, Watch, rows};
use crate::meta::{
    Extent, Meta, Origin, Reference, SnapshotId, Snapshots, Usage, cut_into_regions,
};
use crate::segments::ChunkId;
use crate::store::Store;

/// A measurement that took longer than this is used again, for this many times as long as it took.
const SLOW: Duration = Duration::from_secs(1);
const REUSED_FOR: u32 = 100;

/// In stored bytes.
#[derive(Debug, Clone, Default)]
pub struct Space {
    /// What snapshots read, and no live file does.
    pub held: u64,
    /// What only deleted snapshots held.
    pub being_freed: u64,
    pub held_alone: BTreeMap<SnapshotId, u64>,
    /// By codec name: what the store would not count without its snapshots.
    pub usage: BTreeMap<String, Usage>,
}

/// Spares a store with many changes from being measured for every poll of `stats`.
#[derive(Default)]
pub struct RecentSpace(Mutex<Option<Measurement>>);

struct Measurement {
    space: Space,
    snapshots: Arc<Snapshots>,
    good_until: Instant,
}

impl RecentSpace {
    pub fn get_or_measure(&self, store: &Store, watch: Watch) -> Result<Space> {
        let snapshots = Arc::clone(&store.meta().snapshots);
        if let Some(last) = &*self.0.lock()
            && Arc::ptr_eq(&last.snapshots, &snapshots)
            && Instant::now() < last.good_until
        {
            return Ok(last.space.clone());
        }
        self.measure(store, watch)
    }

    pub fn measure(&self, store: &Store, watch: Watch) -> Result<Space> {
        let snapshots = Arc::clone(&store.meta().snapshots);
        let began = Instant::now();
        let space = measure(store, watch)?;
        let took = began.elapsed();
        let good_until = Instant::now() + took * REUSED_FOR;
        *self.0.lock() =
            (took > SLOW).then(|| Measurement { space: space.clone(), snapshots, good_until });
        Ok(space)
    }
}

pub fn measure(store: &Store, watch: Watch) -> Result<Space> {
    let mut chunks = BTreeSet::new();
    for shadow in shadows::all(store) {
        watch(Progress::default())?;
        for extent in rows::extents(store, shadow?.ino) {
            chunks.insert(extent?.slice.chunk);
        }
    }
    let mut space = Space::default();
    for id in chunks {
        watch(Progress::default())?;
        let mut holders = Holders::default();
        for reference in rows::references(store, id) {
            let reference = reference?;
            holders.add(&store.meta(), reference)?;
        }
        space.add_chunk(&store.meta(), id, &holders)?;
    }
    Ok(space)
}

/// Who reads which bytes of one chunk.
#[derive(Default)]
struct Holders {
    live: RangeSet<u32>,
    /// All that shadows have, and the lengths of their extents added up.
    shadows: RangeSet<u32>,
    referenced_by_shadows: u64,
    /// What any surviving snapshot reads, with the last that was seen to.
    snapshots: RangeMap<u32, SnapshotId>,
    several_snapshots: RangeSet<u32>,
}

fn in_chunk(extent: Extent) -> Range<u32> {
    extent.slice.offset.0..extent.slice.end().0
}

fn len_outside(range: &Range<u32>, excluded: &RangeSet<u32>) -> u64 {
    excluded.gaps(range).map(|gap| gap.len() as u64).sum()
}

impl Holders {
    fn add(&mut self, meta: &Meta, Reference { ino, extent }: Reference) -> Result<()> {
        let Some(origin) = meta.find_inode(ino)?.and_then(|inode| inode.shadow_of) else {
            self.live.insert(in_chunk(extent));
            return Ok(());
        };
        self.shadows.insert(in_chunk(extent));
        self.referenced_by_shadows += u64::from(extent.slice.len);
        for part in cut_into_regions(extent.start..extent.end()) {
            self.add_readers(meta, origin, extent, part)?;
        }
        Ok(())
    }

    /// Two readers are enough to tell that none is alone.
    fn add_readers(
        &mut self,
        meta: &Meta,
        Origin { ino, tag }: Origin,
        extent: Extent,
        part: Range<u64>,
    ) -> Result<()> {
        let mut latest = tag;
        for _ in 0..2 {
            let Some(reader) = meta.snapshots.last_reader(ino, latest) else { break };
            let hidden = meta.saved_parts(ino, reader..tag, part.clone())?.covered;
            for read in hidden.gaps(&part).filter_map(|gap| extent.clip(gap.start, gap.end)) {
                self.add_reader(reader, in_chunk(read));
            }
            latest = SnapshotId(reader.0 - 1);
        }
        Ok(())
    }

    fn add_reader(&mut self, reader: SnapshotId, range: Range<u32>) {
        for (known, other) in self.snapshots.overlapping(&range) {
            if *other != reader {
                self.several_snapshots
                    .insert(known.start.max(range.start)..known.end.min(range.end));
            }
        }
        self.snapshots.insert(range, reader);
    }
}

impl Space {
    fn add_chunk(&mut self, meta: &Meta, id: ChunkId, holders: &Holders) -> Result<()> {
        let Some(chunk) = meta.find_chunk(id)? else { return Ok(()) };
        let Some(stored) = &chunk.stored else { return Ok(()) };
        let live_bytes: u64 = holders.live.iter().map(|range| range.len() as u64).sum();
        let held: u64 = holders.shadows.iter().map(|range| len_outside(range, &holders.live)).sum();
        let whole = chunk.usage();
        let share = |of: u64, bytes: u64| {
            (u128::from(of) * u128::from(bytes) / u128::from((live_bytes + held).max(1))) as u64
        };
        let not_alone: RangeSet<u32> = holders.live.union(&holders.several_snapshots).collect();
        let mut read = 0;
        let mut alone: BTreeMap<SnapshotId, u64> = BTreeMap::new();
        for (range, reader) in holders.snapshots.iter() {
            read += len_outside(range, &holders.live);
            *alone.entry(*reader).or_default() += len_outside(range, &not_alone);
        }
        for (reader, bytes) in alone {
            *self.held_alone.entry(reader).or_default() += share(whole.stored, bytes);
        }
        self.held += share(whole.stored, read);
        self.being_freed += share(whole.stored, held.saturating_sub(read));
        *self.usage.entry(stored.codec_name()).or_default() += Usage {
            logical: holders.referenced_by_shadows,
            unique: whole.unique.saturating_sub(live_bytes),
            stored: share(whole.stored, held),
        };
        Ok(())
    }
}
