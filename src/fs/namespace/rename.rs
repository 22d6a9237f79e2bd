//! Renaming: moving a name, swapping two, and leaving a whiteout behind.

use rustix::io::Errno;

use super::{Expected, Name, NewNode, Node, add_inode, drop_link, find, set_entry};
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::protection::Effect;
use crate::meta::{Entry, Ino, Kind, Time, Txn};
use crate::store::Need;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// The character device 0:0 that an overlay has in place of a name that it hides.
#[derive(Debug, Clone, Copy)]
pub struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

impl Whiteout {
    fn add_to(self, txn: &mut Txn, directory: Ino) -> Result<Node> {
        let node = NewNode::new(Kind::CharDevice, 0, self.uid, self.gid);
        let (ino, _) = add_inode(txn, directory, node.inode(directory), node.umask)?;
        Ok(Node { ino, kind: node.kind })
    }
}

/// Gives an entry's inode a new parent, unless that would put a directory inside itself.
fn reparent(txn: &mut Txn, entry: &Entry, parent: Ino) -> Result<()> {
    if entry.kind == Kind::Directory && txn.inode(entry.ino)?.parent != parent {
        let mut above = parent;
        while above != Ino::ROOT {
            if above == entry.ino {
                return Err(Errno::INVAL.into());
            }
            above = txn.inode(above)?.parent;
        }
    }
    txn.update_inode(entry.ino, |_, inode| {
        inode.parent = parent;
        inode.ctime = Time::now();
        Ok(())
    })?;
    Ok(())
}

impl Fs {
    pub fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<()> {
        self.rename_leaving(from, to, mode, None)
    }

    /// The whiteout takes the old name in the same transaction.
    pub fn rename_leaving(
        &self,
        from: Name,
        to: Name,
        mode: RenameMode,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        if whiteout.is_some() && mode == RenameMode::Exchange {
            return Err(Errno::INVAL.into());
        }
        let need = if whiteout.is_some() { Need::Grow } else { Need::Keep };
        let orphan =
            self.store.change(need, |txn| self.rename_in(txn, from, to, mode, whiteout))?;
        if let Some(ino) = orphan {
            self.delete_once_released(ino);
        }
        Ok(())
    }

    /// Gives the inode that was replaced, if that has left it an orphan.
    fn rename_in(
        &self,
        txn: &mut Txn,
        from: Name,
        to: Name,
        mode: RenameMode,
        whiteout: Option<Whiteout>,
    ) -> Result<Option<Ino>> {
        let source = find(txn, from.directory, from.name)?.ok_or(Errno::NOENT)?;
        let target = find(txn, to.directory, to.name)?;
        match (&target, mode) {
            (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
            (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
            (Some(target), _) if target.ino == source.ino => return Ok(None),
            _ => {}
        }
        self.permit_removal(txn, from, &source)?;
        match &target {
            Some(target) => self.permit_removal(txn, to, target)?,
            None => self.permit(txn, to.directory, Effect::Adds)?,
        }
        reparent(txn, &source, to.directory)?;
        let mut moves_a_directory = source.kind == Kind::Directory;
        let mut orphan = None;
        let mut now_at_source = None;
        match &target {
            Some(target) if mode == RenameMode::Exchange => {
                reparent(txn, target, from.directory)?;
                now_at_source = Some(Node::of(target));
                moves_a_directory |= target.kind == Kind::Directory;
            }
            Some(target) if source.kind == Kind::Directory => {
                orphan = drop_link(txn, target, Expected::Directory)?;
            }
            Some(target) => orphan = drop_link(txn, target, Expected::NoDirectory)?,
            None => {}
        }
        if let Some(whiteout) = whiteout {
            now_at_source = Some(whiteout.add_to(txn, from.directory)?);
        }
        set_entry(txn, from, Some(&source), now_at_source)?;
        set_entry(txn, to, target.as_ref(), Some(Node::of(&source)))?;
        if moves_a_directory && from.directory != to.directory {
            self.policies.forget_inherited();
        }
        Ok(orphan)
    }
}
