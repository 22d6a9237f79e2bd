//! Operations on ranges of a file: holes, seeking and sharing. Long ones go in steps, so that memory
//! stays bounded and other requests get their turn.

use rustix::io::Errno;

use super::write::end_of;
use super::{Fs, Need};
use crate::error::Result;
use crate::meta::{Chore, Extent, Ino, Inode, Time, Txn};
use crate::threads::blocking;

/// The extents of one step.
pub(super) const STEP: usize = 256;
/// Cutting less than this out of an extent frees no more than it takes to record.
const LEAST_FREED: u32 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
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
    pub(super) fn unmap(
        &mut self,
        txn: &mut Txn,
        ino: Ino,
        from: u64,
        to: u64,
    ) -> Result<Option<u64>> {
        let (unmapped, resume) = txn.unmap(ino, from, to, STEP)?;
        self.mapped -= unmapped;
        Ok(resume)
    }
}

impl Fs {
    /// What making a hole of `from..to` needs. Only one that frees something may use what a full disk keeps for
    /// deleting: the others can be repeated for ever.
    pub(super) fn need_of_hole(&self, ino: Ino, from: u64, to: u64) -> Result<Need> {
        let meta = self.meta();
        for extent in meta.extents(ino, from, to) {
            let extent = extent?;
            let Some(part) = extent.clip(from, to) else { continue };
            if part == extent || part.slice.len >= LEAST_FREED {
                return Ok(Need::Free);
            }
        }
        Ok(Need::Keep)
    }

    /// Makes a hole of the range if `zero`, and grows the file to cover it if `grow`. No space is set
    /// aside, since what data will take is unknown until it is compressed.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, zero: bool, grow: bool) -> Result<()> {
        let end = end_of(offset, len)?;
        let hole_end = if zero { end } else { offset };
        self.trim(ino)?;
        let mut resume = Some(offset);
        while let Some(from) = resume {
            let step = |txn: &mut Txn, inode: &mut Inode| {
                inode.require_file()?;
                resume =
                    if from < hole_end { inode.unmap(txn, ino, from, hole_end)? } else { None };
                if resume.is_none() && grow && end > inode.size {
                    inode.finish_trim(txn, ino)?;
                    inode.size = end;
                }
                inode.touch();
                Ok(())
            };
            let need = if zero { self.need_of_hole(ino, from, end)? } else { Need::Keep };
            self.change(need, |txn| txn.update_inode(ino, step))?;
            if resume.is_some() {
                blocking::announce();
            }
        }
        Ok(())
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
            for _ in 0..8 * STEP {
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
        let (source_end, _) = (end_of(from, len)?, end_of(to, len)?);
        if source == target && from < to + len && to < source_end {
            return Err(Errno::INVAL.into());
        }
        self.trim(target)?;
        let mut done = 0;
        while done < len {
            let rest =
                Sharing { source, from: from + done, target, to: to + done, len: len - done };
            match self.change(Need::Grow, |txn| self.share_step(txn, rest)) {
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
        let (original, before) = (txn.inode(source)?, txn.inode(target)?);
        original.require_file()?;
        before.require_file()?;
        self.require_whole(source, &original)?;
        self.require_whole(target, &before)?;
        if original.uid != before.uid
            || self.policy_in(txn, source, &original)?.0 != self.policy_in(txn, target, &before)?.0
        {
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
        after.mapped -= txn.unmap(target, to, to + len, usize::MAX)?.0;
        for part in extents.iter().filter_map(|extent| extent.clip(from, from + len)) {
            txn.map(target, Extent { start: part.start - from + to, ..part })?;
            after.mapped += u64::from(part.slice.len);
        }
        // The source may be deleted before its chunks have been parted from its former owner's.
        if txn.has_chore(Chore::Rehome, source.0)? {
            txn.add_chore(Chore::Rehome, target.0);
        }
        after.size = after.size.max(to + len);
        after.touch();
        txn.replace_inode(target, Some(&before), Some(&after));
        Ok(len)
    }
}
