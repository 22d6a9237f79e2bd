//! A file that holds nothing but space, which is given back when freeing space takes some first.
//!
//! Where the host can allocate without writing, it is empty, with blocks beyond its end. Elsewhere it is noise.

use std::sync::Arc;

use crate::error::{Context, Error, Result};
use crate::store::{Disk, File};

pub const NAME: &str = "reserve";
const BLOCK: u64 = 4096;
/// It grows by at most this much at a time.
const PIECE: u64 = 256 << 10;

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    /// `None` while the host is too full to create it.
    file: Option<Arc<dyn File>>,
    len: u64,
    /// Whether `File::reserve` really takes space on this host.
    pub host_reserves: bool,
    /// Whether `File::punch` really frees space on this host.
    pub host_punches: bool,
}

impl Reserve {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let host_punches = !disk.copies_on_write();
        let mut reserve = Self { disk, file: None, len: 0, host_reserves: true, host_punches };
        unless_full(reserve.create())?;
        Ok(reserve)
    }

    /// Also finds out what the host can do. One that answers "no space" can do what was asked.
    fn create(&mut self) -> Result<()> {
        let file = self.disk.create(NAME).context(NAME)?;
        let (size, allocated) = (file.size().context(NAME)?, file.allocated().context(NAME)?);
        let beyond = size.max(allocated).next_multiple_of(BLOCK);
        self.host_punches &= unless_full(file.punch(beyond, BLOCK).context(NAME))?.unwrap_or(true);
        if size == 0 && allocated >= BLOCK {
            self.host_reserves = unless_full(file.reserve(0, BLOCK).context(NAME))?.unwrap_or(true);
            if !self.host_reserves {
                file.truncate(0).context(NAME)?;
            }
        } else {
            // ZFS accepts the call, and takes nothing.
            let accepted = unless_full(file.reserve(beyond, BLOCK).context(NAME))?;
            let has_grown = file.allocated().context(NAME)? >= allocated + BLOCK;
            self.host_reserves = accepted.is_none_or(|accepted| accepted && has_grown);
            file.truncate(if self.host_reserves { 0 } else { size }).context(NAME)?;
        }
        self.len = if self.host_reserves { file.allocated().context(NAME)? } else { size };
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

    fn take(&self, len: u64) -> Result<()> {
        let file = self.file.as_ref().ok_or(Error::NoSpace)?;
        if self.host_reserves {
            return file.reserve(self.len, len).map(drop).context(NAME);
        }
        // The host may compress, or deduplicate.
        let mut noise = vec![0; len as usize];
        blake3::Hasher::new().update(&self.len.to_le_bytes()).finalize_xof().fill(&mut noise);
        file.write_at(&noise, self.len).context(NAME)?;
        file.write_behind(self.len, len);
        Ok(())
    }

    /// Gives back all but `kept` bytes; all of it, where it lies beyond the file's end. False if that is nothing.
    pub fn shrink_to(&mut self, kept: u64) -> Result<bool> {
        let Some(file) = self.file.as_ref().filter(|_| kept < self.len) else { return Ok(false) };
        let kept = if self.host_reserves { 0 } else { kept };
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
