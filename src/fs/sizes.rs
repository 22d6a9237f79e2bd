//! The stored size that `du` sees. It is worked out on request, since it changes whenever a chunk is
//! encoded, shared or rewritten.

use std::collections::{HashMap, HashSet};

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
    /// Stored bytes per mapped byte of larger files, kept until the next `publish_sizes`.
    ratios: Mutex<HashMap<Ino, f64>>,
    /// Files whose last reported size was a guess, or has changed since.
    stale: Mutex<HashSet<Ino>>,
}

/// Sums over some of a file's extents.
#[derive(Default)]
struct Tally {
    len: f64,
    stored: f64,
    buffered: f64,
}

impl Tally {
    fn add(&mut self, meta: &Meta, extent: &Extent, len: u64) -> Result<()> {
        match meta.find_chunk(extent.slice.chunk)?.and_then(|chunk| chunk.share(len)) {
            Some(share) => (self.len, self.stored) = (self.len + len as f64, self.stored + share),
            None => self.buffered += len as f64,
        }
        Ok(())
    }

    fn ratio(&self) -> f64 {
        if self.len > 0.0 { self.stored / self.len } else { 1.0 }
    }
}

impl Fs {
    pub(super) fn stored_size(&self, meta: &Meta, ino: Ino, inode: &Inode) -> Result<u64> {
        if inode.mapped == 0 {
            return Ok(0);
        }
        let remembered = self.sizes.ratios.lock().get(&ino).copied();
        let mut tally = Tally::default();
        let ratio = match remembered {
            Some(ratio) => ratio,
            None => {
                let mut extents = Vec::new();
                let mut left = inode.mapped;
                for extent in meta.extents(ino, 0, u64::MAX).take(MANY_EXTENTS) {
                    let extent = extent?;
                    extents.push(extent);
                    left = left.saturating_sub(extent.slice.len.into());
                    if left == 0 {
                        break;
                    }
                }
                if left == 0 {
                    extents
                        .iter()
                        .try_for_each(|extent| tally.add(meta, extent, extent.slice.len.into()))?;
                } else {
                    for offset in (0..SAMPLES).map(|sample| inode.size / SAMPLES * sample) {
                        meta.extents(ino, offset, u64::MAX)
                            .take(1)
                            .try_for_each(|extent| tally.add(meta, &extent?, 1))?;
                    }
                }
                let mut ratios = self.sizes.ratios.lock();
                if extents.len() > FEW_EXTENTS
                    && tally.len > tally.buffered
                    && ratios.len() < MAX_REMEMBERED
                {
                    ratios.insert(ino, tally.ratio());
                }
                tally.ratio()
            }
        };
        if remembered.is_some() || tally.buffered > 0.0 {
            self.resized(ino);
        }
        Ok((inode.mapped as f64 * ratio).ceil() as u64)
    }

    /// Notes that what was reported as this file's stored size may be wrong.
    pub fn resized(&self, ino: Ino) {
        if self.on_resize.get().is_some() {
            self.sizes.stale.lock().insert(ino);
            self.changed.raise();
        }
    }

    /// Tells `on_resize` of those files. Never call it from a request: the kernel may be waiting for that.
    pub fn publish_sizes(&self) {
        self.sizes.ratios.lock().clear();
        let stale = std::mem::take(&mut *self.sizes.stale.lock());
        if let Some(notify) = self.on_resize.get() {
            stale.into_iter().filter(|ino| self.is_held(*ino)).for_each(notify);
        }
    }
}
