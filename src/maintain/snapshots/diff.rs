//! Lists what differs between a snapshot and another tree. It starts from the inodes that have been saved in between,
//! so its time and memory follow the changes.

mod names;

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use self::names::{Named, Side};
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::{Progress, Watch, paths, rows};
use crate::meta::{Ino, Kind, SnapshotId, Tree};
use crate::text::{escape, lies_in};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Removed,
    Renamed,
    Added,
    Changed,
}

/// The names of the fields are the keys of its JSON.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    /// From the root of the filesystem.
    pub path: String,
    pub change: Change,
    /// The path before it was renamed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    pub is_directory: bool,
}

fn text_of(path: &[u8]) -> String {
    if path.is_empty() { "/".into() } else { escape(path) }
}

impl Difference {
    fn new(change: Change, path: &[u8], kind: Kind) -> Self {
        Self { path: text_of(path), change, from: None, is_directory: kind == Kind::Directory }
    }

    /// Whether it is about this path, which has a slash before each name, or about one below it, or moves it.
    fn is_within(&self, top: &[u8]) -> bool {
        let top = escape(top);
        let mut paths = [&self.path].into_iter().chain(&self.from);
        paths.any(|path| {
            lies_in(path.as_bytes(), top.as_bytes())
                || (self.from.is_some() && lies_in(top.as_bytes(), path.as_bytes()))
        })
    }
}

/// What has become of `from` in `to` at the path `top` and below, sorted by path. `None` is the live tree.
pub fn diff(
    fs: &Fs,
    from: SnapshotId,
    to: Option<SnapshotId>,
    top: &[u8],
    watch: Watch,
) -> Result<Vec<Difference>> {
    let store = fs.store();
    let last = to.unwrap_or(SnapshotId(u64::MAX));
    let tags = from.min(last)..from.max(last);
    let mut touched = BTreeSet::new();
    for changed in rows::changed(store, tags.clone()) {
        touched.insert(changed?.ino);
    }
    let mut old = Side::new(store, from.tree());
    let mut new = Side::new(store, to.map_or(Tree::LIVE, SnapshotId::tree));
    for ino in &touched {
        watch(Progress::default())?;
        names::compare_directory(&mut old, &mut new, *ino, &tags)?;
    }
    let removed = old.finish(&mut new, watch)?;
    let added = new.finish(&mut old, watch)?;
    for named in &added {
        touched.remove(&named.number());
    }
    let mut differences = pair_names(fs, removed, added, old.tree, watch)?;
    differences.extend(changed_in_place(fs, &touched, old.tree, new.tree, top, watch)?);
    differences.retain(|difference| difference.is_within(top));
    differences.sort();
    Ok(differences)
}

/// One inode under two names has been renamed, and two inodes under one name are a changed file.
fn pair_names(
    fs: &Fs,
    removed: Vec<Named>,
    added: Vec<Named>,
    old_tree: Tree,
    watch: Watch,
) -> Result<Vec<Difference>> {
    let mut names = Pairing { removed, added, pairs: Vec::new() };
    names.pair_by(|a, b| (a.number(), &a.path).cmp(&(b.number(), &b.path)));
    names.pair_by(|a, b| a.number().cmp(&b.number()));
    names.pair_by(|a, b| (a.entry.kind.bits(), &a.path).cmp(&(b.entry.kind.bits(), &b.path)));
    names.pair_by(|a, b| (a.entry.kind.bits(), a.place()).cmp(&(b.entry.kind.bits(), b.place())));
    let Pairing { removed, added, pairs } = names;
    let mut differences = Vec::new();
    for old in removed {
        differences.push(Difference::new(Change::Removed, &old.path, old.entry.kind));
    }
    for new in added {
        differences.push(Difference::new(Change::Added, &new.path, new.entry.kind));
        differences.extend(changed_beside_new_link(fs, &new, old_tree)?);
    }
    for (old, new) in pairs {
        watch(Progress::default())?;
        let difference = |change| Difference::new(change, &new.path, new.entry.kind);
        if old.path != new.path && old.place() != new.place() {
            let from = Some(text_of(&old.path));
            differences.push(Difference { from, ..difference(Change::Renamed) });
        }
        if !fs.is_same(old.entry.ino, new.entry.ino)? {
            differences.push(difference(Change::Changed));
        }
    }
    Ok(differences)
}

struct Pairing {
    removed: Vec<Named>,
    added: Vec<Named>,
    pairs: Vec<(Named, Named)>,
}

impl Pairing {
    /// Makes pairs of the names that compare as equal, and leaves the others.
    fn pair_by(&mut self, compare: impl Fn(&Named, &Named) -> Ordering) {
        if self.removed.is_empty() || self.added.is_empty() {
            return;
        }
        self.removed.sort_by(&compare);
        self.added.sort_by(&compare);
        let mut removed = std::mem::take(&mut self.removed).into_iter().peekable();
        for new in std::mem::take(&mut self.added) {
            while let Some(old) = removed.next_if(|old| compare(old, &new).is_lt()) {
                self.removed.push(old);
            }
            match removed.next_if(|old| compare(old, &new).is_eq()) {
                Some(old) => self.pairs.push((old, new)),
                None => self.added.push(new),
            }
        }
        self.removed.extend(removed);
    }
}

/// An old file that has got a further name may have changed as well.
fn changed_beside_new_link(fs: &Fs, new: &Named, old_tree: Tree) -> Result<Option<Difference>> {
    let old = old_tree.ino(new.entry.ino);
    let has_other_names = |ino| -> Result<bool> {
        Ok(fs.meta().find_inode(ino)?.is_some_and(|inode| inode.nlink > u32::from(ino != old)))
    };
    let is_changed = new.entry.kind != Kind::Directory
        && has_other_names(old)?
        && has_other_names(new.entry.ino)?
        && !fs.is_same(old, new.entry.ino)?;
    Ok(is_changed.then(|| Difference::new(Change::Changed, &new.path, new.entry.kind)))
}

/// Of the inodes that have kept their names.
fn changed_in_place(
    fs: &Fs,
    touched: &BTreeSet<Ino>,
    old_tree: Tree,
    new_tree: Tree,
    top: &[u8],
    watch: Watch,
) -> Result<Vec<Difference>> {
    let mut kinds = HashMap::new();
    let mut linked = HashSet::new();
    for ino in touched {
        watch(Progress::default())?;
        let (old, new) = (old_tree.ino(*ino), new_tree.ino(*ino));
        let meta = fs.meta();
        let (Some(before), Some(after)) = (meta.find_inode(old)?, meta.find_inode(new)?) else {
            continue;
        };
        drop(meta);
        if before.nlink > 0 && after.nlink > 0 && !fs.is_same(old, new)? {
            kinds.insert(new, after.kind);
            if after.kind != Kind::Directory && after.nlink > 1 {
                linked.insert(new);
            }
        }
    }
    let changed: HashSet<Ino> = kinds.keys().copied().collect();
    let mut paths = paths::find(fs.store(), new_tree, &changed, watch)?;
    linked.retain(|ino| paths.get(ino).is_some_and(|path| !lies_in(path, top)));
    paths.extend(paths::find_below(fs.store(), new_tree, top, linked, watch)?);
    let found = kinds.iter().filter_map(|(ino, kind)| Some((paths.get(ino)?, *kind)));
    Ok(found.map(|(path, kind)| Difference::new(Change::Changed, path, kind)).collect())
}
