//! STATFS: the host's space, and the store's count of inodes.

use fuser::ReplyStatfs;

use super::replies::Answer;
use crate::error::{Context, Result};
use crate::fs::{Fs, MAX_NAME};

const BLOCK: u32 = 4096;
/// Inodes are limited only by space, and each takes less than this.
const BYTES_PER_INODE: u64 = 256;

pub struct Space {
    total_bytes: u64,
    free_bytes: u64,
    available_bytes: u64,
    used_inodes: u64,
}

impl Space {
    pub fn of(fs: &Fs) -> Result<Self> {
        let host = fs.store().disk().space().context("cannot ask the host for its free space")?;
        Ok(Self {
            total_bytes: host.total,
            free_bytes: host.free,
            available_bytes: host.available,
            used_inodes: fs.meta().totals.inodes,
        })
    }
}

impl Answer for Space {
    type Reply = ReplyStatfs;

    fn describe(&self) -> String {
        format!("{} of {} bytes available", self.available_bytes, self.total_bytes)
    }

    fn send(self, reply: ReplyStatfs) {
        let blocks = |bytes: u64| bytes / u64::from(BLOCK);
        let free_inodes = self.available_bytes / BYTES_PER_INODE;
        reply.statfs(
            blocks(self.total_bytes),
            blocks(self.free_bytes),
            blocks(self.available_bytes),
            self.used_inodes + free_inodes,
            free_inodes,
            BLOCK,
            MAX_NAME as u32,
            BLOCK,
        );
    }
}
