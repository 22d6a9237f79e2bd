//! Operations on ranges of a file: holes, seeking and sharing. Long ones go in steps, so that memory
//! stays bounded and other requests get their turn.

use rustix::io::Errno;

use super::write::end_of;
use super::{Fs, Need};
use crate::chunks::blocking;
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode, Time, Txn};

/// The extents of one step.
pub(super) const STEP: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Inode {
    fn touch(&mut self) {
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
            let need = if zero { Need::Free } else { Need::Keep };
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

    /// Makes a range of `target` share the chunks of a range of `source`; past its end that reads as a hole.
    /// Refused with `XDEV`, so that the bytes get copied, if the two differ in owner or policy.
    pub fn share(&self, source: Ino, from: u64, target: Ino, to: u64, len: u64) -> Result<()> {
        let (source_end, _) = (end_of(from, len)?, end_of(to, len)?);
        if source == target && from < to + len && to < source_end {
            return Err(Errno::INVAL.into());
        }
        let identity = |ino| -> Result<_> {
            let meta = self.meta();
            let inode = meta.inode(ino)?;
            inode.require_file()?;
            Ok((inode.uid, self.policy_in(&meta, ino, &inode)?.0))
        };
        if identity(source)? != identity(target)? {
            return Err(Errno::XDEV.into());
        }
        self.trim(source)?;
        self.trim(target)?;
        let mut done = 0;
        while done < len {
            let step = |txn: &mut Txn, inode: &mut Inode| {
                inode.finish_trim(txn, target)?;
                // The step ends where either file runs out of its allowance of extents.
                let mut reach = len;
                for (ino, base) in [(source, from), (target, to)] {
                    let last =
                        txn.extents(ino, base + done, base + reach).nth(STEP - 1).transpose()?;
                    reach = last.map_or(reach, |extent| reach.min(extent.end() - base));
                }
                let extents: Vec<_> =
                    txn.extents(source, from + done, from + reach).collect::<Result<_>>()?;
                inode.mapped -= txn.unmap(target, to + done, to + reach, usize::MAX)?.0;
                for part in
                    extents.iter().filter_map(|extent| extent.clip(from + done, from + reach))
                {
                    txn.map(target, Extent { start: part.start - from + to, ..part })?;
                    inode.mapped += u64::from(part.slice.len);
                }
                inode.size = inode.size.max(to + reach);
                inode.touch();
                done = reach;
                Ok(())
            };
            self.change(Need::Grow, |txn| txn.update_inode(target, step))?;
        }
        Ok(())
    }
}
