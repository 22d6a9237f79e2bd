//! A file that holds nothing but space, which is given back when freeing space takes some first.

use std::sync::Arc;

use crate::disk::{Disk, File};
use crate::error::{Context, Error, Result};

pub const NAME: &str = "reserve";
const BLOCK: u64 = 4096;
/// It grows by at most this much at a time, since a host that copies on write frees each piece only as a whole.
const PIECE: u64 = 256 << 10;

/// How space can be held on a host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holding {
    /// Allocated beyond the end of the file that will use it, as on ext4, XFS and tmpfs.
    BeyondEnd,
    /// Allocated, but only in the reserve: btrfs would never take back the unused part of a piece of a segment.
    Allocated,
    /// By writing noise, where nothing can be allocated ahead.
    Written,
}

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    /// `None` while the host is too full to create it.
    file: Option<Arc<dyn File>>,
    len: u64,
    pub holding: Holding,
    /// Whether `File::punch` really frees space on this host.
    pub host_punches: bool,
}

impl Reserve {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let host_punches = !disk.copies_on_write();
        let holding = if host_punches { Holding::BeyondEnd } else { Holding::Allocated };
        let mut reserve = Self { disk, file: None, len: 0, holding, host_punches };
        unless_full(reserve.create())?;
        Ok(reserve)
    }

    /// Also finds out what the host can do. One that answers "no space" can do what was asked.
    fn create(&mut self) -> Result<()> {
        let file = self.disk.create(NAME).context(NAME)?;
        let (size, allocated) = (file.size().context(NAME)?, file.allocated().context(NAME)?);
        let beyond = size.max(allocated).next_multiple_of(BLOCK);
        if self.host_punches {
            self.host_punches =
                unless_full(file.punch(beyond, BLOCK).context(NAME))?.unwrap_or(true);
        }
        let is_held_beyond_end = size == 0 && allocated >= BLOCK;
        let probe = if is_held_beyond_end { 0 } else { beyond };
        if let Some(accepted) = unless_full(file.reserve(probe, BLOCK).context(NAME))? {
            // ZFS accepts the call, and takes nothing.
            let is_taken =
                is_held_beyond_end || file.allocated().context(NAME)? >= allocated + BLOCK;
            if !accepted || !is_taken {
                self.holding = Holding::Written;
            }
        }
        self.len = match self.holding {
            Holding::BeyondEnd if is_held_beyond_end => allocated,
            Holding::BeyondEnd => file.truncate(0).context(NAME).map(|()| 0)?,
            Holding::Allocated | Holding::Written => {
                // A copy of the store may have made a hole of it.
                let is_hole = self.holding == Holding::Allocated && allocated < size;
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

    /// Takes as much as the host has, up to `wanted` in all. True if it is then that large.
    pub fn grow_to(&mut self, wanted: u64) -> Result<bool> {
        if self.file.is_none() {
            unless_full(self.create())?;
        }
        let mut piece = PIECE;
        while self.len < wanted && piece >= BLOCK {
            let len = piece.min((wanted - self.len).next_multiple_of(BLOCK));
            match unless_full(self.take(len))? {
                Some(()) => self.len += len,
                None => piece = len / 2 / BLOCK * BLOCK,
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
        match self.holding {
            Holding::BeyondEnd => file.reserve(self.len, len).map(drop),
            Holding::Allocated => {
                file.reserve(self.len, len).and_then(|_| file.truncate(self.len + len))
            }
            Holding::Written => {
                // The host may compress, or deduplicate.
                let mut noise = vec![0; len as usize];
                blake3::Hasher::new()
                    .update(&self.len.to_le_bytes())
                    .finalize_xof()
                    .fill(&mut noise);
                file.write_at(&noise, self.len).inspect(|()| file.write_behind(self.len, len))
            }
        }
        .context(NAME)
    }

    /// Gives back all but `kept` bytes; all of it, where it lies beyond the file's end. False if that is nothing.
    pub fn shrink_to(&mut self, kept: u64) -> Result<bool> {
        let kept = kept.next_multiple_of(BLOCK);
        let Some(file) = self.file.as_ref().filter(|_| kept < self.len) else { return Ok(false) };
        let kept = if self.holding == Holding::BeyondEnd { 0 } else { kept };
        file.truncate(kept).context(NAME)?;
        self.len = kept;
        Ok(true)
    }
}

fn unless_full<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NoSpace) => Ok(None),
        result => result.map(Some),
    }
}
