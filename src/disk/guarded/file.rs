//! A file of a guarded directory, which asks the guard before each change.

use std::io;
use std::sync::Arc;

use super::guard::Guard;
use super::held_file::HeldFile;
use super::inventory::is_segment;
use crate::disk::File;

pub struct GuardedFile {
    pub guard: Arc<Guard>,
    pub file: Arc<dyn File>,
    pub held: Option<Arc<HeldFile>>,
    pub holds_data: bool,
}

impl GuardedFile {
    fn allow_change(&self) -> io::Result<()> {
        if !self.holds_data {
            return self.guard.check_unharmed();
        }
        let state = self.guard.allow_change_of_data()?;
        match &self.held {
            Some(held) if state.inventory.is_tail(held) => {
                self.guard.record(held.check_len(&self.guard.host))
            }
            _ => Ok(()),
        }
    }
}

impl File for GuardedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.allow_change()?;
        match &self.held {
            Some(held) => held.write_at(&*self.file, data, offset),
            None => self.file.write_at(data, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        if self.held.as_ref().is_some_and(|held| is_segment(&held.name) && size < held.len()) {
            self.guard.wait_before_first_cut();
        }
        self.allow_change()?;
        match &self.held {
            Some(held) => held.truncate(&*self.file, size),
            None => self.file.truncate(size),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.guard.check_unharmed()?;
        self.file.sync()?;
        // A segment that was sealed since the last commit is no longer the tail, yet that commit needs it.
        let state = self.guard.state.lock();
        match &self.held {
            Some(held) if state.inventory.has_segment(held) => {
                self.guard.record(held.check_len(&self.guard.host))
            }
            _ => Ok(()),
        }
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.guard.check_unharmed()?;
        self.file.reserve(offset, len)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.allow_change()?;
        if let Some(held) = &self.held {
            held.forget_samples(offset..offset.saturating_add(len));
        }
        self.file.punch(offset, len)
    }

    fn allocated(&self) -> io::Result<u64> {
        self.file.allocated()
    }

    fn forget_cache(&self) -> io::Result<()> {
        self.file.forget_cache()
    }

    fn write_behind(&self, offset: u64, len: u64) {
        self.file.write_behind(offset, len);
    }
}
