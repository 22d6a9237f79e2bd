//! Reading and changing an inode's mode, owner, size and times.

use rustix::io::Errno;

use super::protection::Effect;
use super::{Fs, MAX_SIZE, acl};
use crate::error::Result;
use crate::meta::{Chore, Ino, Inode, Meta, Time, Txn};
use crate::store::Need;

const SECONDS_PER_DAY: i64 = 86_400;

#[derive(Debug, Clone)]
pub struct Attributes {
    pub ino: Ino,
    pub inode: Inode,
    /// Its share of the chunks, in bytes.
    pub stored: u64,
    /// Its header or directory can be read quickly, and the rest is rebuilt.
    pub has_edges: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The present time if not given.
    pub ctime: Option<Time>,
    /// Set-id bits to clear, unless `mode` sets them.
    pub clear_mode: u16,
    /// Both times are the present, as `touch` sets them.
    pub is_touch: bool,
}

impl Changes {
    /// An append may move the times on, and clear set-id bits.
    fn effect(&self) -> Effect {
        let sets_times = (self.atime.is_some() || self.mtime.is_some()) && !self.is_touch;
        let sets_rights = self.mode.is_some() || self.uid.is_some() || self.gid.is_some();
        if sets_times || sets_rights || self.size.is_some() { Effect::Alters } else { Effect::Adds }
    }
}

impl Inode {
    fn is_atime_due(&self, now: Time) -> bool {
        let is_old = now.secs.saturating_sub(self.atime.secs) >= SECONDS_PER_DAY;
        self.atime != now && (is_old || self.atime <= self.mtime || self.atime <= self.ctime)
    }
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        let meta = self.meta();
        self.attributes_in(&meta, ino, meta.inode(ino)?)
    }

    pub fn attributes_in(&self, meta: &Meta, ino: Ino, inode: Inode) -> Result<Attributes> {
        let stored = self.stored_size(meta, ino, &inode)?;
        Ok(Attributes {
            ino,
            stored,
            has_edges: super::rebuilding::has_edges(meta, ino, &inode)?,
            inode,
        })
    }

    /// Sets the access time as `relatime` does: if the file has changed since, or a day has passed.
    /// Gives whether it did.
    pub fn record_read(&self, ino: Ino) -> Result<bool> {
        let now = Time::now();
        if !self.meta().inode(ino)?.is_atime_due(now) {
            return Ok(false);
        }
        self.store.change(Need::Grow, |txn| {
            txn.update_inode(ino, |_, inode| {
                inode.atime = now;
                Ok(())
            })
        })?;
        Ok(true)
    }

    pub fn set_attributes(&self, ino: Ino, changes: &Changes) -> Result<Attributes> {
        let mut need = Need::Keep;
        if let Some(size) = changes.size {
            if size > MAX_SIZE {
                return Err(Errno::FBIG.into());
            }
            self.trim(ino)?;
            need = self.need_of_hole(ino, size, u64::MAX)?;
        }
        let attributes = self.store.change(need, |txn| {
            self.permit(txn, ino, changes.effect())?;
            let inode =
                txn.update_inode(ino, |txn, inode| change_inode(txn, ino, inode, changes))?;
            self.attributes_in(txn, ino, inode)
        })?;
        if changes.size.is_some() && attributes.inode.is_trimming {
            // The truncation stands even if this fails: the chore remains.
            let _ = self.trim(ino);
            return self.attributes(ino);
        }
        Ok(attributes)
    }
}

fn change_inode(txn: &mut Txn, ino: Ino, inode: &mut Inode, changes: &Changes) -> Result<()> {
    if let Some(size) = changes.size {
        resize(txn, ino, inode, size)?;
    }
    inode.mode &= !changes.clear_mode;
    if let Some(mode) = changes.mode {
        inode.mode = (mode & 0o7777) as u16;
        acl::follow_mode(txn, ino, inode)?;
    }
    if changes.uid.is_some_and(|uid| uid != inode.uid) && inode.mapped > 0 {
        txn.add_chore(Chore::NewOwner, ino.0);
    }
    inode.uid = changes.uid.unwrap_or(inode.uid);
    inode.gid = changes.gid.unwrap_or(inode.gid);
    inode.atime = changes.atime.unwrap_or(inode.atime);
    inode.mtime = changes.mtime.unwrap_or(inode.mtime);
    inode.ctime = changes.ctime.unwrap_or_else(Time::now);
    Ok(())
}

/// The new size takes effect at once. The extents that one step cannot drop are left to `Fs::trim`.
fn resize(txn: &mut Txn, ino: Ino, inode: &mut Inode, size: u64) -> Result<()> {
    inode.require_file()?;
    if size > inode.size {
        inode.finish_trim(txn, ino)?;
    } else if size < inode.size && inode.unmap_step(txn, ino, size, u64::MAX)?.is_some() {
        inode.is_trimming = true;
        txn.add_chore(Chore::Trim, ino.0);
    }
    if size == 0 {
        inode.random_reads = false;
    }
    inode.size = size;
    inode.mtime = Time::now();
    Ok(())
}
