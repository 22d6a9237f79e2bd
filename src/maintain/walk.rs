//! Walks a tree depth first, without recursion, in memory that does not grow with the size of directories.

use std::collections::{HashMap, HashSet};

use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Caller, READ, SEARCH};
use crate::meta::{Entry, Ino, Inode, Kind};
use crate::store::Store;

/// Entries are sorted within batches of this many.
const BATCH: usize = 4096;
/// Once the directories above hold `MAX_LISTED` entries, batches are this small.
const SMALL_BATCH: usize = 2;
const MAX_LISTED: usize = 2 * BATCH;
/// What is left to grow with the tree. Only the store's owner may go beyond these, so that another
/// user's walk takes a few MiB at most.
const MAX_DEPTH: usize = 4096;
const MAX_LINKED_WORDS: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// A directory, before and after its entries.
    Enter,
    Leave,
    /// A directory that the caller may not read.
    Denied,
    /// Anything else, under the first of its names that the walk met, and under a later one.
    Leaf,
    Link,
}

pub struct Visit<'a> {
    pub step: Step,
    pub ino: Ino,
    pub inode: &'a Inode,
    /// From the walk's root, whose own path is empty; each name is preceded by a slash.
    pub path: &'a [u8],
    pub depth: usize,
}

struct Level {
    ino: Ino,
    inode: Inode,
    path_len: usize,
    /// The entry to visit next is the last.
    batch: Vec<Entry>,
    /// The serial below which the next batch begins; `None` if there is none.
    next_batch: Option<u64>,
}

/// The files with several links that a walk has met, as a bit for each inode number.
#[derive(Default)]
struct Linked(HashMap<u64, u64>);

impl Linked {
    /// False if it was there already.
    fn insert(&mut self, ino: Ino) -> bool {
        let word = self.0.entry(ino.0 / 64).or_default();
        let bit = 1 << (ino.0 % 64);
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }
}

/// Finds a path below `root`, if the caller may search the directories on the way and none is `covered`.
pub fn resolve(
    store: &Store,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    path: &[u8],
) -> Result<Ino> {
    let mut found = root;
    for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty() && *name != b".") {
        let meta = store.meta();
        if covered.contains(&found) || !caller.may(&meta, found, &meta.inode(found)?, SEARCH)? {
            return Err(Errno::ACCESS.into());
        }
        found = meta.entry(found, name)?.ok_or(Errno::NOENT)?.ino;
    }
    if covered.contains(&found) { Err(Errno::ACCESS.into()) } else { Ok(found) }
}

/// Files come before directories, grouped by extension, so that like is next to like.
pub fn walk(
    store: &Store,
    caller: &Caller,
    root: Ino,
    visit: impl FnMut(Visit) -> Result<()>,
) -> Result<()> {
    walk_except(store, caller, root, &HashSet::new(), visit)
}

/// As `walk`, passing over whatever is `covered`.
pub fn walk_except(
    store: &Store,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    mut visit: impl FnMut(Visit) -> Result<()>,
) -> Result<()> {
    let mut walker = Walker {
        store,
        caller,
        covered,
        levels: Vec::new(),
        path: Vec::new(),
        linked: Linked::default(),
        listed: 0,
    };
    walker.arrive(root, &mut visit)?;
    while !walker.levels.is_empty() {
        walker.check_limits()?;
        match walker.next_entry()? {
            Some(ino) => walker.arrive(ino, &mut visit)?,
            None => walker.leave(&mut visit)?,
        }
    }
    Ok(())
}

struct Walker<'a> {
    store: &'a Store,
    caller: &'a Caller,
    covered: &'a HashSet<Ino>,
    /// The directories that have been entered and not yet left.
    levels: Vec<Level>,
    path: Vec<u8>,
    linked: Linked,
    /// The entries in the batches of all levels.
    listed: usize,
}

impl Walker<'_> {
    fn arrive(&mut self, ino: Ino, visit: &mut impl FnMut(Visit) -> Result<()>) -> Result<()> {
        if self.covered.contains(&ino) {
            return Ok(());
        }
        // What was deleted since it was listed is passed over.
        let Some(inode) = self.store.meta().find_inode(ino)? else { return Ok(()) };
        let step = if inode.kind == Kind::Directory {
            let may_list = self.caller.may(&self.store.meta(), ino, &inode, READ | SEARCH)?;
            if may_list { Step::Enter } else { Step::Denied }
        } else if inode.nlink > 1 && !self.linked.insert(ino) {
            Step::Link
        } else {
            Step::Leaf
        };
        visit(Visit { step, ino, inode: &inode, path: &self.path, depth: self.levels.len() })?;
        if step == Step::Enter {
            let path_len = self.path.len();
            let next_batch = Some(u64::MAX);
            self.levels.push(Level { ino, inode, path_len, batch: Vec::new(), next_batch });
        }
        Ok(())
    }

    fn leave(&mut self, visit: &mut impl FnMut(Visit) -> Result<()>) -> Result<()> {
        let Some(Level { ino, inode, .. }) = self.levels.pop() else { return Ok(()) };
        let depth = self.levels.len();
        visit(Visit { step: Step::Leave, ino, inode: &inode, path: &self.path, depth })
    }

    fn check_limits(&self) -> Result<()> {
        let is_too_large = self.levels.len() > MAX_DEPTH || self.linked.0.len() > MAX_LINKED_WORDS;
        if is_too_large && self.caller.uid != 0 {
            return Err(Error::Refused(
                "this tree is too deep or has too many hard links: name a part of it, or ask the store's owner".into(),
            ));
        }
        Ok(())
    }

    /// Sets the path to the innermost directory's next entry, or to that directory if it has no more.
    fn next_entry(&mut self) -> Result<Option<Ino>> {
        let Some(level) = self.levels.last_mut() else { return Ok(None) };
        self.path.truncate(level.path_len);
        if level.batch.is_empty() {
            let len = if self.listed < MAX_LISTED { BATCH } else { SMALL_BATCH };
            level.read_batch(self.store, len)?;
            self.listed += level.batch.len();
        }
        let Some(entry) = level.batch.pop() else { return Ok(None) };
        self.listed -= 1;
        if entry.kind == Kind::Directory && level.batch.capacity() > 2 * level.batch.len() {
            level.batch.shrink_to_fit();
        }
        self.path.push(b'/');
        self.path.extend(entry.name);
        Ok(Some(entry.ino))
    }
}

impl Level {
    fn read_batch(&mut self, store: &Store, len: usize) -> Result<()> {
        let Some(before) = self.next_batch else { return Ok(()) };
        self.batch = store.meta().entries(self.ino, before).take(len).collect::<Result<_>>()?;
        self.next_batch = self.batch.get(len - 1).map(|last| last.serial);
        self.batch.sort_unstable_by(|a, b| {
            packing_order(&b.name, b.kind).cmp(&packing_order(&a.name, a.kind))
        });
        Ok(())
    }
}

/// The order in which `optimize` packs a directory: files by extension, then directories.
pub fn packing_order(name: &[u8], kind: Kind) -> PackingOrder<'_> {
    let is_directory = kind == Kind::Directory;
    let extension = match name.iter().rposition(|byte| *byte == b'.') {
        Some(dot) if !is_directory => &name[dot..],
        _ => &[],
    };
    PackingOrder { is_directory, extension, name }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct PackingOrder<'a> {
    is_directory: bool,
    extension: &'a [u8],
    name: &'a [u8],
}
