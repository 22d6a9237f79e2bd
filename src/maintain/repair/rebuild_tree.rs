//! Derives the name index and the link counts again from the entries that are left. Inodes that have lost their
//! names get new ones in `lost+found`.

use std::collections::HashMap;

use super::step;
use crate::error::Result;
use crate::fs::{Fs, NewNode};
use crate::maintain::rows;
use crate::meta::{Chore, Entry, Ino, Inode, Kind};
use crate::store::Store;
use crate::text::escape;

const LOST_AND_FOUND: &str = "lost+found";

struct TreeBuilder<'a> {
    fs: &'a Fs,
    store: &'a Store,
    /// How many names lead to each inode that has been reached.
    names: HashMap<Ino, u32>,
    losses: Vec<String>,
}

struct LostAndFound {
    ino: Ino,
    name: String,
}

/// A directory whose entries have yet to be indexed.
struct Unvisited {
    directory: Ino,
    parent: Ino,
}

/// Gives what was lost or moved, in words.
pub(super) fn rebuild_tree(fs: &Fs) -> Result<Vec<String>> {
    if fs.meta().find_inode(Ino::ROOT)?.is_none() {
        fs.make_root()?;
    }
    let names = HashMap::from([(Ino::ROOT, 1)]);
    let mut builder = TreeBuilder { fs, store: fs.store(), names, losses: Vec::new() };
    builder.index_subtree(Unvisited { directory: Ino::ROOT, parent: Ino::ROOT })?;
    builder.index_removed_trees()?;
    builder.name_the_nameless()?;
    builder.set_link_counts()?;
    Ok(builder.losses)
}

impl TreeBuilder<'_> {
    fn index_subtree(&mut self, top: Unvisited) -> Result<()> {
        let mut unvisited = vec![top];
        while let Some(Unvisited { directory, parent }) = unvisited.pop() {
            for subdirectory in self.index_directory(directory, parent)? {
                unvisited.push(Unvisited { directory: subdirectory, parent: directory });
            }
        }
        Ok(())
    }

    /// Such orphans are left by a restore, and what is in them is due for deletion too.
    fn index_removed_trees(&mut self) -> Result<()> {
        for row in rows::inodes(self.store) {
            let (directory, inode) = row?;
            let is_removed = inode.kind == Kind::Directory
                && inode.nlink == 0
                && !self.names.contains_key(&directory);
            if is_removed {
                self.names.insert(directory, 0);
                self.index_subtree(Unvisited { directory, parent: inode.parent })?;
            }
        }
        Ok(())
    }

    /// Indexes and counts a directory's entries. Gives its subdirectories.
    fn index_directory(&mut self, directory: Ino, parent: Ino) -> Result<Vec<Ino>> {
        let is_removed = self.names.get(&directory) == Some(&0);
        let mut subdirectories = Vec::new();
        let mut entries = 0;
        let mut next_serial = 0;
        for entry in rows::entries(self.store, directory) {
            let entry = entry?;
            if !self.may_stay(directory, &entry)? {
                self.drop_entry(directory, &entry)?;
                continue;
            }
            *self.names.entry(entry.ino).or_default() += 1;
            if entry.kind == Kind::Directory {
                subdirectories.push(entry.ino);
            }
            entries += 1;
            next_serial = next_serial.max(entry.serial + 1);
            step(self.store, |txn| {
                txn.write_entry(directory, &entry);
                Ok(())
            })?;
        }
        step(self.store, |txn| {
            txn.update_inode(directory, |_, inode| {
                inode.entries = entries;
                inode.nlink = if is_removed { 0 } else { 2 + subdirectories.len() as u32 };
                inode.parent = parent;
                inode.next_serial = inode.next_serial.max(next_serial);
                Ok(())
            })
        })?;
        Ok(subdirectories)
    }

    /// False if the entry leads nowhere, gives a directory a second name, or has the name of a newer one.
    fn may_stay(&self, directory: Ino, entry: &Entry) -> Result<bool> {
        let meta = self.store.meta();
        let has_inode = meta.find_inode(entry.ino)?.is_some_and(|inode| inode.kind == entry.kind);
        let is_second_name = entry.kind == Kind::Directory && self.names.contains_key(&entry.ino);
        Ok(has_inode && !is_second_name && meta.entry(directory, &entry.name)?.is_none())
    }

    fn drop_entry(&mut self, directory: Ino, entry: &Entry) -> Result<()> {
        let path = self.fs.describe(directory);
        self.losses.push(format!("lost {}/{}", path.trim_end_matches('/'), escape(&entry.name)));
        step(self.store, |txn| txn.remove_entry(directory, entry))
    }

    fn name_the_nameless(&mut self) -> Result<()> {
        let mut nameless = Vec::new();
        for row in rows::inodes(self.store) {
            let (ino, inode) = row?;
            if inode.nlink > 0 && !self.names.contains_key(&ino) {
                nameless.push((ino, inode.kind));
            }
        }
        if nameless.is_empty() {
            return Ok(());
        }
        // Directories go first, and older ones before younger, so that whole subtrees come back under one name.
        nameless.sort_by_key(|(_, kind)| *kind != Kind::Directory);
        let lost_and_found = self.make_lost_and_found()?;
        for (ino, kind) in nameless {
            if !self.names.contains_key(&ino) {
                self.put_in(&lost_and_found, ino, kind)?;
            }
        }
        Ok(())
    }

    fn make_lost_and_found(&mut self) -> Result<LostAndFound> {
        let root = self.store.meta().inode(Ino::ROOT)?;
        let name = match self.fs.lookup(Ino::ROOT, LOST_AND_FOUND.as_bytes())? {
            Some(_) => format!("{LOST_AND_FOUND}.{}", root.next_serial),
            None => LOST_AND_FOUND.into(),
        };
        let node = NewNode::new(Kind::Directory, 0o700, root.uid, root.gid);
        let ino = self.fs.create(Ino::ROOT, Some(name.as_bytes()), &node)?.ino;
        self.names.insert(ino, 1);
        Ok(LostAndFound { ino, name })
    }

    /// The inode's number becomes its name.
    fn put_in(&mut self, directory: &LostAndFound, ino: Ino, kind: Kind) -> Result<()> {
        step(self.store, |txn| {
            txn.update_inode(directory.ino, |txn, parent| {
                let name = ino.0.to_string().into();
                txn.put_entry(
                    directory.ino,
                    &Entry { serial: parent.next_serial, name, ino, kind },
                )?;
                parent.next_serial += 1;
                parent.entries += 1;
                if kind == Kind::Directory {
                    parent.nlink += 1;
                }
                Ok(())
            })
        })?;
        self.names.insert(ino, 1);
        if kind == Kind::Directory {
            self.index_subtree(Unvisited { directory: ino, parent: directory.ino })?;
        }
        let number = ino.0;
        let name = &directory.name;
        self.losses.push(format!("inode {number} has lost its name, and is now /{name}/{number}"));
        Ok(())
    }

    /// What has no name by now was an orphan before, and is one again.
    fn set_link_counts(&self) -> Result<()> {
        for row in rows::inodes(self.store) {
            let (ino, before) = row?;
            if before.shadow_of.is_some() {
                continue;
            }
            let names = self.names.get(&ino).copied().unwrap_or(0);
            step(self.store, |txn| {
                if names == 0 {
                    txn.add_chore(Chore::Orphan, ino.0);
                }
                if before.kind != Kind::Directory {
                    let after = Inode { nlink: names, ..before.clone() };
                    txn.replace_inode(ino, &before, Some(&after))?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
