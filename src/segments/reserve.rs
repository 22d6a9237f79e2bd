//! A file that holds nothing but space, which is given back when freeing space takes some first.

use std::sync::Arc;

use crate::disk::{Disk, File, HOST_BLOCK};
use crate::error::{Context, Error, Result};

pub const NAME: &str = "reserve";
/// It grows by at most this much at a time, since a host that copies on write frees each allocation only as a whole.
const MAX_STEP: u64 = 256 << 10;

/// The way in which this host lets space be held before it is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum HoldMethod {
    /// Allocated beyond the end of the file that will use it, as on ext4, XFS and tmpfs.
    BeyondEnd,
    /// Allocated, but only in the reserve: btrfs would never take back the unused part of what a segment has allocated.
    Allocated,
    /// By writing noise, where nothing can be allocated ahead.
    Written,
}

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    /// `None` while the host is too full to create it.
    file: Option<Arc<dyn File>>,
    len: u64,
    hold_method: HoldMethod,
    /// Whether `File::punch` really frees space on this host.
    host_punches: bool,
}

impl Reserve {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let host_punches = !disk.copies_on_write();
        let hold_method = if host_punches { HoldMethod::BeyondEnd } else { HoldMethod::Allocated };
        let mut reserve = Self { disk, file: None, len: 0, hold_method, host_punches };
        unless_full(reserve.create())?;
        Ok(reserve)
    }

    /// Opens the file, finds out what the host can do, and keeps what an earlier mount has left.
    fn create(&mut self) -> Result<()> {
        let file = self.disk.create(NAME).context(NAME)?;
        let size = file.size().context_of_read(NAME)?;
        let allocated = file.allocated().context_of_read(NAME)?;
        let unused_offset = size.max(allocated).next_multiple_of(HOST_BLOCK);
        // A host that answers "no space" can do what was asked.
        if self.host_punches {
            let punched = unless_full(file.punch(unused_offset, HOST_BLOCK).context(NAME))?;
            self.host_punches = punched.unwrap_or(true);
        }
        let is_held_beyond_end = size == 0 && allocated >= HOST_BLOCK;
        let trial_offset = if is_held_beyond_end { 0 } else { unused_offset };
        if let Some(is_accepted) =
            unless_full(file.reserve(trial_offset, HOST_BLOCK).context(NAME))?
        {
            // ZFS accepts the call, and takes nothing.
            let is_taken = is_held_beyond_end
                || file.allocated().context_of_read(NAME)? >= allocated + HOST_BLOCK;
            if !is_accepted || !is_taken {
                self.hold_method = HoldMethod::Written;
            }
        }
        self.len = match self.hold_method {
            HoldMethod::BeyondEnd if is_held_beyond_end => allocated,
            HoldMethod::BeyondEnd => {
                file.truncate(0).context(NAME)?;
                0
            }
            HoldMethod::Allocated | HoldMethod::Written => {
                // A copy of the store may have made a hole of it.
                let is_hole = self.hold_method == HoldMethod::Allocated && allocated < size;
                let kept = if is_hole { 0 } else { size };
                unless_full(file.truncate(kept).context(NAME))?;
                kept
            }
        };
        self.file = Some(file);
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn hold_method(&self) -> HoldMethod {
        self.hold_method
    }

    pub fn host_punches(&self) -> bool {
        self.host_punches
    }

    /// Takes as much as the host has, up to `wanted` in all. True if it is then that large.
    pub fn grow_to(&mut self, wanted: u64) -> Result<bool> {
        if self.file.is_none() {
            unless_full(self.create())?;
        }
        let mut step = MAX_STEP;
        while self.len < wanted && step >= HOST_BLOCK {
            let len = step.min((wanted - self.len).next_multiple_of(HOST_BLOCK));
            match unless_full(self.take(len))? {
                Some(()) => self.len += len,
                None => step = half_in_whole_blocks(len),
            }
        }
        Ok(self.len >= wanted)
    }

    /// So that it is still there after a power cut. It holds no data, so a failure loses nothing.
    pub fn sync(&self) {
        if let Some(file) = &self.file {
            let _ = file.sync();
        }
    }

    fn take(&self, len: u64) -> Result<()> {
        let file = self.file.as_ref().ok_or(Error::NoSpace)?;
        match self.hold_method {
            HoldMethod::BeyondEnd => {
                file.reserve(self.len, len).context(NAME)?;
            }
            HoldMethod::Allocated => {
                file.reserve(self.len, len).context(NAME)?;
                file.truncate(self.len + len).context(NAME)?;
            }
            HoldMethod::Written => {
                file.write_at(&noise(self.len, len), self.len).context(NAME)?;
                file.write_behind(self.len, len);
            }
        }
        Ok(())
    }

    /// Gives back all but `kept` bytes; all of it, where it lies beyond the file's end. False if that is nothing.
    pub fn shrink_to(&mut self, kept: u64) -> Result<bool> {
        let kept = kept.next_multiple_of(HOST_BLOCK);
        let Some(file) = &self.file else { return Ok(false) };
        if kept >= self.len {
            return Ok(false);
        }
        let kept = if self.hold_method == HoldMethod::BeyondEnd { 0 } else { kept };
        file.truncate(kept).context(NAME)?;
        self.len = kept;
        Ok(true)
    }
}

fn half_in_whole_blocks(len: u64) -> u64 {
    len / 2 / HOST_BLOCK * HOST_BLOCK
}

/// Bytes that the host can neither compress nor deduplicate.
fn noise(offset: u64, len: u64) -> Vec<u8> {
    let mut noise = vec![0; len as usize];
    blake3::Hasher::new().update(&offset.to_le_bytes()).finalize_xof().fill(&mut noise);
    noise
}

fn unless_full<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NoSpace) => Ok(None),
        result => result.map(Some),
    }
}
