//! STATFS: the host's space, and the store's count of inodes.

use fuser::ReplyStatfs;

use super::Shown;
use super::replies::Answer;
use crate::error::{Context, Result};
use crate::fs::{Fs, MAX_NAME};

const SMALLEST_BLOCK: u32 = 4096;
/// A 32-bit program without large-file support gets EOVERFLOW for any larger count.
const MAX_COUNT: u64 = u32::MAX as u64;
/// Inodes are limited only by space, and each takes less than this.
const BYTES_PER_INODE: u64 = 256;

#[derive(Default)]
pub struct Space {
    total_bytes: u64,
    free_bytes: u64,
    available_bytes: u64,
    used_inodes: u64,
}

impl Space {
    /// The mount of the snapshots has no size, so that `df` leaves it out.
    pub fn of(fs: &Fs, shown: &Shown) -> Result<Self> {
        if let Shown::Snapshots { .. } = shown {
            return Ok(Self::default());
        }
        let host = fs.store().disk().space().context("cannot ask the host for its free space")?;
        Ok(Self {
            total_bytes: host.total,
            free_bytes: host.free,
            available_bytes: host.available,
            used_inodes: fs.meta().totals.inodes,
        })
    }

    /// It grows past 16 TiB, so that the blocks can be counted.
    fn block_size(&self) -> u32 {
        let needed = self.total_bytes.div_ceil(MAX_COUNT).next_power_of_two();
        needed.clamp(SMALLEST_BLOCK.into(), 1 << 31) as u32
    }

    fn free_inodes(&self) -> u64 {
        (self.available_bytes / BYTES_PER_INODE).min(MAX_COUNT.saturating_sub(self.used_inodes))
    }
}

impl Answer for Space {
    type Reply = ReplyStatfs;

    fn describe(&self) -> String {
        format!("{} of {} bytes available", self.available_bytes, self.total_bytes)
    }

    fn send(self, reply: ReplyStatfs) {
        let block_size = self.block_size();
        let blocks = |bytes: u64| bytes / u64::from(block_size);
        reply.statfs(
            blocks(self.total_bytes),
            blocks(self.free_bytes),
            blocks(self.available_bytes),
            self.used_inodes + self.free_inodes(),
            self.free_inodes(),
            block_size,
            MAX_NAME as u32,
            block_size,
        );
    }
}
