//! The stored size that `du` sees. It is worked out on request, since it changes whenever a chunk is
//! encoded, shared or rewritten.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Fs;
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode, Meta};

/// Files of up to this many extents are added up afresh every time.
const FEW_EXTENTS: usize = 16;
/// Files of more than this many are sampled instead.
const MANY_EXTENTS: usize = 4096;
const SAMPLES: u64 = 1024;
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Sizes {
    /// Stored bytes per mapped byte of larger files, kept until the next `take_stale_sizes`.
    ratios: Mutex<HashMap<Ino, f64>>,
    /// Files whose last reported size was a guess, or has changed since.
    stale: Mutex<HashSet<Ino>>,
    tracks_stale: AtomicBool,
}

/// Sums over some of a file's extents.
#[derive(Default)]
struct Sums {
    extents: usize,
    /// The bytes that are in segments, and what they take there.
    encoded: f64,
    stored: f64,
    /// The bytes that are still in write buffers.
    buffered: f64,
}

impl Sums {
    /// Counts the extent as if it had this length.
    fn add(&mut self, meta: &Meta, extent: &Extent, len: u64) -> Result<()> {
        match meta.find_chunk(extent.slice.chunk)?.and_then(|chunk| chunk.share(len)) {
            Some(share) => {
                self.encoded += len as f64;
                self.stored += share;
            }
            None => self.buffered += len as f64,
        }
        self.extents += 1;
        Ok(())
    }

    fn ratio(&self) -> f64 {
        if self.encoded > 0.0 { self.stored / self.encoded } else { 1.0 }
    }

    fn of_file(meta: &Meta, ino: Ino, inode: &Inode) -> Result<Self> {
        let mut sums = Self::default();
        let first = first_extents(meta, ino, inode)?;
        // Each sample of a snapshot's file may have to be put together from hundreds of rows.
        if first.len() < MANY_EXTENTS || !ino.is_live() {
            for extent in &first {
                sums.add(meta, extent, extent.slice.len.into())?;
            }
            return Ok(sums);
        }
        for sample in 0..SAMPLES {
            let offset = inode.size / SAMPLES * sample;
            if let Some(extent) = meta.extents(ino, offset, u64::MAX).next() {
                sums.add(meta, &extent?, 1)?;
            }
        }
        Ok(sums)
    }
}

fn first_extents(meta: &Meta, ino: Ino, inode: &Inode) -> Result<Vec<Extent>> {
    let mut extents = Vec::new();
    let mut bytes = 0;
    for extent in meta.extents(ino, 0, u64::MAX).take(MANY_EXTENTS) {
        let extent = extent?;
        extents.push(extent);
        bytes += u64::from(extent.slice.len);
        if bytes >= inode.mapped {
            break;
        }
    }
    Ok(extents)
}

impl Fs {
    pub(super) fn stored_size(&self, meta: &Meta, ino: Ino, inode: &Inode) -> Result<u64> {
        if inode.mapped == 0 {
            return Ok(0);
        }
        Ok((inode.mapped as f64 * self.stored_ratio(meta, ino, inode)?).ceil() as u64)
    }

    fn stored_ratio(&self, meta: &Meta, ino: Ino, inode: &Inode) -> Result<f64> {
        let remembered = self.sizes.ratios.lock().get(&ino).copied();
        if let Some(ratio) = remembered {
            self.mark_size_stale(ino);
            return Ok(ratio);
        }
        let sums = Sums::of_file(meta, ino, inode)?;
        if sums.extents > FEW_EXTENTS && sums.encoded > sums.buffered {
            let mut ratios = self.sizes.ratios.lock();
            if ratios.len() < MAX_REMEMBERED {
                ratios.insert(ino, sums.ratio());
            }
        }
        if sums.buffered > 0.0 {
            self.mark_size_stale(ino);
        }
        Ok(sums.ratio())
    }

    /// The caller undertakes to call `take_stale_sizes` after each timed commit.
    pub fn track_stale_sizes(&self) {
        self.sizes.tracks_stale.store(true, Ordering::Relaxed);
    }

    /// Notes that what was reported as this file's stored size may be wrong.
    pub fn mark_size_stale(&self, ino: Ino) {
        if ino.is_live() && self.sizes.tracks_stale.load(Ordering::Relaxed) {
            self.sizes.stale.lock().insert(ino);
            self.store.request_timed_commit();
        }
    }

    /// The files that were so marked since the last call, and that the kernel still holds.
    pub fn take_stale_sizes(&self) -> Vec<Ino> {
        self.sizes.ratios.lock().clear();
        let stale = std::mem::take(&mut *self.sizes.stale.lock());
        stale.into_iter().filter(|ino| self.is_held(*ino)).collect()
    }
}
