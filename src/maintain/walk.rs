//! Walks a tree depth first, without recursion, in memory that does not grow with a directory's size.

use std::collections::HashSet;

use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Caller, Fs, READ, SEARCH};
use crate::meta::{Entry, Ino, Inode, Kind};

/// Entries are sorted within batches of this many.
const BATCH: usize = 4096;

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

/// Finds a path from the root, if the caller may search the directories on the way.
pub fn resolve(fs: &Fs, caller: &Caller, path: &[u8]) -> Result<Ino> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty() && *name != b".").try_fold(
        Ino::ROOT,
        |directory, name| {
            let meta = fs.meta();
            if !caller.may(&meta, directory, &meta.inode(directory)?, SEARCH)? {
                return Err(Errno::ACCESS.into());
            }
            Ok(meta.entry(directory, name)?.ok_or(Errno::NOENT)?.ino)
        },
    )
}

/// Files come before directories, grouped by extension, so that like is next to like.
pub fn walk(
    fs: &Fs,
    caller: &Caller,
    root: Ino,
    mut visit: impl FnMut(Visit) -> Result<()>,
) -> Result<()> {
    let (mut levels, mut path, mut linked) = (Vec::<Level>::new(), Vec::new(), HashSet::new());
    let mut next = Some(root);
    loop {
        // What was deleted since it was listed is passed over.
        let found = next.take().map(|ino| {
            Ok::<_, crate::error::Error>(fs.meta().find_inode(ino)?.map(|inode| (ino, inode)))
        });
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
        let depth = levels.len().saturating_sub(1);
        let Some(level) = levels.last_mut() else { return Ok(()) };
        path.truncate(level.path_len);
        if let Some(before) = level.before.filter(|_| level.batch.is_empty()) {
            level.batch =
                fs.meta().entries(level.ino, before).take(BATCH).collect::<Result<_>>()?;
            level.before = level.batch.get(BATCH - 1).map(|last| last.serial);
            level.batch.sort_unstable_by(|a, b| {
                packing_order(&b.name, b.kind).cmp(&packing_order(&a.name, a.kind))
            });
        }
        if let Some(entry) = level.batch.pop() {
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
