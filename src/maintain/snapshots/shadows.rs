//! Lists the shadows, which no walk by names meets.

use crate::error::Result;
use crate::maintain::rows;
use crate::meta::{Changed, Ino, Inode, Meta, SnapshotId};
use crate::store::Store;

pub struct Shadow {
    pub ino: Ino,
    pub inode: Inode,
    /// Its file, in the newest snapshot that reads it. `None` if it only waits to be pruned.
    pub file: Option<Ino>,
}

/// By tag, and then in the order in which their files were made.
pub fn all(store: &Store) -> impl Iterator<Item = Result<Shadow>> {
    let tags = SnapshotId(0)..store.meta().snapshots.end();
    rows::changed(store, tags).filter_map(|row| row.and_then(|row| find(store, row)).transpose())
}

fn find(store: &Store, Changed { tag, ino: origin, shadow }: Changed) -> Result<Option<Shadow>> {
    let Some(ino) = shadow else { return Ok(None) };
    let meta = store.meta();
    let file = meta.snapshots.last_reader(origin, tag).map(|reader| reader.tree().ino(origin));
    Ok(meta.find_inode(ino)?.map(|inode| Shadow { ino, inode, file }))
}

impl Shadow {
    /// Whether its file is this live inode, or lay below it.
    pub fn is_within(&self, meta: &Meta, top: Ino) -> Result<bool> {
        let Some(mut ino) = self.file else { return Ok(false) };
        if top == Ino::ROOT {
            return Ok(true);
        }
        // Damage could make a loop.
        for _ in 0..meta.totals.next_ino {
            if ino.in_live_tree() == top {
                return Ok(true);
            }
            let is_there = meta.snapshots.has_tree(ino.tree());
            match if is_there { meta.find_inode(ino)? } else { None } {
                Some(inode) => ino = inode.parent,
                None => break,
            }
        }
        Ok(false)
    }
}
