//! Walks a tree depth first, without recursion, in memory that does not grow with the size of directories.

use std::collections::{HashMap, HashSet};

use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Caller, Fs, READ, SEARCH};
use crate::meta::{Entry, Ino, Inode, Kind};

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
    /// Next to visit last.
    batch: Vec<Entry>,
    /// Where the next batch begins.
    before: Option<u64>,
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
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    path: &[u8],
) -> Result<Ino> {
    let mut found = root;
    for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty() && *name != b".") {
        let meta = fs.meta();
        if covered.contains(&found) || !caller.may(&meta, found, &meta.inode(found)?, SEARCH)? {
            return Err(Errno::ACCESS.into());
        }
        found = meta.entry(found, name)?.ok_or(Errno::NOENT)?.ino;
    }
    if covered.contains(&found) { Err(Errno::ACCESS.into()) } else { Ok(found) }
}

/// Files come before directories, grouped by extension, so that like is next to like.
pub fn walk(
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    visit: impl FnMut(Visit) -> Result<()>,
) -> Result<()> {
    walk_except(fs, caller, root, &HashSet::new(), visit)
}

/// As `walk`, passing over whatever is `covered`.
pub fn walk_except(
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    covered: &HashSet<Ino>,
    mut visit: impl FnMut(Visit) -> Result<()>,
) -> Result<()> {
    let (mut levels, mut path, mut linked) = (Vec::<Level>::new(), Vec::new(), Linked::default());
    // The entries in the batches of all levels.
    let mut listed = 0;
    let mut next = Some(root);
    loop {
        // What was deleted since it was listed is passed over.
        let found = next
            .take()
            .filter(|ino| !covered.contains(ino))
            .map(|ino| Ok::<_, Error>(fs.meta().find_inode(ino)?.map(|inode| (ino, inode))));
        if let Some((ino, inode)) = found.transpose()?.flatten() {
            let step = match inode.kind {
                Kind::Directory if caller.may(&fs.meta(), ino, &inode, READ | SEARCH)? => {
                    Step::Enter
                }
                Kind::Directory => Step::Denied,
                _ if inode.nlink > 1 && !linked.insert(ino) => Step::Link,
                _ => Step::Leaf,
            };
            visit(Visit { step, ino, inode: &inode, path: &path, depth: levels.len() })?;
            if step == Step::Enter {
                levels.push(Level {
                    ino,
                    inode,
                    path_len: path.len(),
                    batch: Vec::new(),
                    before: Some(u64::MAX),
                });
            }
        }
        if caller.uid != 0 && (levels.len() > MAX_DEPTH || linked.0.len() > MAX_LINKED_WORDS) {
            return Err(Error::Refused(
                "this tree is too deep or has too many hard links: name a part of it, or ask the store's owner".into(),
            ));
        }
        let depth = levels.len().saturating_sub(1);
        let Some(level) = levels.last_mut() else { return Ok(()) };
        path.truncate(level.path_len);
        if let Some(before) = level.before.filter(|_| level.batch.is_empty()) {
            let len = if listed < MAX_LISTED { BATCH } else { SMALL_BATCH };
            level.batch = fs.meta().entries(level.ino, before).take(len).collect::<Result<_>>()?;
            level.before = level.batch.get(len - 1).map(|last| last.serial);
            listed += level.batch.len();
            level.batch.sort_unstable_by(|a, b| {
                packing_order(&b.name, b.kind).cmp(&packing_order(&a.name, a.kind))
            });
        }
        if let Some(entry) = level.batch.pop() {
            listed -= 1;
            if entry.kind == Kind::Directory && level.batch.capacity() > 2 * level.batch.len() {
                level.batch.shrink_to_fit();
            }
            path.push(b'/');
            path.extend(entry.name);
            next = Some(entry.ino);
        } else {
            visit(Visit {
                step: Step::Leave,
                ino: level.ino,
                inode: &level.inode,
                path: &path,
                depth,
            })?;
            levels.pop();
        }
    }
}

/// The order in which `optimize` packs a directory: files by extension, then directories.
pub fn packing_order(name: &[u8], kind: Kind) -> (bool, &[u8], &[u8]) {
    let is_directory = kind == Kind::Directory;
    let dot = name.iter().rposition(|byte| *byte == b'.').filter(|_| !is_directory);
    (is_directory, dot.map_or(&[][..], |dot| &name[dot..]), name)
}
