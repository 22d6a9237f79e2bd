//! Finds the paths of many inodes of one tree at once, by going up from them. No table leads from an inode to its name.

use std::collections::{BTreeMap, HashMap, HashSet};

use rustix::io::Errno;

use super::walk::{resolve, walk};
use super::{Progress, Watch, rows};
use crate::error::{Error, Result};
use crate::fs::Caller;
use crate::meta::{Entry, Ino, Inode, Kind, Meta, Tree};
use crate::store::Store;

/// One search by halves takes about as long as listing this many entries.
const ENTRIES_PER_SEARCH: u64 = 512;
/// Programs that work side by side make files a little out of order.
const NEIGHBOURS: u64 = 32;

struct Name {
    directory: Ino,
    name: Vec<u8>,
}

/// Each path has a slash before every name. An inode that no path leads to is left out.
pub fn find(
    store: &Store,
    tree: Tree,
    inodes: &HashSet<Ino>,
    watch: Watch,
) -> Result<HashMap<Ino, Vec<u8>>> {
    let mut names = HashMap::new();
    let mut asked = inodes.clone();
    let mut wanted: Vec<Ino> = inodes.iter().copied().collect();
    while !wanted.is_empty() {
        let directories = find_names(store, tree, &wanted, &mut names, watch)?;
        wanted = directories.into_iter().filter(|directory| asked.insert(*directory)).collect();
    }
    let mut paths = HashMap::new();
    let mut elsewhere = HashSet::new();
    for ino in inodes {
        match path_from(&names, tree, *ino) {
            Some(path) => _ = paths.insert(*ino, path),
            None if may_have_another_name(store, *ino, &names)? => _ = elsewhere.insert(*ino),
            None => {}
        }
    }
    paths.extend(find_below(store, tree, b"", elsewhere, watch)?);
    Ok(paths)
}

/// As `find`, by a walk of all that is at the path `top`.
pub fn find_below(
    store: &Store,
    tree: Tree,
    top: &[u8],
    mut inodes: HashSet<Ino>,
    watch: Watch,
) -> Result<HashMap<Ino, Vec<u8>>> {
    let mut paths = HashMap::new();
    if inodes.is_empty() {
        return Ok(paths);
    }
    let root = match resolve(store, &Caller::default(), tree.root(), &HashSet::new(), top) {
        Err(Error::Posix(Errno::NOENT)) => return Ok(paths),
        root => root?,
    };
    walk(store, &Caller::default(), root, |visit| {
        if inodes.remove(&visit.ino) {
            paths.insert(visit.ino, [top, visit.path].concat());
        }
        watch(Progress::default())
    })?;
    Ok(paths)
}

/// A file knows only the directory of its newest link, and that link may have gone.
fn may_have_another_name(store: &Store, ino: Ino, names: &HashMap<Ino, Name>) -> Result<bool> {
    let Some(inode) = store.meta().find_inode(ino)? else { return Ok(false) };
    Ok(inode.kind != Kind::Directory && inode.nlink > u32::from(names.contains_key(&ino)))
}

/// Gives the directories that have the names.
fn find_names(
    store: &Store,
    tree: Tree,
    inodes: &[Ino],
    names: &mut HashMap<Ino, Name>,
    watch: Watch,
) -> Result<Vec<Ino>> {
    let mut by_directory: BTreeMap<Ino, HashSet<Ino>> = BTreeMap::new();
    for ino in inodes.iter().filter(|ino| **ino != tree.root()) {
        if let Some(inode) = store.meta().find_inode(*ino)?.filter(|inode| inode.nlink > 0) {
            by_directory.entry(inode.parent).or_default().insert(*ino);
        }
    }
    for (directory, wanted) in &by_directory {
        watch(Progress::default())?;
        for Entry { ino, name, .. } in find_entries(store, *directory, wanted.clone())? {
            names.insert(ino, Name { directory: *directory, name });
        }
    }
    Ok(by_directory.into_keys().collect())
}

fn find_entries(store: &Store, directory: Ino, mut wanted: HashSet<Ino>) -> Result<Vec<Entry>> {
    let mut found = Vec::new();
    let Some(inode) = store.meta().find_inode(directory)? else { return Ok(found) };
    if inode.entries > ENTRIES_PER_SEARCH * wanted.len() as u64 {
        for ino in &wanted {
            found.extend(search_by_halves(&store.meta(), directory, &inode, *ino)?);
        }
        wanted.retain(|ino| !found.iter().any(|entry| entry.ino == *ino));
    }
    let mut entries = rows::entries(store, directory);
    while !wanted.is_empty()
        && let Some(entry) = entries.next().transpose()?
    {
        if wanted.remove(&entry.ino) {
            found.push(entry);
        }
    }
    Ok(found)
}

/// Files mostly get their numbers in the order of their entries, or in the opposite one if they were restored.
fn search_by_halves(meta: &Meta, directory: Ino, inode: &Inode, ino: Ino) -> Result<Option<Entry>> {
    for numbers_rise in [true, false] {
        let mut serials = 0..inode.next_serial;
        while serials.end - serials.start > NEIGHBOURS {
            let middle = serials.start.midpoint(serials.end);
            match meta.entries(directory, middle).next().transpose()? {
                Some(entry) if entry.ino == ino => return Ok(Some(entry)),
                Some(entry) if (entry.ino > ino) == numbers_rise => serials.end = middle,
                _ => serials.start = middle,
            }
        }
        for entry in meta.entries(directory, serials.end + NEIGHBOURS).take(3 * NEIGHBOURS as usize)
        {
            let entry = entry?;
            if entry.ino == ino {
                return Ok(Some(entry));
            }
        }
    }
    Ok(None)
}

fn path_from(names: &HashMap<Ino, Name>, tree: Tree, mut ino: Ino) -> Option<Vec<u8>> {
    let mut parts = Vec::new();
    while ino != tree.root() {
        // Damage could make a loop.
        let Name { directory, name } = names.get(&ino).filter(|_| parts.len() < names.len())?;
        parts.push([b"/", &name[..]].concat());
        ino = *directory;
    }
    Some(parts.into_iter().rev().flatten().collect())
}
