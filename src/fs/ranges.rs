//! Operations on ranges of a file: holes, seeking and sharing. Long ones go in steps, so that memory
//! stays bounded and other requests get their turn.

use rustix::io::Errno;

use super::Fs;
use super::protection::Effect;
use super::write::end_of;
use crate::error::{Context, Error, Result};
use crate::meta::{Chore, Extent, Ino, Inode, Time, Txn};
use crate::store::Need;
use crate::threads::blocking;

/// The extents of one step.
const STEP: usize = 256;
/// The extents that a seek passes under one hold of the lock.
const SEEK_STEP: usize = 8 * STEP;
/// Programs preallocate to learn early that a file will not fit. Few files compress better than this.
const BEST_RATIO: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Whether a file grows to cover a range that lies beyond its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Growth {
    Extend,
    KeepSize,
}

/// The part of a `share` that is still to do.
#[derive(Clone, Copy)]
struct Sharing {
    source: Ino,
    from: u64,
    target: Ino,
    to: u64,
    len: u64,
}

impl Inode {
    pub(super) fn touch(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }

    /// One step of making a hole; gives where to go on.
    pub(super) fn unmap_step(
        &mut self,
        txn: &mut Txn,
        ino: Ino,
        from: u64,
        to: u64,
    ) -> Result<Option<u64>> {
        let unmapped = txn.unmap_at_most(ino, from..to, STEP)?;
        self.mapped -= unmapped.bytes;
        Ok(unmapped.resume_at)
    }

    /// Makes a hole at once, of a range that cannot hold many extents.
    pub(super) fn unmap_all(&mut self, txn: &mut Txn, ino: Ino, from: u64, to: u64) -> Result<()> {
        self.mapped -= txn.unmap_all(ino, from..to)?;
        Ok(())
    }

    /// The last step of a change to a range that ends at `end`.
    fn cover(&mut self, txn: &mut Txn, ino: Ino, end: u64, growth: Growth) -> Result<()> {
        if growth == Growth::Extend && end > self.size {
            self.finish_trim(txn, ino)?;
            self.size = end;
        }
        Ok(())
    }
}

impl Fs {
    /// What making a hole of `from..to` needs. Only one that deletes an extent may use what a full disk keeps for
    /// deleting. Any other leaves the chunks as large as they were, and one that splits an extent adds rows.
    pub(super) fn need_of_hole(&self, ino: Ino, from: u64, to: u64) -> Result<Need> {
        let meta = self.meta();
        for extent in meta.extents(ino, from, to) {
            let extent = extent?;
            if from <= extent.start && extent.end() <= to {
                let is_truncation = to == u64::MAX;
                return if is_truncation {
                    Self::need_of_deletion(&meta, ino)
                } else {
                    Ok(Self::need_of_removal(&meta, ino))
                };
            }
            if extent.start < from && to < extent.end() {
                return Ok(Need::Grow);
            }
        }
        Ok(Need::Keep)
    }

    /// Sets no space aside, since what data will take is unknown until it is compressed.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, growth: Growth) -> Result<()> {
        let end = end_of(offset, len)?;
        self.trim(ino)?;
        let need = self.require_plausible_room(ino, offset, len)?;
        self.store.change(need, |txn| {
            self.permit(txn, ino, Effect::Adds)?;
            txn.update_inode(ino, |txn, inode| {
                inode.require_file()?;
                inode.touch();
                inode.cover(txn, ino, end, growth)
            })
        })?;
        Ok(())
    }

    /// Refuses a range whose holes could not be filled even at `BEST_RATIO`. Gives what filling them needs.
    pub fn require_plausible_room(&self, ino: Ino, offset: u64, len: u64) -> Result<Need> {
        let inode = self.meta().inode(ino)?;
        let inside_file = end_of(offset, len)?.min(inode.size).saturating_sub(offset);
        // Counting the range's own extents could take long, so all of the file's data is taken to lie in it.
        let holes = len - inside_file.min(inode.mapped);
        if holes == 0 {
            return Ok(Need::Keep);
        }
        let host = self.store.disk().space().context("cannot ask the host for its free space")?;
        let missing = (holes / BEST_RATIO).saturating_sub(host.free);
        // Some hosts report no size at all.
        if host.total > 0 && missing > 0 && missing > self.reusable_bytes()? {
            return Err(Error::NoSpace);
        }
        Ok(Need::Grow)
    }

    /// What the store has of the host beside its chunks and tables: room for appends, and deleted data.
    fn reusable_bytes(&self) -> Result<u64> {
        let total = self.store.disk().usage().context_of_read("cannot measure the store")?;
        let mut used = self.store.tables().size();
        for row in self.meta().usage() {
            let (_, usage) = row?;
            used += usage.stored;
        }
        Ok(total.saturating_sub(used))
    }

    pub fn make_hole(&self, ino: Ino, offset: u64, len: u64, growth: Growth) -> Result<()> {
        let end = end_of(offset, len)?;
        self.trim(ino)?;
        let mut from = offset;
        loop {
            let need = self.need_of_hole(ino, from, end)?;
            let step = |txn: &mut Txn| {
                self.permit(txn, ino, Effect::Alters)?;
                hole_step(txn, ino, from, end, growth)
            };
            match self.store.change(need, step)? {
                Some(resume) => from = resume,
                None => return Ok(()),
            }
            blocking::announce();
        }
    }

    /// The first offset from `offset` on that is data, or a hole; `None` past the last. The end is a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, wanted: Seek) -> Result<Option<u64>> {
        loop {
            let meta = self.meta();
            let size = meta.inode(ino)?.size;
            if offset >= size {
                return Ok(None);
            }
            let mut extents = meta.extents(ino, offset, size);
            if wanted == Seek::Data {
                return Ok(extents.next().transpose()?.map(|extent| extent.start.max(offset)));
            }
            for _ in 0..SEEK_STEP {
                match extents.next().transpose()? {
                    Some(extent) if extent.start <= offset && extent.end() < size => {
                        offset = extent.end()
                    }
                    Some(extent) if extent.start <= offset => return Ok(Some(size)),
                    _ => return Ok(Some(offset)),
                }
            }
        }
    }

    /// Makes a range of `target` share the chunks of a range of `source`. Gives the bytes that it did, which
    /// are fewer than `len` if the source ends first or a later step fails.
    /// Refused with `XDEV`, so that the bytes get copied, if the two differ in owner or policy.
    pub fn share(&self, source: Ino, from: u64, target: Ino, to: u64, len: u64) -> Result<u64> {
        let source_end = end_of(from, len)?;
        let target_end = end_of(to, len)?;
        if source == target && from < target_end && to < source_end {
            return Err(Errno::INVAL.into());
        }
        self.trim(target)?;
        let mut done = 0;
        while done < len {
            let rest =
                Sharing { source, from: from + done, target, to: to + done, len: len - done };
            match self.store.change(Need::Grow, |txn| self.share_step(txn, rest)) {
                Ok(0) => break,
                Ok(shared) => done += shared,
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    /// Either file may have changed in size, owner or policy since the step before.
    fn share_step(&self, txn: &mut Txn, rest: Sharing) -> Result<u64> {
        let Sharing { source, from, target, to, len } = rest;
        let original = txn.inode(source)?;
        let before = txn.inode(target)?;
        original.require_file()?;
        before.require_file()?;
        self.require_not_deleted(source, &original)?;
        self.require_not_deleted(target, &before)?;
        self.permit(txn, target, Effect::Alters)?;
        let source_policy = self.policy_in(txn, source, &original)?.policy;
        let target_policy = self.policy_in(txn, target, &before)?.policy;
        if original.uid != before.uid || source_policy != target_policy {
            return Err(Errno::XDEV.into());
        }
        let mut len = len.min(original.size.saturating_sub(from));
        if len == 0 {
            return Ok(0);
        }
        let mut after = before.clone();
        after.finish_trim(txn, target)?;
        // The step ends where either file runs out of its allowance of extents.
        for (ino, start) in [(source, from), (target, to)] {
            if let Some(last) = txn.extents(ino, start, start + len).nth(STEP - 1).transpose()? {
                len = len.min(last.end() - start);
            }
        }
        let extents: Vec<_> = txn.extents(source, from, from + len).collect::<Result<_>>()?;
        after.unmap_all(txn, target, to, to + len)?;
        for part in extents.iter().filter_map(|extent| extent.clip(from, from + len)) {
            txn.map(target, Extent { start: part.start - from + to, ..part })?;
            after.mapped += u64::from(part.slice.len);
        }
        // The source may be deleted before its chunks have been parted from its former owner's.
        if txn.has_chore(Chore::NewOwner, source.0)? {
            txn.add_chore(Chore::NewOwner, target.0);
        }
        after.size = after.size.max(to + len);
        after.touch();
        txn.replace_inode(target, &before, Some(&after))?;
        Ok(len)
    }
}

/// Gives where to go on.
fn hole_step(txn: &mut Txn, ino: Ino, from: u64, end: u64, growth: Growth) -> Result<Option<u64>> {
    let mut resume = None;
    txn.update_inode(ino, |txn, inode| {
        inode.require_file()?;
        if from < end {
            resume = inode.unmap_step(txn, ino, from, end)?;
        }
        if resume.is_none() {
            inode.cover(txn, ino, end, growth)?;
        }
        inode.touch();
        Ok(())
    })?;
    Ok(resume)
}
