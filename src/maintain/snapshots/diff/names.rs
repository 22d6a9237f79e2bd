//! Finds the entries that one of two trees has and the other lacks.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use crate::error::Result;
use crate::maintain::{Progress, Watch, paths, rows};
use crate::meta::{Entry, Ino, Kind, SnapshotId, Tree};
use crate::store::Store;

pub struct Named {
    directory: Ino,
    pub entry: Entry,
    pub path: Vec<u8>,
}

impl Named {
    /// It stays the same when a directory above is renamed.
    pub fn place(&self) -> (Ino, &[u8]) {
        (self.directory.in_live_tree(), &self.entry.name)
    }

    /// The same in every tree.
    pub fn number(&self) -> Ino {
        self.entry.ino.in_live_tree()
    }
}

/// One of the two trees.
pub struct Side<'a> {
    store: &'a Store,
    pub tree: Tree,
    /// Its entries that the other lacks, in directories that both have.
    own_entries: Vec<(Ino, Entry)>,
    /// Whether a path leads to each directory that has been asked about.
    reachable: HashMap<Ino, bool>,
}

/// `tags` are those of the changes between the two trees. Does nothing unless both have this directory.
pub fn compare_directory<'a>(
    a: &mut Side<'a>,
    b: &mut Side<'a>,
    live: Ino,
    tags: &Range<SnapshotId>,
) -> Result<()> {
    let (Some(next_of_a), Some(next_of_b)) = (a.next_serial(live)?, b.next_serial(live)?) else {
        return Ok(());
    };
    // A serial always stands for one name. Those from here on were given out between the two trees.
    let first_new = next_of_a.min(next_of_b);
    for side in [&mut *a, &mut *b] {
        let directory = side.tree.ino(live);
        for entry in rows::entries_from(side.store, directory, first_new) {
            side.own_entries.push((directory, entry?));
        }
    }
    let mut serials = BTreeSet::new();
    for saved in rows::saved_entries(a.store, live) {
        let saved = saved?;
        if tags.contains(&saved.tag) && saved.entry.serial < first_new {
            serials.insert(saved.entry.serial);
        }
    }
    for serial in serials {
        let (of_a, of_b) = (a.entry_at(live, serial)?, b.entry_at(live, serial)?);
        let number = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.ino.in_live_tree());
        if number(&of_a) != number(&of_b) {
            a.own_entries.extend(of_a.map(|entry| (a.tree.ino(live), entry)));
            b.own_entries.extend(of_b.map(|entry| (b.tree.ino(live), entry)));
        }
    }
    Ok(())
}

impl<'a> Side<'a> {
    pub fn new(store: &'a Store, tree: Tree) -> Self {
        let reachable = HashMap::from([(tree.root(), true)]);
        Self { store, tree, own_entries: Vec::new(), reachable }
    }

    /// `None` unless this tree has it as a directory.
    fn next_serial(&mut self, live: Ino) -> Result<Option<u64>> {
        let inode = self.store.meta().find_inode(self.tree.ino(live))?;
        match inode {
            Some(inode) if inode.kind == Kind::Directory && self.has_directory(live)? => {
                Ok(Some(inode.next_serial))
            }
            _ => Ok(None),
        }
    }

    fn entry_at(&self, live: Ino, serial: u64) -> Result<Option<Entry>> {
        let entry =
            self.store.meta().entries(self.tree.ino(live), serial + 1).next().transpose()?;
        Ok(entry.filter(|entry| entry.serial == serial))
    }

    fn has_directory(&mut self, directory: Ino) -> Result<bool> {
        let mut ino = self.tree.ino(directory);
        let mut below = Vec::new();
        while !self.reachable.contains_key(&ino) {
            // Until the answer is known, this also ends a loop that damage has made.
            self.reachable.insert(ino, false);
            below.push(ino);
            if let Some(inode) = self.store.meta().find_inode(ino)?.filter(|inode| inode.nlink > 0)
            {
                ino = inode.parent;
            }
        }
        let is_reachable = self.reachable[&ino];
        self.reachable.extend(below.into_iter().map(|ino| (ino, is_reachable)));
        Ok(is_reachable)
    }

    /// Gives its own entries with their paths, and with all that is in the directories which only it has.
    pub fn finish(&mut self, other: &mut Self, watch: Watch) -> Result<Vec<Named>> {
        let entries = std::mem::take(&mut self.own_entries);
        let directories = entries.iter().map(|(directory, _)| *directory).collect();
        let paths = paths::find(self.store, self.tree, &directories, watch)?;
        let named = |directory, above: &[u8], entry: Entry| {
            let path = [above, b"/", &entry.name].concat();
            Named { directory, entry, path }
        };
        let mut unvisited = Vec::new();
        for (directory, entry) in entries {
            unvisited.extend(paths.get(&directory).map(|above| named(directory, above, entry)));
        }
        let mut all = Vec::new();
        while let Some(next) = unvisited.pop() {
            watch(Progress::default())?;
            let ino = next.entry.ino;
            if next.entry.kind == Kind::Directory && !other.has_directory(ino)? {
                for entry in rows::entries(self.store, ino) {
                    unvisited.push(named(ino, &next.path, entry?));
                }
            }
            all.push(next);
        }
        Ok(all)
    }
}
